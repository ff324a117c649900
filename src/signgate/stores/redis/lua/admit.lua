-- Admits a batch of requests. The twin of stores/sqlite/admission.py.
--
-- KEYS[1] keeps this call's verdicts for a few seconds. If the reply is lost and the call is sent
-- again, it gets the same verdicts, instead of finding its own claims and calling them replays.
-- ARGV: now, how long to keep the verdicts, and the entries as JSON. An entry names its Redis
-- keys by their index in KEYS, or 0 for none:
--   [replay, replay ttl, window, limit, period]
--   and with an idempotency claim also [record, fingerprint, owner, lease, ttl, takes over,
--   repeat may read]
-- Returns the verdicts as JSON, three numbers each (outcome, remaining, retry after), and then
-- the fingerprint, owner and response of each record that was found.

local FAILED, ADMITTED, REPLAYED, RATE_LIMITED = -1, 0, 1, 2
local RECORDED, RUNNING, UNKNOWN = 3, 5, 6

local call = redis.call
local now = tonumber(ARGV[1])
local entries = cjson.decode(ARGV[3])
local windows = {}

-- A window is a list of times in order. Galloping keeps the search short for any limit.
local function count_expired(key, length, cutoff)
  local function expired(index)
    return index < length and tonumber(call('LINDEX', key, index)) <= cutoff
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
  if not windows[index] then
    local key = KEYS[index]
    local length = call('LLEN', key)
    local expired = count_expired(key, length, now - period)
    if expired > 0 then call('LTRIM', key, expired, -1) end
    -- The list stays in order even if clocks disagree.
    local at = math.max(now, length > expired and tonumber(call('LINDEX', key, -1)) or now)
    windows[index] = {stored = length - expired, added = 0, at = at, period = period}
  end
  return windows[index]
end

local function consult(key)
  local record = call('HMGET', key, 'lease', 'expires')
  if not record[1] or tonumber(record[2]) <= now then return nil end
  if call('HEXISTS', key, 'response') == 1 then return RECORDED end
  return tonumber(record[1]) > now and RUNNING or UNKNOWN
end

local function admit(entry)
  local replay, replay_ttl, window_index, limit, period,
    record, fingerprint, owner, lease, ttl, takes_over, repeat_may_read = unpack(entry)
  local repeated = replay > 0 and not call('SET', KEYS[replay], '1', 'PX', replay_ttl, 'NX')
  local found = repeated and repeat_may_read and consult(KEYS[record])
  if repeated and not found then return REPLAYED, 0, 0 end

  local remaining = 0
  if limit > 0 then
    local window = open_window(window_index, period)
    remaining = limit - window.stored - window.added
    if not repeated then
      if remaining <= 0 then
        local blocking = call('LINDEX', KEYS[window_index], math.abs(remaining))
        return RATE_LIMITED, 0, (tonumber(blocking) or window.at) + period - now
      end
      window.added = window.added + 1
      remaining = remaining - 1
    end
  end

  if record and not repeated then
    local key = KEYS[record]
    found = consult(key)
    if takes_over and found == UNKNOWN then found = nil end
    if not found then
      local lifetime = math.max(ttl, lease)
      call('HSET', key, 'fingerprint', fingerprint, 'owner', owner,
        'lease', now + lease, 'expires', now + lifetime)
      call('HDEL', key, 'response')
      call('PEXPIRE', key, lifetime)
    end
  end
  return found or ADMITTED, math.max(remaining, 0), 0
end

local verdicts
local encoded = call('GET', KEYS[1])
if encoded then
  verdicts = cjson.decode(encoded)
else
  -- Redis checks its memory and its role only at a script's first write, so write now.
  call('SET', KEYS[1], '[]', 'PX', ARGV[2])
  verdicts = {}
  for position, entry in ipairs(entries) do
    local ok, outcome, remaining, retry_after = pcall(admit, entry)
    if not ok then outcome, remaining, retry_after = FAILED, 0, 0 end
    local base = position * 3
    verdicts[base - 2], verdicts[base - 1], verdicts[base] = outcome, remaining, retry_after
  end
  for index, window in pairs(windows) do
    if window.added > 0 then
      local times, at = {}, string.format('%d', window.at)
      for position = 1, window.added do times[position] = at end
      call('RPUSH', KEYS[index], unpack(times))
      call('PEXPIRE', KEYS[index], window.at + window.period - now)
    end
  end
  encoded = cjson.encode(verdicts)
  call('SET', KEYS[1], encoded, 'PX', ARGV[2])
end

local reply = {encoded}
for position, entry in ipairs(entries) do
  local outcome = verdicts[position * 3 - 2]
  if outcome == RECORDED or outcome >= RUNNING then
    local found = call('HMGET', KEYS[entry[6]], 'fingerprint', 'owner', 'response')
    reply[#reply + 1] = {found[1] or '', found[2] or '', outcome == RECORDED and found[3] or ''}
  end
end
return reply
