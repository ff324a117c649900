-- For wrk: sends each request in a file once. The requests are separated by NUL bytes.

local requests, sent = {}, 0
local threads = {}
refused, exhausted = 0, 0

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  local file = assert(io.open(args[1], "rb"))
  for request in file:read("*a"):gmatch("[^%z]+") do requests[#requests + 1] = request end
  file:close()
end

function request()
  sent = sent + 1
  if sent > #requests then exhausted = 1 end
  return requests[math.min(sent, #requests)]
end

function response(status)
  if status < 200 or status > 299 then refused = refused + 1 end
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests": %d, "seconds": %f, "p50": %f, "p99": %f, "failed": %d, "exhausted": %d}',
    summary.requests, summary.duration / 1e6, latency:percentile(50) / 1e3, latency:percentile(99) / 1e3,
    threads[1]:get("refused") + errors.connect + errors.read + errors.write + errors.timeout,
    threads[1]:get("exhausted")))
end
