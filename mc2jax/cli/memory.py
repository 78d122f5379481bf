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
_OWN_LINES = ("warning: ", "error: ", "no result: ")
_AMPLE_BYTES = 2**35
# From Linux's malloc.h and prctl.h.
_M_ARENA_MAX, _PR_SET_PDEATHSIG = -8, 1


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
        os.dup2(writer, 2)
        sys.stderr = open(2, "w", buffering=1, closefd=False)  # noqa: SIM115
        return
    os.close(writer)
    signal.signal(signal.SIGINT, lambda number, _: os.kill(child, number))
    with open(reader, errors="replace") as pipe:
        messages = pipe.read()
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    last = (messages.strip().splitlines() or ["no message"])[-1]
    limited = f"{OUT_OF_MEMORY}; the limit is {limit / 2**20:.0f} MiB"
    if OUT_OF_MEMORY in messages:
        messages, code = f"error: {limited}\n", 1
    elif code not in (0, 1, 2) or (code == 1 and messages and not last.startswith(_OWN_LINES)):
        messages, code = f"error: probably {limited}, and it ended with: {last[:200]}\n", 1
    sys.stderr.write(messages)
    sys.stderr.flush()
    os._exit(code)
