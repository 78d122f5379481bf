"""Turns running out of memory into one line, however it shows."""

import ctypes
import os
import signal
import sys

OUT_OF_MEMORY = "out of memory. Use a smaller model or fewer chains and draws, or allow more memory"
_SIGNS = (
    *("RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc", "Cannot allocate memory"),
    *("can't start new thread", "failed to map segment"),
)
_AMPLE_BYTES = 2**35
# From Linux's malloc.h and prctl.h.
_M_ARENA_MAX, _PR_SET_PDEATHSIG = -8, 1
_OWN_LINES = (b"warning: ", b"error: ", b"no result: ")


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in _SIGNS)


def watch_if_limited() -> None:
    """Under a limit on address space, go on in a child process and report how it ends.

    Native libraries abort when an allocation fails, which only another process can report.
    """
    if sys.platform != "linux":
        return
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY or limit > _AMPLE_BYTES:
        return
    # Each thread would otherwise reserve an arena of address space that it hardly uses.
    ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    reader, writer = os.pipe()
    child = os.fork()
    if not child:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        os.setpgid(0, 0)  # so that Ctrl-C arrives once, by way of the parent
        os.dup2(writer, sys.stderr.fileno())
        return
    os.close(writer)
    signal.signal(signal.SIGINT, lambda number, _: os.kill(child, number))
    held, has_verdict = b"", False
    with open(reader, "rb") as lines:
        for line in lines:
            if line.startswith(_OWN_LINES):
                has_verdict |= not line.startswith(b"warning")
                os.write(2, line)
            else:
                held += line
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    has_crashed = code not in (0, 1, 2) or (code == 1 and held and not has_verdict)
    if has_crashed:
        last = (held.strip().splitlines() or [b"no message"])[-1].decode(errors="replace")[:200]
        cause = f"the limit is {limit / 2**20:.0f} MiB, and the process ended with: {last}"
        print(f"error: probably {OUT_OF_MEMORY}; {cause}", file=sys.stderr)
    elif not has_verdict:
        os.write(2, held)
    os._exit(1 if has_crashed else code)
