"""Programs written against each release still run, and what it stored still opens.

The files in a release's folder were written by that release, and must never be written again.
`checkpoint-2/` has the format that commit d8a09d4 wrote, between two releases.
"""

import json
import pickle
import re
import shutil

import jax
import numpy as np
import pytest

import mc2jax
from mc2jax.io.listings import write_alternatives, write_listing
from mc2jax.simplex.search import Start
from tests.released import interface
from tests.released.models import CHECKPOINTED, FARM, HALF, PINNED, SIZES, SWAPS

RELEASES = ("0.1.0", "0.2.0")
CHECKPOINTS = [
    (path.parent.name, path.name.removesuffix(".npz.checkpoint"))
    for path in sorted(PINNED.glob("*/*.checkpoint"))
]
# The chains are now left to the device, and on a CPU they are still 64. A bar is now shown by
# default, but only to a person.
NEW_DEFAULTS = (("chains", "64", "None"), ("progress", "False", "None"))
QUICK = ("linear", "listed", "sparse_uniform")
BEST = {"=wheat": 21.875, "barley, é": 53.125}
LEVEL = 0.99 * 6315.625

each_release = pytest.mark.parametrize("release", RELEASES)
from_0_2 = pytest.mark.parametrize("release", RELEASES[1:])


def released(release, part):
    return json.loads((PINNED / release / "interface.json").read_text("utf-8"))[part]


def unpickled(release):
    return pickle.loads((PINNED / release / "objects.pickle").read_bytes())


