-- Runs after the line that wrk.py puts before it, which sets `connections`, and `repeats`: whether
-- the requests are sent round and round, or once.
local ffi = require("ffi")
ffi.cdef([[
  int open(const char *, int, ...);
  void *mmap(void *, size_t, int, int, int, long);
  int prctl(int, unsigned long, unsigned long, unsigned long, unsigned long);
  int raise(int);
]])
local O_RDONLY, PROT_READ, MAP_SHARED, PR_SET_PDEATHSIG, SIGKILL, SIGSTOP = 0, 1, 1, 1, 9, 19

local closed, inspected
local requests, sent, silent = {}, 0, 0

function init()
  -- If the benchmark is killed outright, nothing else would ever end a stopped wrk.
  ffi.C.prctl(PR_SET_PDEATHSIG, SIGKILL, 0, 0, 0)
  -- Mapped, so that looking at it costs no system call.
  local flag = ffi.C.mmap(nil, 1, PROT_READ, MAP_SHARED, ffi.C.open("closed", O_RDONLY), 0)
  closed = ffi.cast("volatile char *", flag)
  local all, from = assert(io.open("requests", "rb")):read("*a") .. "\0", 1
  while from <= #all do
    local stop = all:find("\0", from, true)
    requests[#requests + 1] = all:sub(from, stop - 1)
    from = stop + 1
  end
  -- So that none of the above is in the first slice.
  ffi.C.raise(SIGSTOP)
end

-- A connection asks when it has its answer. Given nothing to send, it does not ask again.
function request()
  -- wrk asks for one request before it starts, which it only inspects.
  if not inspected then
    inspected = true
    return requests[1]
  end
  sent = (repeats and sent % #requests or sent) + 1
  local text = closed[0] == 0 and requests[sent]
  if text then
    return text
  end
  silent = silent + 1
  if silent == connections then
    wrk.thread:stop()
    print("answered")
    io.flush()
  end
  return ""
end

-- Without `timeout`, which counts only late answers, and would count the time spent stopped.
function done(summary)
  local e = summary.errors
  print("result", summary.requests, e.connect + e.read + e.write + e.status)
end
