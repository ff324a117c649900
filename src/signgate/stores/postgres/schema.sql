-- signgate's tables and functions, format 1. Times are Unix milliseconds.
-- The functions are the twins of stores/sqlite/admission.py and store.py. Each serves a whole
-- batch, given as JSON with ids in hex, so that a batch is one round trip.

-- First, so that of several workers that start together all but one stop here.
CREATE TABLE signgate_meta (name text PRIMARY KEY, value bytea NOT NULL);
INSERT INTO signgate_meta VALUES ('format', '1');

-- Ids and labels are UTF-8 bytes, which sort and compare alike in any database.
CREATE TABLE signgate_keys (id bytea PRIMARY KEY, sealed bytea NOT NULL, last_used bigint);
CREATE TABLE signgate_key_labels (label bytea, id bytea, PRIMARY KEY (label, id));
CREATE TABLE signgate_replays (id bytea PRIMARY KEY, expires bigint NOT NULL);
CREATE INDEX signgate_replays_expiry ON signgate_replays (expires);
-- A window's requests are numbered, and a row holds a run of numbers, so a count is a subtraction.
CREATE TABLE signgate_hits (
    name text COLLATE "C", at bigint, first bigint, last bigint NOT NULL, expires bigint NOT NULL,
    PRIMARY KEY (name, at, first)
);
CREATE INDEX signgate_hits_expiry ON signgate_hits (expires);
CREATE TABLE signgate_records (
    id bytea PRIMARY KEY, fingerprint text NOT NULL, owner text NOT NULL,
    lease bigint NOT NULL, expires bigint NOT NULL, response bytea
);
ALTER TABLE signgate_records ALTER response SET STORAGE EXTERNAL; -- Sealed, it would not compress.
CREATE INDEX signgate_records_expiry ON signgate_records (expires);
CREATE TABLE signgate_log (
    stream text COLLATE "C", position bigint, at bigint NOT NULL, line text NOT NULL,
    PRIMARY KEY (stream, position)
);

-- Waits for each of these locks, in order, so that no two calls can each hold what the other needs.
-- 0 to 63 stand for the state of API keys. Returns the time, which is the server's unless given.
CREATE FUNCTION signgate_lock(locks int[], given bigint) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    one int;
BEGIN
    -- Each statement must see what was committed while this waited.
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RAISE 'signgate needs READ COMMITTED';
    END IF;
    FOR one IN SELECT DISTINCT unnest(locks) ORDER BY 1 LOOP
        PERFORM pg_advisory_xact_lock('signgate_meta'::regclass::oid::int, one);
    END LOOP;
    RETURN coalesce(given, floor(extract(epoch FROM clock_timestamp()) * 1000));
END $$;

-- The admissions of each rate window must come together. Outcomes are numbered as in interface.py.
CREATE FUNCTION signgate_admit(
    admissions json, locks int[], given bigint, worker_time bigint, to_sweep int
) RETURNS TABLE (
    outcome int, remaining bigint, wait bigint, response bytea, fingerprint text, owner text
) LANGUAGE plpgsql AS $$
DECLARE
    now_ms bigint := signgate_lock(locks, given);
    -- A worker whose clock is fast asks for too short a life for its replay records.
    lead bigint := greatest(worker_time - now_ms, 0);
    one record;
    known signgate_records;
    is_repeat boolean;
    open_name text;
    open_period bigint;
    stamp bigint;
    stored bigint;
    used bigint;
    added bigint := 0;