def accepts_the_same_calls(old, new):
    """Old parameters keep their name, place and default, and new ones are optional."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            return False
        if (
            default not in (None, now[name][2])
            and (name, default, now[name][2]) not in NEW_DEFAULTS
        ):
            return False
        if kind != "KEYWORD_ONLY" and now[name][1] != kind:
            return False
        if kind.startswith("POSITIONAL") and now[name][0] != place:
            return False
    added = set(now) - {name for name, _, _ in old}
    return all(now[name][2] is not None or now[name][1].startswith("VAR") for name in added)


@each_release
def test_every_name_and_signature_holds(release):
    current, names = interface.python_names(), released(release, "python")
    assert set(names) <= set(current)
    for name, old in names.items():
        assert old is None or accepts_the_same_calls(old, current[name]), name


@pytest.mark.parametrize(
    "changed", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_broken_signature_is_noticed(changed):
    assert not accepts_the_same_calls(*map(interface.parameters, (lambda a, b=1: 0, changed)))


@each_release
def test_every_command_and_option_holds(release):
    current = interface.command_options()
    for command, options in released(release, "commands").items():
        for flag, choices in options.items():
            assert set(choices) <= set(current[command][flag])


@pytest.mark.parametrize(
    "command",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name == "alternatives"))
        for name in released(RELEASES[-1], "json")
        if " " not in name
    ],
)
def test_every_json_key_holds(command, tmp_path):
    current = interface.json_keys(command, tmp_path)
    for release in RELEASES:
        for name, keys in released(release, "json").items():
            if name.split()[0] == command:
                assert set(keys) <= set(current[name]), (release, name)


@from_0_2
def test_every_field_of_scipys_results_holds(release):
    current = interface.scipy_keys()
    for name, keys in released(release, "scipy").items():
        assert set(keys) <= set(current[name])


@each_release
@pytest.mark.parametrize("suffix", ["sol", "json", "csv"])
def test_solutions_open(release, suffix):
    assert mc2jax.read_solution(PINNED / release / f"solution.{suffix}") == pytest.approx(BEST)


@each_release
def test_draws_open_and_are_written_as_they_were(release, tmp_path):
    samples = mc2jax.read_draws(PINNED / release / "draws.npz")
    assert (samples.draws.shape, samples.names) == ((4, 10, 2), FARM.names)
    assert samples.level == pytest.approx(LEVEL)
    mc2jax.write_draws(samples, tmp_path / "draws.csv")
    written, stored = (folder / "draws.csv" for folder in (tmp_path, PINNED / release))
    assert written.read_text("utf-8") == stored.read_text("utf-8")


@from_0_2
@pytest.mark.parametrize(
    ("name", "write"), [("solutions", write_listing), ("alternatives", write_alternatives)]
)
def test_lists_are_written_as_they_were(release, name, write, tmp_path):
    found, stored = unpickled(release)[name], PINNED / release / name
    for suffix in (".csv", ".npz"):
        write(found, tmp_path / f"now{suffix}")
    written = (tmp_path / "now.csv").read_text("utf-8")
    assert written == stored.with_suffix(".csv").read_text("utf-8")
    with np.load(tmp_path / "now.npz") as now, np.load(stored.with_suffix(".npz")) as then:
        for key in set(then) - {"format_version"}:
            np.testing.assert_array_equal(now[key], then[key], err_msg=key)


@each_release
def test_pickled_models_and_results_open(release):
    objects = unpickled(release)
    assert objects["result"].values == pytest.approx(BEST)
    assert mc2jax.solve(objects["problem"]).values == pytest.approx(BEST)
    assert "4 chains of 10" in repr(objects["samples"]) and "optimal" in repr(objects["pool"])


def test_the_start_in_a_pickled_solution_of_0_2_opens():
    kind = pickle.loads(b"cmc2jax.drivers.program_search\nStart\n.")
    assert kind is Start


def test_the_types_that_0_1_pickled_open():
    objects = unpickled("0.1.0")
    assert mc2jax.solve(objects["two_stage"]).values == pytest.approx({"order": 20})
    assert objects["count"].interval()[0] < 3 < objects["count"].interval()[1]
    assert isinstance(objects["estimates"], mc2jax.Estimates)


@from_0_2
def test_the_types_that_0_2_added_open(release):
    objects = unpickled(release)
    solutions, ranges, plans = (objects[name] for name in ("solutions", "ranges", "alternatives"))
    assert solutions.complete and solutions["x1"].tolist() == [1, 1, 1, 0, 0, 0]
    assert ranges.proved and ranges.level == pytest.approx(LEVEL)
    assert ranges["=wheat"] == pytest.approx(mc2jax.ranges(FARM, level=LEVEL)["=wheat"])
    assert plans["=wheat"].max() == pytest.approx(ranges["=wheat"][1])
    assert plans.coverage == pytest.approx([1, 1])
    batch, ladder = objects["batch"], objects["ladder"]
    assert batch.status.tolist() == ["optimal", "optimal", "no_solution"]
    assert batch[0].values == pytest.approx(BEST) and "NaN" in batch[2].message
    means = [FARM.objective(rung.draws).mean() for rung in ladder]
    assert ladder.sensitivity.mean_objective == pytest.approx(means)
    for name, heading in [
        ("solutions", "complete"),
        ("ranges", "greatest"),
        ("alternatives", "covered"),
        ("batch", "items"),
        ("ladder", "log Z"),
    ]:
        assert heading in repr(objects[name]) and heading in objects[name]._repr_html_()
    assert mc2jax.solve(objects["multi_stage"]).objective == pytest.approx(15)


@from_0_2
@pytest.mark.parametrize(
    ("name", "problem", "cost", "kappa", "best"),
    [
        ("prepared", FARM, [1.0, 0.0], 30.0, [400 / 11, 0]),
        ("prepared_integer", SWAPS, [-1.0, 2, -1, 2], 5.0, [1, 0, 1, 0]),
    ],
)
@pytest.mark.slow
def test_a_pickled_prepared_model_runs(release, name, problem, cost, kappa, best):
    @jax.jit
    def draws(model):
        key, kernel = jax.random.key(0), model.kernel(cost)
        chains = mc2jax.drivers.run_chains(key, kernel, model.starts(8), kappa, 100)
        return model.restore(chains.position[:, 50:])

    x = np.asarray(draws(unpickled(release)[name]), float).reshape(-1, problem.num_variables)
    assert problem.max_violation(x) < 1e-4
    np.testing.assert_allclose(np.median(x, axis=0), best, atol=0.3)


def test_every_sampler_of_0_2_is_in_a_checkpoint():
    stored = set()
    for path in PINNED.glob("0.2.0/*.checkpoint/state.npz"):
        with np.load(path) as archive:
            stored.update(re.findall(r'"type": "(\w+)"', archive["about"].item()))
    kernels = {"LinearGibbs", "GaussianGibbs", "LevelSet", "Billiard", "MixedGibbs", "LaneSweep"}
    assert kernels | {"SofteningLadder", "Energy", "PatternSampler", "CompletionChains"} <= stored


@pytest.mark.parametrize(
    ("writer", "name"),
    [
        pytest.param(*pair, marks=[pytest.mark.slow] * (pair[1] not in QUICK))
        for pair in CHECKPOINTS
    ],
)
@pytest.mark.filterwarnings("ignore::mc2jax.MixingWarning")
@pytest.mark.filterwarnings("ignore:The (cap holds|draws leave out):mc2jax.ModelWarning")
def test_half_finished_checkpoints_resume(writer, name, tmp_path):
    problem, law = CHECKPOINTED[name]
    shutil.copytree(PINNED / writer / f"{name}.npz.checkpoint", tmp_path / "draws.npz.checkpoint")
    samples = mc2jax.sample(problem, **SIZES | law, output=tmp_path / "draws.npz", resume=True)
    with np.load(PINNED / writer / "unbroken.npz") as archive:
        unbroken = archive[name]
    assert samples.draws.shape == (len(unbroken), 2 * HALF, problem.num_variables)
    np.testing.assert_array_equal(samples.draws[:, :HALF], unbroken[:, :HALF])
    rounding = 1e-3 if law.get("precision") == "float32" else 1e-8
    np.testing.assert_allclose(samples.draws[:, HALF], unbroken[:, HALF], atol=rounding)
    np.testing.assert_array_equal(mc2jax.read_draws(tmp_path / "draws.npz").draws, samples.draws)
