import contextlib
import csv
import itertools
import shutil
from functools import partial

import numpy as np
import pytest

import mc2jax
from benchmarks.models import dense
from mc2jax import InputError, MixingWarning
from mc2jax.io import files
from mc2jax.runtime import policy
from mc2jax.sampling import checkpoints, collecting
from mc2jax.sampling.frozen import FrozenSampler
from tests.helpers import FARMER
from tests.released.models import CHECKPOINTED, SIZES, STORED

ROUND = dense(50, np.random.default_rng(0))
NAMED = FARMER.replace(names=["=A1", "<b>, é"])


def test_streamed_draws_equal_those_in_memory(tmp_path):
    samples = mc2jax.sample(NAMED, draws=1020, output=tmp_path / "draws.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["draws.npz"]
    loaded = mc2jax.read_draws(tmp_path / "draws.npz")
    np.testing.assert_array_equal(loaded.draws, samples.draws)
    assert (loaded.names, loaded.thinning) == (NAMED.names, samples.thinning)
    mc2jax.write_draws(samples, tmp_path / "draws.csv")
    header, *rows = csv.reader((tmp_path / "draws.csv").read_text("utf-8").splitlines())
    assert header == ["'=A1", "<b>, é"]
    np.testing.assert_array_equal(np.array(rows, float), samples.draws.reshape(-1, 2))


def test_memory_keeps_a_thinned_copy_of_a_long_stream(tmp_path, monkeypatch):
    monkeypatch.setattr(collecting, "_VALUES_WHEN_STREAMING", 1)
    samples = mc2jax.sample(FARMER, draws=3000, output=tmp_path / "draws.npz")
    assert samples.thinning == 4 * mc2jax.read_draws(tmp_path / "draws.npz").thinning
    np.testing.assert_array_equal(
        samples.draws, mc2jax.read_draws(tmp_path / "draws.npz").draws[:, ::4]
    )


@pytest.mark.parametrize(
    ("problem", "kernel"),
    [(FARMER, "SparseSweep"), pytest.param(ROUND, "Billiard", marks=pytest.mark.slow)],
)
def test_a_resumed_run_equals_an_unbroken_one(problem, kernel, tmp_path, monkeypatch, use_policy):
    append, output = checkpoints.Checkpoint.append, tmp_path / "draws.npz"
    if kernel == "Billiard":
        use_policy(sweep=policy.SweepCosts(straight_leg=0.25))

    def until_interrupted(self, *arguments):
        assert type(arguments[1].kernel).__name__ == kernel
        if self._count == 150:
            raise KeyboardInterrupt
        append(self, *arguments)

    with monkeypatch.context() as patch, pytest.warns(MixingWarning):
        patch.setattr(checkpoints.Checkpoint, "append", until_interrupted)
        mc2jax.sample(problem, output=output)
    assert mc2jax.read_draws(output).draws.shape[1] == 150
    with (tmp_path / "draws.npz.checkpoint" / "draws.bin").open("ab") as file:
        file.write(b"half a chunk")
    with pytest.raises(InputError, match="another model"):
        mc2jax.sample(problem.replace(upper=50), output=output, resume=True)
    with pytest.raises(InputError, match="seed 0, not 1"):
        mc2jax.sample(problem, seed=1, output=output, resume=True)
    mc2jax.sample(problem, output=output, resume=True)
    np.testing.assert_array_equal(mc2jax.read_draws(output).draws, mc2jax.sample(problem).draws)


@pytest.mark.parametrize("suffix", [".sol", ".json", ".csv"])
def test_solutions_read_back(suffix, tmp_path):
    result = mc2jax.solve(NAMED)
    mc2jax.write_solution(result, tmp_path / f"best{suffix}")
    assert mc2jax.read_solution(tmp_path / f"best{suffix}") == result.values


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), files.replacing(path, text=True) as file:
        file.write("new")
        raise KeyboardInterrupt
    assert [(entry.name, entry.read_text()) for entry in tmp_path.iterdir()] == [
        ("kept.txt", "old")
    ]


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "draws.npz", format_version=99)
    with pytest.raises(InputError, match="format version 99"):
        mc2jax.read_draws(tmp_path / "draws.npz")


def zero_the_draws(folder):
    (folder / "draws.bin").write_bytes(bytes((folder / "draws.bin").stat().st_size))


def spoil_an_index(folder, place):
    with np.load(folder / "state.npz") as archive:
        arrays = dict(archive)
    name = [name for name, a in arrays.items() if a.dtype.kind == "i" and a.ndim == 1][place]
    arrays[name][0] = 10**6
    np.savez(folder / "state.npz", **arrays)


def change_one_draw(folder):
    values = np.fromfile(folder / "draws.bin")
    values[6] /= 2
    values.tofile(folder / "draws.bin")


@pytest.mark.parametrize(
    ("damage", "version"),
    [
        *itertools.product(
            [zero_the_draws, partial(spoil_an_index, place=0), partial(spoil_an_index, place=-2)],
            [1, 2],
        ),
        (change_one_draw, 2),
    ],
)
@pytest.mark.filterwarnings("ignore::mc2jax.MixingWarning")
def test_a_damaged_checkpoint_is_refused(damage, version, tmp_path, monkeypatch):
    folder, (problem, law) = tmp_path / "draws.npz.checkpoint", CHECKPOINTED["linear"]
    call = partial(mc2jax.sample, problem, **law, **SIZES, output=tmp_path / "draws.npz")
    if version == 1:
        shutil.copytree(STORED / "linear.npz.checkpoint", folder)
    else:
        with interrupted_at(100, monkeypatch):
            call()
    damage(folder)
    with pytest.raises(InputError, match="is damaged"):
        call(resume=True)


@contextlib.contextmanager
def interrupted_at(count, monkeypatch):
    append = checkpoints.Checkpoint.append

    def until_interrupted(self, *arguments):
        if self._count == count:
            raise KeyboardInterrupt
        append(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Checkpoint, "append", until_interrupted)
        yield


@pytest.mark.filterwarnings("ignore::mc2jax.MixingWarning")
def test_resuming_keeps_the_stored_thinning_and_chunk_length(tmp_path, monkeypatch):
    call = partial(mc2jax.sample, FARMER, 0.01, **SIZES)
    unbroken = call()
    with interrupted_at(100, monkeypatch):
        call(output=tmp_path / "draws.npz")
    monkeypatch.setattr(FrozenSampler, "automatic_thinning", lambda *_: 77)
    monkeypatch.setattr(FrozenSampler, "chunk_for", lambda *_: 7)
    call(output=tmp_path / "draws.npz", resume=True)
    np.testing.assert_array_equal(mc2jax.read_draws(tmp_path / "draws.npz").draws, unbroken.draws)
