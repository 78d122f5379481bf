"""The seed, devices, budget and policy of one call."""

import dataclasses
import math
from typing import cast

import jax
import numpy as np
from jax.sharding import Mesh

from mc2jax.errors import InputError, require_count, require_positive
from mc2jax.runtime.budget import Budget, Iterations
from mc2jax.runtime.policy import DevicePolicy, policy_for
from mc2jax.runtime.progress import Progress, Stopwatch


@dataclasses.dataclass(frozen=True)
class RunContext:
    """What all parts of a call share. They change only `progress`, `stopwatch` and `iterations`."""

    seed: int
    devices: list[jax.Device]
    dtype: np.dtype
    budget: Budget
    policy: DevicePolicy
    progress: Progress
    stopwatch: Stopwatch
    calls_user_code: bool
    iterations: Iterations = dataclasses.field(default_factory=Iterations)

    def part(self, share: float) -> "RunContext":
        """The same, with only that share of the time left."""
        return dataclasses.replace(self, budget=self.budget.part(share))

    def hurried(self) -> "RunContext":
        """The same, for a search whose answer other work waits for."""
        return dataclasses.replace(self, budget=dataclasses.replace(self.budget, is_hurried=True))

    def key(self, stream: int = 0) -> jax.Array:
        """A raw key made on the host, which spares a compilation."""
        return cast(jax.Array, np.random.SeedSequence([self.seed, stream]).generate_state(2))

    def report(self, phase: str, fraction: float) -> None:
        self.progress.phase, self.progress.fraction = phase, min(max(fraction, 0.0), 1.0)

    def mesh_for(self, batch: int, work: float = math.inf) -> Mesh | None:
        """The most devices that divide the batch, or None if an item's `work` is too little."""
        if jax.process_count() > 1:
            everywhere = jax.devices(self.devices[0].platform)
            if batch % len(everywhere):
                raise InputError(f"{batch} chains do not divide among {len(everywhere)} devices")
            return Mesh(np.array(everywhere), ("chains",))
        count = max(n for n in range(1, len(self.devices) + 1) if batch % n == 0)
        is_eager = jax.config.values["jax_disable_jit"]
        if count == 1 or batch * work < self.policy.least_sharded or is_eager:
            return None
        return Mesh(np.array(self.devices[:count]), ("chains",))


def start_run(
    seed: int = 0,
    time_limit: float | None = None,
    *,
    device: str | None = None,
    precision: str = "float64",
    progress: bool | None = None,
    calls_user_code: bool = False,
) -> RunContext:
    """Check the settings that all one-call functions take, and start the clock."""
    require_count("seed", seed, minimum=0)
    time_limit = None if time_limit == math.inf else time_limit
    require_positive("time_limit", time_limit)
    if precision not in ("float32", "float64"):
        raise InputError(f"precision must be 'float32' or 'float64', not {precision!r}")
    budget, stopwatch, devices = Budget(time_limit), Stopwatch(), _devices(device)
    return RunContext(
        seed=int(seed),
        devices=devices,
        dtype=np.dtype(precision),
        budget=budget,
        policy=policy_for(devices[0].platform),
        progress=Progress(progress),
        stopwatch=stopwatch,
        calls_user_code=calls_user_code,
    )


def _devices(kind: str | None) -> list[jax.Device]:
    if kind is None:
        chosen = jax.config.values["jax_default_device"]
        return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    if kind not in ("cpu", "gpu", "tpu"):
        raise InputError(f"device must be 'cpu', 'gpu' or 'tpu', not {kind!r}")
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        advice = "; for an NVIDIA card, install the `cuda` extra" if kind == "gpu" else ""
        raise InputError(f"JAX finds no {kind.upper()} on this machine{advice}") from None
