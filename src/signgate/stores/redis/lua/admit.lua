-- Admits a batch of requests. The twin of stores/sqlite/admission.py.
--
-- KEYS[1] is the marker of fence.lua. KEYS[2] keeps this call's results for a few seconds. If the
-- reply is lost and the call is sent again, it gets the same results, instead of finding its own
-- claims and calling them replays.
-- ARGV: how long to keep the results; the worker's time; 1 if that time overrules the store's;
-- the kinds and entries as JSON; and the marker's epoch, turn and server as the worker knows them.
-- With the fence off the epoch is '', and where INFO is denied so is the server.
-- A kind is what many requests have in common:
--   [window, limit, period, replay ttl, signed at], and with an idempotency claim also
--   [lease, ttl, is delivery, repeat may read]
-- The entries are one flat list, with four values for each request: its kind, its first key, and
-- its claim's fingerprint and owner. Its keys are its replay record and then its idempotency record,
-- whichever it has. Keys are named by their index in KEYS, and what is lacking is false.
-- Returns 0, having changed nothing, if the marker needs a visit. Otherwise: the time; the results,
-- three 64-bit integers each (outcome, remaining, retry after); the turn; and then the fingerprint,
-- owner and response of each record that was found.

local FAILED, ADMITTED, REPLAYED, RATE_LIMITED = -1, 0, 1, 2
local RECORDED, FENCED, RUNNING, UNKNOWN = 3, 4, 5, 6

local worker_time = tonumber(ARGV[2])
local time = store_time()
local now = ARGV[3] == '1' and worker_time or time

local cutoff, turn = -1, 0
if ARGV[5] ~= '' then
  local marker = call('HMGET', KEYS[1], 'epoch', 'turn', 'server', 'cutoff')
  if marker[1] ~= ARGV[5] or tonumber(marker[2]) < tonumber(ARGV[6]) then return 0 end
  if ARGV[7] ~= '' and marker[3] ~= replication_id() then return 0 end
  cutoff, turn = tonumber(marker[4]) or -1, marker[2] + 1
  call('HSET', KEYS[1], 'turn', int(turn), 'seen', int(time))
end

-- A worker whose clock is fast asks for too short a life for its replay records.
local worker_lead = math.max(worker_time - now, 0)
local kinds, entries = unpack(cjson.decode(ARGV[4]))
local count = #entries / 4
local windows = {}

-- A window is a list of times in order. Galloping keeps the search short for any limit.
local function count_expired(key, length, horizon)
  local function expired(index)
    return index < length and tonumber(call('LINDEX', key, int(index))) <= horizon
  end
  local low, high = 0, 0
  while expired(high) do
    low, high = high + 1, high * 2 + 1
  end
  while low < high do
    local middle = math.floor((low + high) / 2)
    if expired(middle) then low = middle + 1 else high = middle end
  end
  return low
end

local function open_window(index, period)
  local key = KEYS[index]
  local length = call('LLEN', key)
  local expired = count_expired(key, length, now - period)
  if expired > 0 then call('LTRIM', key, int(expired), '-1') end
  -- The list stays in order even if the clock is set back.
  local at = math.max(now, length > expired and tonumber(call('LINDEX', key, '-1')) or now)
  windows[index] = {stored = length - expired, added = 0, at = at, period = period}
  return windows[index]
end

-- What the record says, if it is live; and whether there is one at all.
local function consult(key)
  local record = call('HMGET', key, 'lease', 'expires')
  if not record[1] or tonumber(record[2]) <= now then return nil, record[1] end
  if call('HEXISTS', key, 'response') == 1 then return RECORDED, true end
  return tonumber(record[1]) > now and RUNNING or UNKNOWN, true
end

local function admit(kind, first_key, fingerprint, owner)
  local window_index, limit, period, replay_ttl, signed_at,
    lease, ttl, is_delivery, repeat_may_read = unpack(kind)
  local replay = replay_ttl and KEYS[first_key]
  local record = lease and KEYS[replay and first_key + 1 or first_key]
  if replay and signed_at and signed_at <= cutoff and call('EXISTS', replay) == 0 then
    -- The wait is until the client's own clock, which may be slow, has passed the cutoff.
    return FENCED, 0, (math.floor(cutoff / 1000) + 1) * 1000 - signed_at
  end

  local repeated = replay and not call('SET', replay, '1', 'PX', int(replay_ttl + worker_lead), 'NX')
  local found = repeated and repeat_may_read and consult(record)
  if repeated and not found then return REPLAYED, 0, 0 end

  local remaining = 0
  if window_index then
    local window = windows[window_index] or open_window(window_index, period)
    remaining = limit - window.stored - window.added
    if not repeated then
      if remaining <= 0 then
        local blocking = call('LINDEX', KEYS[window_index], int(math.abs(remaining)))
        return RATE_LIMITED, 0, (tonumber(blocking) or window.at) + period - now
      end
      window.added = window.added + 1
      remaining = remaining - 1
    end
  end

  if record and not repeated then
    local exists
    found, exists = consult(record)
    if is_delivery and found == UNKNOWN then found = nil end
    if not found then
      local lifetime = math.max(ttl, lease)
      call('HSET', record, 'fingerprint', fingerprint, 'owner', owner,
        'lease', int(now + lease), 'expires', int(now + lifetime))
      if exists then call('HDEL', record, 'response') end
      call('PEXPIRE', record, int(lifetime))
    end
  end
  return found or ADMITTED, remaining > 0 and remaining or 0, 0
end

-- Packing costs a fraction of what JSON does.
local layout = '<' .. string.rep('i8', count * 3)
local results, packed
-- Redis checks its memory and its role only at a script's first write, so write now.
if not call('SET', KEYS[2], '', 'PX', ARGV[1], 'NX') then
  packed = call('GET', KEYS[2])
  results = {struct.unpack(layout, packed)}
else
  results = {}
  for position = 1, count do
    local last, base = position * 4, position * 3
    local ok, outcome, remaining, retry_after =
      pcall(admit, kinds[entries[last - 3]], entries[last - 2], entries[last - 1], entries[last])
    if not ok then outcome, remaining, retry_after = FAILED, 0, 0 end
    results[base - 2] = outcome
    results[base - 1] = remaining
    results[base] = retry_after
  end
  for index, window in pairs(windows) do
    if window.added > 0 then
      local times, at = {}, int(window.at)
      for position = 1, window.added do times[position] = at end
      call('RPUSH', KEYS[index], unpack(times))
      call('PEXPIRE', KEYS[index], int(window.at + window.period - now))
    end
  end
  packed = struct.pack(layout, unpack(results))
end
-- A call that is sent again must write too, since WAIT covers only what its own connection wrote.
call('SET', KEYS[2], packed, 'PX', ARGV[1])

local reply = {now, packed, turn}
for position = 1, count do
  local outcome = results[position * 3 - 2]
  if outcome == RECORDED or outcome >= RUNNING then
    local has_replay, first_key = kinds[entries[position * 4 - 3]][4], entries[position * 4 - 2]
    local record = KEYS[has_replay and first_key + 1 or first_key]
    local found = call('HMGET', record, 'fingerprint', 'owner', 'response')
    reply[#reply + 1] = {found[1] or '', found[2] or '', outcome == RECORDED and found[3] or ''}
  end
end
return reply
