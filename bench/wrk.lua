-- A script for wrk. If its argument is a number of pieces above zero, each request asks for a
-- random one of those 2 MiB pieces with a Range header. At the end, the script prints the results
-- as one line of JSON.

local PIECE = 2 * 1024 * 1024

function init(arguments)
  local ranges = {}
  for index = 1, tonumber(arguments[1]) do
    local range = string.format("bytes=%d-%d", (index - 1) * PIECE, index * PIECE - 1)
    ranges[index] = wrk.format(nil, nil, { Range = range })
  end
  if #ranges > 0 then
    math.randomseed(os.time())
    function request()
      return ranges[math.random(#ranges)]
    end
  end
end

function done(summary, latency)
  local errors = 0
  for _, count in pairs(summary.errors) do
    errors = errors + count
  end
  local line = '{"count": %d, "seconds": %f, "p99": %f, "errors": %d}'
  print(line:format(summary.requests, summary.duration / 1e6, latency:percentile(99) / 1e6, errors))
end