BEGIN
    FOR one IN SELECT * FROM json_to_recordset(admissions) AS given_as (
        replay text, life bigint, name text, most bigint, period bigint, record text,
        fingerprint text, owner text, lease bigint, ttl bigint, is_delivery boolean, may_read boolean
    ) LOOP
        IF one.name IS DISTINCT FROM open_name THEN
            IF added > 0 THEN
                INSERT INTO signgate_hits
                VALUES (open_name, stamp, stored + 1, stored + added, stamp + open_period);
            END IF;
            open_name := one.name;
            open_period := one.period;
            added := 0;
            SELECT at, last INTO stamp, stored FROM signgate_hits
            WHERE name = open_name ORDER BY at DESC, first DESC LIMIT 1;
            stamp := greatest(stamp, now_ms); -- Rows stay in order even if the clock is set back.
            stored := coalesce(stored, 0);
            SELECT stored - first + 1 INTO used FROM signgate_hits
            WHERE name = open_name AND at > now_ms - open_period ORDER BY at, first LIMIT 1;
            used := coalesce(used, 0);
        END IF;

        outcome := 0;
        wait := 0;
        response := NULL;
        fingerprint := NULL;
        owner := NULL;
        is_repeat := false;
        IF one.replay IS NOT NULL THEN
            INSERT INTO signgate_replays AS spent
            VALUES (decode(one.replay, 'hex'), now_ms + one.life + lead)
            ON CONFLICT (id) DO UPDATE SET expires = excluded.expires WHERE spent.expires <= now_ms;
            is_repeat := NOT FOUND;
        END IF;

        IF is_repeat THEN
            outcome := 1;
        ELSIF used >= one.most THEN
            outcome := 2;
            SELECT at INTO wait FROM signgate_hits
            WHERE name = open_name AND at > now_ms - open_period AND last > stored + added - one.most
            ORDER BY at, first LIMIT 1;
            wait := coalesce(wait, stamp) + open_period - now_ms;
        ELSIF one.name IS NOT NULL THEN
            used := used + 1;
            added := added + 1;
        END IF;
        remaining := greatest(one.most - used, 0);

        IF one.record IS NOT NULL AND (outcome = 0 OR is_repeat AND one.may_read) THEN
            SELECT * INTO known FROM signgate_records
            WHERE id = decode(one.record, 'hex') AND expires > now_ms;
            IF FOUND AND (is_repeat OR NOT one.is_delivery OR known.response IS NOT NULL
                          OR known.lease > now_ms) THEN
                outcome := CASE WHEN known.response IS NOT NULL THEN 3
                                WHEN known.lease > now_ms THEN 5 ELSE 6 END;
                response := known.response;
                fingerprint := known.fingerprint;
                owner := known.owner;
            ELSIF NOT is_repeat THEN
                INSERT INTO signgate_records VALUES (
                    decode(one.record, 'hex'), one.fingerprint, one.owner,
                    now_ms + one.lease, now_ms + greatest(one.ttl, one.lease), NULL
                ) ON CONFLICT (id) DO UPDATE SET
                    fingerprint = excluded.fingerprint, owner = excluded.owner,
                    lease = excluded.lease, expires = excluded.expires, response = NULL;
            END IF;
        END IF;
        RETURN NEXT;
    END LOOP;
    IF added > 0 THEN
        INSERT INTO signgate_hits
        VALUES (open_name, stamp, stored + 1, stored + added, stamp + open_period);
    END IF;
    IF to_sweep > 0 THEN
        -- A second behind, so that nothing goes from under a batch that has just read the clock.
        PERFORM signgate_sweep(now_ms - 1000, to_sweep);
    END IF;
END $$;

-- Waits for nobody, so it can be no part of a deadlock if it comes last.
CREATE FUNCTION signgate_sweep(horizon bigint, most int) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM signgate_replays WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM signgate_replays WHERE expires <= horizon
        ORDER BY expires LIMIT most FOR UPDATE SKIP LOCKED));
    DELETE FROM signgate_records WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM signgate_records WHERE expires <= horizon
        ORDER BY expires LIMIT most FOR UPDATE SKIP LOCKED));
    DELETE FROM signgate_hits WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM signgate_hits WHERE expires <= horizon
        ORDER BY expires LIMIT most FOR UPDATE SKIP LOCKED));
END $$;

CREATE FUNCTION signgate_settle(settlements json, responses bytea[], locks int[], given bigint)
RETURNS SETOF boolean LANGUAGE plpgsql AS $$
DECLARE
    now_ms bigint := signgate_lock(locks, given);
    one record;
BEGIN
    FOR one IN SELECT * FROM json_to_recordset(settlements) AS given_as (
        action text, record text, owner text, lease bigint, ttl bigint, response int
    ) LOOP
        IF one.action = 'release' THEN
            DELETE FROM signgate_records WHERE id = decode(one.record, 'hex')
                AND response IS NULL AND lease <= now_ms AND expires > now_ms;
        ELSIF one.action = 'drop' THEN
            DELETE FROM signgate_records WHERE id = decode(one.record, 'hex')
                AND response IS NULL AND owner = one.owner;
        ELSE
            UPDATE signgate_records
            SET lease = now_ms + one.lease, expires = now_ms + one.ttl,
                response = responses[one.response]
            WHERE id = decode(one.record, 'hex') AND response IS NULL AND owner = one.owner;
        END IF;
        RETURN NEXT FOUND;
    END LOOP;
END $$;

CREATE FUNCTION signgate_append(log text, lines json, now_ms bigint, most bigint, max_age bigint)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    newest bigint;
BEGIN
    -- So that positions are committed in order.
    PERFORM signgate_lock(ARRAY[100 + (hashtext(log) & 1023)], 0);
    SELECT coalesce(max(position), 0) INTO newest FROM signgate_log WHERE stream = log;
    INSERT INTO signgate_log SELECT log, newest + number, now_ms, text
    FROM json_array_elements_text(lines) WITH ORDINALITY AS given_as (text, number);
    DELETE FROM signgate_log WHERE stream = log AND position < (
        SELECT position FROM signgate_log
        WHERE stream = log AND position > newest + json_array_length(lines) - most
            AND at > now_ms - max_age
        ORDER BY position LIMIT 1);
