-- A wrk script. Arguments: a path prefix, a number of objects, and "once" or "random".
-- With "once" it asks for each object one time, in a fixed shuffled order, and ends the run.
-- luacheck: std luajit, globals init request done, read globals wrk

local ffi = require("ffi")
ffi.cdef("int getpid(void); int kill(int pid, int signal);")
local SIGINT = 2

local requests, sent, once = {}, 0, false

function init(args)
    once = args[3] == "once"
    math.randomseed(1)
    for number = 1, tonumber(args[2]) do
        table.insert(requests, math.random(number), wrk.format("GET", args[1] .. number))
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
