"""The counter of bytes, and the pretence of an accelerator, do what they say."""

import threading

import jax
import numpy as np
import pytest

from benchmarks.accelerator import counted_transfers, pretending
from mc2jax.runtime.context import start_run

VALUES = np.ones(250, np.float32)


def test_an_array_is_sent_each_time_that_it_comes_from_the_host():
    double = jax.jit(lambda x: 2 * x)
    double(VALUES), double(VALUES)
    compiled = double.lower(VALUES).compile()
    with counted_transfers() as transfers:
        for program in (double, double, compiled, compiled):
            program(VALUES)
        double(double(jax.device_put(VALUES)))
        thread = threading.Thread(target=double, args=[VALUES])
        thread.start()
        thread.join()
    assert (transfers.sent, transfers.fetched) == (6 * VALUES.nbytes, 0)


@pytest.mark.parametrize(
    "read", [np.asarray, np.array, np.exp, jax.device_get, lambda x: x.tolist()]
)
def test_an_array_is_fetched_once_however_it_is_read(read):
    array = jax.device_put(VALUES)
    with counted_transfers() as transfers:
        read(array), read(array)
    assert (transfers.sent, transfers.fetched) == (0, VALUES.nbytes)
    assert memoryview(array).nbytes == VALUES.nbytes


def test_a_pretended_accelerator_has_its_own_policy_and_branches():
    branch = jax.jit(lambda: jax.lax.platform_dependent(cpu=lambda: 0, default=lambda: 1))
    assert branch() == 0
    with pretending("gpu"):
        assert branch() == 1
        assert start_run().policy.routine_options is None
    assert branch() == 0
    assert start_run().policy.is_host
