-- Notices that a shard may have lost writes, and raises the fence that admit.lua applies.
--
-- An epoch is a stretch of time in which the data has stayed in one server process's memory.
-- KEYS[1], the marker, is a hash:
--   epoch, since   the present epoch's random number, and when it began
--   previous       the epoch before, and `whole` is 1 if nothing was lost between the two
--   cutoff         a single-use request signed up to this time may have been forgotten
--   key:<id>       a later cutoff for one API key; `latest` is the greatest of these
--   lost           the epoch whose loss has been reported, and `lost_at` when it began
--   renewal        when the marker's own life is next to be extended
--   blind          1 if this server cannot keep a proper witness
-- KEYS[2], the witness, holds the epoch's number in a way that no copy of the data keeps. It goes
-- to neither the replicas nor the append-only file, and it is held as text, whereas a snapshot
-- loads digits as an integer. So a flush, a restart and a failover each break it. Unlike INFO,
-- this needs no more than the right to read and write.
-- ARGV[1] names the operation and ARGV[2] holds its arguments as JSON.

local MARGIN = 500 -- As in fence.py.
local NEWCOMER_ALLOWANCE = 5000
local HOST_SKEW = 30000

local marker, witness = KEYS[1], KEYS[2]
local operations = {}

local function read_number(field)
  return tonumber(call('HGET', marker, field)) or 0
end

local function raise(field, moment)
  if moment > read_number(field) then call('HSET', marker, field, int(moment)) end
end

local function plant_witness(epoch)
  local is_local = pcall(redis.set_repl, redis.REPL_NONE)
  call('DEL', witness)
  call('SETRANGE', witness, '0', epoch)
  if is_local then redis.set_repl(redis.REPL_ALL) end
  local is_text = redis.pcall('OBJECT', 'ENCODING', witness) == 'raw'
  call('HSET', marker, 'blind', is_local and is_text and '0' or '1')
end

local function unbroken_epoch()
  local epoch, blind = unpack(call('HMGET', marker, 'epoch', 'blind'))
  return epoch and is_witnessed(witness, epoch, blind) and epoch
end

-- Returns the time if the epoch is still the one that the worker knows, and otherwise 0.
function operations.watch(worker)
  require_primary(marker)
  if unbroken_epoch() ~= worker.epoch then return 0 end
  local now = worker.injected and worker.now or store_time()
  if now > read_number('renewal') then renew_marker(marker, witness, now) end
  return now
end

-- A migration breaks the witness too. A worker that saw a living primary hand the slot over vouches
-- for that one change of epoch, and for no later one.
local function came_whole(epoch, worker)
  local previous, whole, lost = unpack(call('HMGET', marker, 'previous', 'whole', 'lost'))
  if previous ~= worker.epoch or lost == epoch then return false end
  if worker.handed_over then call('HSET', marker, 'whole', '1') end
  return worker.handed_over or whole == '1'
end

-- Brings the marker and the worker into agreement. `worker.epoch` is '' at its first start.
-- Returns the epoch, the time, and 1 if this worker is the one to report a loss.
function operations.reconcile(worker)
  local now = worker.injected and worker.now or store_time()
  local epoch, cutoff = unbroken_epoch(), nil
  if not epoch then
    local previous = call('HGET', marker, 'epoch')
    epoch = worker.new_epoch
    call('HSET', marker, 'epoch', epoch, 'since', int(now), 'previous', previous or '', 'whole', '0')
    plant_witness(epoch)
    -- A worker that has only just started must not refuse what was signed a moment ago.
    if previous and worker.epoch == '' then cutoff = now - NEWCOMER_ALLOWANCE end
  end
  renew_marker(marker, witness, now)
  if worker.epoch ~= '' and worker.epoch ~= epoch and not came_whole(epoch, worker) then
    -- The loss came before this epoch began, unless the worker stayed on with a deposed primary.
    cutoff = math.max(read_number('since'), worker.heard_at) + MARGIN
    for key_id, signed_at in pairs(worker.ahead) do
      raise('key:' .. key_id, signed_at)
      raise('latest', signed_at)
    end
  end
  if not cutoff then return {epoch, now, 0} end
  -- Bounded, or a server whose clock was once far ahead would shut everyone out until that time.
  raise('cutoff', math.min(cutoff, worker.now + HOST_SKEW))
  -- A newcomer may be `signgate doctor`, so it leaves the report for a worker to make as well.
  local is_news = call('HGET', marker, 'lost') ~= epoch
  if worker.epoch ~= '' then call('HSET', marker, 'lost', epoch) end
  raise('lost_at', read_number('since'))
  return {epoch, now, is_news and 1 or 0}
end

-- Wakes the workers that hold timestamps ahead of the clock. KEYS are the alarm and the name of the
-- worker that has just reported a loss. Returns 0 if this worker would report, and that is another.
function operations.alarm(worker)
  local alarm, reporter = KEYS[1], KEYS[2]
  call('XADD', alarm, 'MAXLEN', '1', '*', 'epoch', 'new')
  call('PEXPIRE', alarm, int(worker.lifetime))
  if not worker.reporter then return 1 end
  call('SET', reporter, worker.reporter, 'PX', int(worker.lifetime), 'NX')
  return call('GET', reporter) == worker.reporter and 1 or 0
end

function operations.describe()
  return {read_number('lost_at'), read_number('blind')}
end

return operations[ARGV[1]](cjson.decode(ARGV[2]))
