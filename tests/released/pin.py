"""Writes a release's folder with the mc2jax that is imported, which must be that release.

Run it once, from the release's own commit: `python -m tests.released.pin FOLDER`. With names from
`CHECKPOINTED` after the folder, it writes only those checkpoints.
"""

import json
import pickle
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import mc2jax
from mc2jax.sampling.checkpoints import Checkpoint
from tests.released import interface
from tests.released.models import CHECKPOINTED, FARM, HALF, SIZES, SWAPS


def write_interface(folder):
    commands, keys = interface.command_options(), {}
    with tempfile.TemporaryDirectory() as scratch:
        for command in (name for name, options in commands.items() if "--json" in options):
            keys |= interface.json_keys(command, Path(scratch))
    parts = {"python": interface.python_names(), "commands": commands, "json": keys}
    parts["scipy"] = interface.scipy_keys()

    def lines(part):
        return ",\n".join(f"  {json.dumps(key)}: {json.dumps(part[key])}" for key in part)

    text = ",\n".join(f' "{name}": {{\n{lines(part)}\n }}' for name, part in parts.items())
    (folder / "interface.json").write_text(f"{{\n{text}\n}}\n", "utf-8")


def write_results(folder):
    from mc2jax.model.scenario_laws import RIGHT_SIDE, Law, Table

    result, samples = mc2jax.solve(FARM), mc2jax.sample(FARM, within=0.01, draws=10, chains=4)
    for suffix in ("sol", "json", "csv"):
        mc2jax.write_solution(result, folder / f"solution.{suffix}")
    for suffix in ("npz", "csv"):
        mc2jax.write_draws(samples, folder / f"draws.{suffix}")
        solutions = mc2jax.solutions(SWAPS, output=folder / f"solutions.{suffix}")
        plans = mc2jax.alternatives(FARM, 0.01, count=6, output=folder / f"alternatives.{suffix}")
    demand = Table(np.array([0]), np.array([[0.0], [10.0]]), np.array([0.75, 0.25]))
    law, known = Law(np.array([0]), np.array([RIGHT_SIDE]), (demand,)), [[0, 0, 0], [0, 1, 1]]
    core = mc2jax.Problem([1, 2, 3], [[1, 1, 1]], row_lower=10)
    objects = {
        "problem": FARM,
        "result": result,
        "samples": samples,
        "pool": mc2jax.solve(SWAPS),
        "solutions": solutions,
        "alternatives": plans,
        "ranges": mc2jax.ranges(FARM, 0.01),
        "batch": mc2jax.solve_batch(FARM, cost=[[143, 60], [1, 0], [np.nan, 1]]),
        "ladder": mc2jax.sample(FARM, [0.001, 0.002], draws=10, chains=4),
        "multi_stage": mc2jax.MultiStageProblem(
            core, (0, 1, 2), (0, 0, 0), law, (np.array(known),)
        ),
        "prepared": mc2jax.prepare(FARM),
        "prepared_integer": mc2jax.prepare(SWAPS),
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects, protocol=5))


def write_checkpoints(folder, names):
    """Each stopped half way, and the draws of an unbroken run to just past that point."""
    append, unbroken = Checkpoint.append, {}

    def until_half(self, *arguments):
        if self._count >= HALF:
            raise KeyboardInterrupt
        append(self, *arguments)

    for name in names:
        problem, law = CHECKPOINTED[name]
        output = folder / f"{name}.npz"
        sample = partial(mc2jax.sample, problem, **SIZES | law, output=output)
        unbroken[name] = sample().draws[:, : HALF + 1]
        with mock.patch.object(Checkpoint, "append", until_half):
            assert sample().draws.shape[1] == HALF
        output.unlink()
    np.savez_compressed(folder / "unbroken.npz", **unbroken)


def main(folder, *names):
    folder = Path(folder)
    folder.mkdir()
    warnings.simplefilter("ignore", UserWarning)
    if not names:
        write_interface(folder)
        write_results(folder)
    write_checkpoints(folder, names or CHECKPOINTED)


if __name__ == "__main__":
    main(*sys.argv[1:])
