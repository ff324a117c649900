-- Put in front of every script.

local call = redis.call

-- No Lua number may reach a command: Redis 7.2.0 to 7.2.4 would write 100000000 as 1e+8.
local function int(number)
  return string.format('%d', number)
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

