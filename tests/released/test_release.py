"""Programs written against 0.1.0 still run, and what it stored still opens.

The files in `0.1.0/` were written by that release, and must never be written again.
"""

import json
import pickle
import shutil

import numpy as np
import pytest

import mc2jax
from tests.released import interface
from tests.released.models import CHECKPOINTED, FARM, SIZES, STORED

RELEASED = json.loads((STORED / "interface.json").read_text("utf-8"))
# This default is now left to the device, and on a CPU it is still 64.
BY_DEVICE = ("chains", "64", "None")
LONG = ("quadratic", "level", "billiard")
BEST = {"=wheat": 21.875, "barley, é": 53.125}


def accepts_the_same_calls(old, new):
    """Old parameters keep their name, place and default, and new ones are optional."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            return False
        if default not in (None, now[name][2]) and (name, default, now[name][2]) != BY_DEVICE:
            return False
        if kind != "KEYWORD_ONLY" and now[name][1] != kind:
            return False
        if kind.startswith("POSITIONAL") and now[name][0] != place:
            return False
    added = set(now) - {name for name, _, _ in old}
    return all(now[name][2] is not None or now[name][1].startswith("VAR") for name in added)


def test_every_name_and_signature_holds():
    current = interface.python_names()
    assert set(RELEASED["python"]) <= set(current)
    for name, old in RELEASED["python"].items():
        assert old is None or accepts_the_same_calls(old, current[name]), name


@pytest.mark.parametrize(
    "changed", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_broken_signature_is_noticed(changed):
    assert not accepts_the_same_calls(*map(interface.parameters, (lambda a, b=1: 0, changed)))


def test_every_command_and_option_holds():
    current = interface.command_options()
    for command, options in RELEASED["commands"].items():
        for flag, choices in options.items():
            assert set(choices) <= set(current[command][flag])


def test_every_json_key_holds(cli, tmp_path):
    linear, binary = tmp_path / "linear.lp", tmp_path / "binary.lp"
    linear.write_text("max\n x + y\nst\n x + y <= 1\nend\n")
    binary.write_text("max\n x + y\nst\n x + y <= 1\nbinary\n x y\nend\n")
    models = {"solve": linear, "sample": linear, "count": binary}
    records = {name: json.loads(cli(name, path, "--json")[1]) for name, path in models.items()}
    records["sample seconds"] = records["sample"]["seconds"]
    for name, keys in RELEASED["json"].items():
        assert set(keys) <= set(records[name])


@pytest.mark.parametrize("suffix", ["sol", "json", "csv"])
def test_solutions_open(suffix):
    assert mc2jax.read_solution(STORED / f"solution.{suffix}") == pytest.approx(BEST)


def test_draws_open_and_are_written_as_they_were(tmp_path):
    samples = mc2jax.read_draws(STORED / "draws.npz")
    assert (samples.draws.shape, samples.names) == ((4, 10, 2), FARM.names)
    assert samples.level == pytest.approx(0.99 * 6315.625)
    mc2jax.write_draws(samples, tmp_path / "draws.csv")
    written, stored = ((folder / "draws.csv").read_text("utf-8") for folder in (tmp_path, STORED))
    assert written == stored


def test_pickles_open():
    objects = pickle.loads((STORED / "objects.pickle").read_bytes())
    assert objects["result"].values == pytest.approx(BEST)
    assert mc2jax.solve(objects["problem"]).values == pytest.approx(BEST)
    assert mc2jax.solve(objects["two_stage"]).values == pytest.approx({"order": 20})
    assert "4 chains of 10" in repr(objects["samples"]) and "optimal" in repr(objects["pool"])
    assert objects["count"].interval()[0] < 3 < objects["count"].interval()[1]
    assert isinstance(objects["estimates"], mc2jax.Estimates)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in CHECKPOINTED]
)
@pytest.mark.filterwarnings("ignore::mc2jax.MixingWarning")
def test_half_finished_checkpoints_resume(name, tmp_path):
    problem, law = CHECKPOINTED[name]
    shutil.copytree(STORED / f"{name}.npz.checkpoint", tmp_path / "draws.npz.checkpoint")
    samples = mc2jax.sample(problem, **law, **SIZES, output=tmp_path / "draws.npz", resume=True)
    with np.load(STORED / "unbroken.npz") as archive:
        unbroken = archive[name]
    assert samples.draws.shape[:2] == (4, 200)
    np.testing.assert_array_equal(samples.draws[:, :100], unbroken[:, :100])
    np.testing.assert_allclose(samples.draws[:, 100], unbroken[:, 100], atol=1e-8)
    np.testing.assert_array_equal(mc2jax.read_draws(tmp_path / "draws.npz").draws, samples.draws)
