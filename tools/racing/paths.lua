-- A wrk script. Arguments: a path prefix, a number of objects, "once" or "random", and perhaps a file of tokens.
-- With "once" it asks for each object one time, in a fixed shuffled order, and ends the run.
-- luacheck: std luajit, globals init request done, read globals wrk

local ffi = require("ffi")
ffi.cdef("int getpid(void); int kill(int pid, int signal);")
local SIGINT = 2

local requests, sent, once = {}, 0, false

function init(args)
    once = args[3] == "once"
    math.randomseed(1)
    local headers = {}
    for token in args[4] and io.lines(args[4]) or function() end do
        table.insert(headers, { Authorization = "Bearer " .. token })
    end
    for number = 1, tonumber(args[2]) do
        local own = #headers > 0 and headers[number % #headers + 1] or nil
        table.insert(requests, math.random(number), wrk.format("GET", args[1] .. number, own))
    end
end

function request()
    if not once then
        return requests[math.random(#requests)]
    end
    -- wrk makes one call before the run to check the script, so the first object comes up twice.
    sent = sent + 1
    if sent > #requests + 1 then
        wrk.thread:stop()
        ffi.C.kill(ffi.C.getpid(), SIGINT)
        return wrk.format("HEAD", "/small/1")
    end
    return requests[math.max(1, sent - 1)]
end

function done(summary, latency)
    local errors = summary.errors
    io.write(string.format(
        '\n{"seconds": %f, "bytes": %.0f, "requests": %d, "errors": %d, "p99_ms": %f}\n',
        summary.duration / 1e6,
        summary.bytes,
        summary.requests,
        errors.connect + errors.read + errors.write + errors.status + errors.timeout,
        latency:percentile(99) / 1e3
    ))
end
