-- Put in front of every script.

local call = redis.call

-- No Lua number may reach a command: Redis 7.2.0 to 7.2.4 would write 100000000 as 1e+8.
-- A batch has the same few numbers many times over, and formatting is slow.
local texts = {}
local function int(number)
  local text = texts[number] or string.format('%d', number)
  texts[number] = text
  return text
end

local function store_time()
  local time = call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- A demoted server still answers reads, with stale data. This changes nothing, but counts as a
-- write, which a replica refuses. Redis 6.2 has the word in the middle of its message.
local function require_primary(hash)
  local reply = redis.pcall('HDEL', hash, '')
  if type(reply) == 'table' and string.find(reply.err, 'READONLY', 1, true) then
    call('HDEL', hash, '')
  end
end

-- Whether the marker's epoch is still unbroken. See fence.lua.
local function is_witnessed(witness, epoch, blind)
  return call('GET', witness) == epoch and (blind == '1' or call('OBJECT', 'ENCODING', witness) == 'raw')
end

-- The marker and the witness expire once nobody uses the store, and never before.
local function renew_marker(marker, witness, now)
  local day = 86400000
  call('HSET', marker, 'renewal', int(now + day))
  call('PEXPIRE', marker, int(400 * day))
  call('PEXPIRE', witness, int(400 * day))
end