END $$;

-- All of them, or, if any has changed meanwhile, none.
CREATE FUNCTION signgate_write_keys(
    writes json, version bytea, log text, lines json, now_ms bigint, most bigint, max_age bigint
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    one record;
BEGIN
    PERFORM signgate_lock('{64}', 0);
    FOR one IN SELECT * FROM json_to_recordset(writes) AS given_as (id text, replaces text) LOOP
        IF (SELECT sealed FROM signgate_keys WHERE id = decode(one.id, 'hex'))
            IS DISTINCT FROM decode(one.replaces, 'hex') THEN
            RETURN false;
        END IF;
    END LOOP;
    FOR one IN SELECT decode(id, 'hex') AS id, sealed, labels, old_labels
        FROM json_to_recordset(writes) AS given_as (
            id text, sealed text, labels text[], old_labels text[]
        )
    LOOP
        INSERT INTO signgate_keys VALUES (one.id, decode(one.sealed, 'hex'))
        ON CONFLICT (id) DO UPDATE SET sealed = excluded.sealed;
        DELETE FROM signgate_key_labels WHERE id = one.id
            AND label = ANY (ARRAY(SELECT decode(unnest(one.old_labels), 'hex')));
        INSERT INTO signgate_key_labels SELECT decode(unnest(one.labels), 'hex'), one.id
        ON CONFLICT DO NOTHING;
    END LOOP;
    INSERT INTO signgate_meta VALUES ('keys', version)
    ON CONFLICT (name) DO UPDATE SET value = excluded.value;
    PERFORM signgate_append(log, lines, now_ms, most, max_age);
    RETURN true;
END $$;

CREATE FUNCTION signgate_find_keys(queries json)
RETURNS TABLE (number int, id bytea, sealed bytea, last_used bigint) LANGUAGE sql AS $$
    SELECT asked.number, found.* FROM json_to_recordset(queries)
        AS asked (number int, id text, label text, after text, most int),
    LATERAL (
        SELECT * FROM signgate_keys WHERE id = decode(asked.id, 'hex')
        UNION ALL (
            SELECT signgate_keys.* FROM signgate_key_labels JOIN signgate_keys USING (id)
            WHERE label = decode(asked.label, 'hex') AND id > decode(asked.after, 'hex')
            ORDER BY id LIMIT asked.most
        )
    ) AS found ORDER BY asked.number, found.id
$$;

CREATE FUNCTION signgate_touch_keys(moments json) RETURNS void LANGUAGE sql AS $$
    SELECT signgate_lock('{64}', 0);
    UPDATE signgate_keys SET last_used = greatest(last_used, used.value::bigint)
    FROM json_each_text(moments) AS used WHERE id = decode(used.key, 'hex');
$$;

CREATE FUNCTION signgate_keys_version() RETURNS bytea LANGUAGE plpgsql AS $$
BEGIN
    IF pg_is_in_recovery() THEN
        RAISE 'this server is a read-only standby, whose keys may be out of date';
    END IF;
    RETURN (SELECT value FROM signgate_meta WHERE name = 'keys');
END $$;

CREATE FUNCTION signgate_read_log(log text, before bigint, most bigint)
RETURNS TABLE (place bigint, line text) LANGUAGE sql AS $$
    SELECT position, line FROM signgate_log WHERE stream = log AND position < before
    ORDER BY position DESC LIMIT most
$$;

-- Writes, and returns the server's time, and whether it waits for the disk.
CREATE FUNCTION signgate_probe() RETURNS TABLE (now_ms bigint, is_durable boolean)
LANGUAGE sql AS $$
    INSERT INTO signgate_meta VALUES ('probe', '') ON CONFLICT (name) DO UPDATE SET value = '';
    SELECT signgate_lock('{}', NULL),
        'off' NOT IN (current_setting('synchronous_commit'), current_setting('fsync'));
$$;

-- Each statement is planned once, perhaps while its table is empty, and must still go by index.
-- A call whose worker has given up does not wait for a lock for ever.
DO $$
DECLARE
    one regprocedure;
BEGIN
    FOR one IN SELECT oid FROM pg_proc
        WHERE starts_with(proname, 'signgate_') AND proname <> 'signgate_lock'
            AND pronamespace = quote_ident(current_schema())::regnamespace
    LOOP
        EXECUTE format(
            'ALTER FUNCTION %s SET search_path = %I SET plan_cache_mode = force_generic_plan '
            'SET enable_seqscan = off SET jit = off SET lock_timeout = 10000',
            one, current_schema());
    END LOOP;
END $$;
