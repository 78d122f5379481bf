"""The program of HiGHS's own process. It imports nothing of the package, so that it starts quickly.

Both pipes carry pickles. In come the model, the options and a start, and then better points. Out go
("point", values), ("bound", value) and at last ("end", status, values, bound, duals). The process
ends when its input closes, so it never outlives its parent.
"""

import collections
import math
import os
import pickle
import signal
import sys
import threading
import time
from typing import Any

import highspy
import numpy as np

_SECONDS_BETWEEN_BOUNDS = 0.05


def main() -> None:
    # Ctrl-C in a terminal reaches this process too, but the parent decides what it means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Anything that HiGHS prints must stay out of the pickles.
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    arrays, options, start = pickle.load(sys.stdin.buffer)
    offered: collections.deque[np.ndarray] = collections.deque(maxlen=1)
    sending, sent_bound, sent_at = threading.Lock(), -math.inf, -math.inf

    def listen() -> None:
        try:
            while True:
                offered.append(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    def send(*message: Any) -> None:
        with sending:
            pickle.dump(message, output)
            output.flush()

    def send_bound(event: Any) -> None:
        nonlocal sent_bound, sent_at
        bound, now = event.data_out.mip_dual_bound, time.monotonic()
        if bound > sent_bound and now > sent_at + _SECONDS_BETWEEN_BOUNDS:
            sent_bound, sent_at = bound, now
            send("bound", bound)

    def take_point(event: Any) -> None:
        if offered:
            event.data_in.setSolution(offered.pop())

    threading.Thread(target=listen, daemon=True).start()
    highs = highspy.Highs()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    highs.passModel(*arrays)
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    highs.cbMipImprovingSolution.subscribe(
        lambda event: send("point", np.array(event.data_out.mip_solution))
    )
    highs.cbMipInterrupt.subscribe(send_bound)
    highs.cbMipUserSolution.subscribe(take_point)
    highs.run()
    info, solution = highs.getInfo(), highs.getSolution()
    values = np.array(solution.col_value) if solution.value_valid else None
    duals = np.array(solution.row_dual) if solution.dual_valid else None
    bound = info.mip_dual_bound if info.valid else -math.inf
    send("end", int(highs.getModelStatus()), values, bound, duals)
    os._exit(0)


if __name__ == "__main__":
    main()
