-- Changes a batch of idempotency records, one for each of KEYS. Safe to send twice.
-- ARGV[1] is JSON, [action, owner, now, lease, ttl] for each; the responses follow it.
-- Returns for each: 1 changed, 0 left alone, -1 failed.

local call = redis.call

local function settle(key, entry, response)
  local action, owner, now, lease, ttl = unpack(entry)
  local record = call('HMGET', key, 'owner', 'lease', 'expires')
  if not record[1] or call('HEXISTS', key, 'response') == 1 then return 0 end
  if action == 'release' then
    if tonumber(record[2]) > now or tonumber(record[3]) <= now then return 0 end
    return call('DEL', key)
  end
  if record[1] ~= owner then return 0 end
  if action == 'drop' then return call('DEL', key) end
  if action == 'record' then
    call('HSET', key, 'response', response, 'expires', now + ttl)
  else
    ttl = math.max(ttl, lease)
    call('HSET', key, 'lease', now + lease, 'expires', now + ttl)
  end
  call('PEXPIRE', key, ttl)
  return 1
end

local reply = {}
for position, entry in ipairs(cjson.decode(ARGV[1])) do
  local ok, changed = pcall(settle, KEYS[position], entry, ARGV[position + 1])
  reply[position] = ok and changed or -1
end
return reply
