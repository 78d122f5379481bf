"""Parallel tempering on an LP, a MIP and a function with many modes, beside hopsy and BlackJAX."""

import itertools
import math
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import mc2jax
from benchmarks.bodies import ROUNDINGS, Body
from benchmarks.harness import CORES, Record, Rows, Settings, job, label, on_every_core, short
from benchmarks.models import load
from mc2jax.diagnostics import diagnose

_LP, _MIP, _WELLS = "lp/adlittle.mps.gz", "mip/p0033.mps.gz", "wells"
_WELLS_DIMENSION, _WELLS_LIMIT, _WELLS_TILT = 6, 2.0, 0.01
_COLDEST = {_LP: 0.1, _MIP: 0.03, _WELLS: 50.0}
_DRAWS_FOR_PEERS = 4000


class _Run(NamedTuple):
    """A call of `parallel_tempering`."""

    title: str
    ladder: list[float]
    chains: int
    draws: int
    num_rungs: str | None = None


# hopsy gets the ladder of a case's last run.
_RUNS = {
    _LP: [
        _Run("12 given rungs", np.geomspace(1e-3, _COLDEST[_LP], 12).tolist(), 32, 4000),
        _Run("auto", [1e-3, _COLDEST[_LP]], 32, 4000, "auto"),
    ],
    _MIP: [_Run("6 given rungs", np.linspace(0, _COLDEST[_MIP], 6).tolist(), 8, 1000)],
    _WELLS: [_Run("auto", [0, _COLDEST[_WELLS]], 16, 2000, "auto")],
}


def _well(x: Any) -> Any:
    """Two minima, near -1 and 1. The function is the sum of this over its variables."""
    return (x * x - 1) ** 2 + _WELLS_TILT * x


def _wells_energy(x: Any) -> Any:
    return _well(x).sum()


def _exact_well() -> tuple[float, float]:
    """The chance that a variable is positive at the coldest rung, and its variance."""
    edges = np.linspace(-_WELLS_LIMIT, _WELLS_LIMIT, 100_001)
    x = (edges[1:] + edges[:-1]) / 2
    weights = np.exp(-_COLDEST[_WELLS] * _well(x))
    weights /= weights.sum()
    return weights[x > 0].sum(), weights @ (x - weights @ x) ** 2


def _mode_error(points: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The total variation between the points' shares of the modes and the exact ones."""
    positive, _ = _exact_well()
    signs = np.array(list(itertools.product([False, True], repeat=_WELLS_DIMENSION)))
    exact = np.where(signs, positive, 1 - positive).prod(axis=1)
    modes = (points > 0) @ 2 ** np.arange(_WELLS_DIMENSION)[::-1]
    shares = np.bincount(modes, weights, len(exact))
    return np.abs(shares / shares.sum() - exact).sum() / 2


def _score(name: str, draws: np.ndarray, folder: str) -> Record:
    """The least ESS and the error, of draws of shape (chains, draws, variables)."""
    points = draws.reshape(-1, draws.shape[-1])
    if name == _WELLS:
        error = _mode_error(points)
    else:
        mean, unit = np.load(Path(folder, "reference.npy"))
        error = (np.abs(points.mean(axis=0) - mean) / unit).max()
    found = diagnose(draws)
    return {"ESS": np.nanmin([found.ess_bulk, found.ess_tail]), "error": error}


def _timed_apart_from_compiling(call: Callable[[], Any]) -> tuple[Any, Record]:
    """A call's result, with its seconds in all and without JAX's tracing and compiling."""
    import jax

    spans = []

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    started = time.time()
    result = jax.block_until_ready(call())
    whole, compiling, reached = time.time() - started, 0.0, started
    for start, end in sorted(spans):  # some lie inside others
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return result, {"first call": whole, "seconds": whole - compiling}


def _save_for_hopsy(polytope: Any, restore: Callable, positions: np.ndarray, folder: str) -> None:
    import jax

    size = polytope.dimension
    normals = np.vstack([np.eye(size), polytope.matrix])
    rows, limits = np.vstack([normals, -normals]), np.append(polytope.upper, -polytope.lower)
    finite = np.isfinite(limits)
    draws = positions.reshape(-1, size)
    draws = draws[:: math.ceil(len(draws) / _DRAWS_FOR_PEERS)]
    lift = np.asarray(jax.jacfwd(restore)(draws[0]))
    origin = np.asarray(restore(draws[0])) - lift @ draws[0]
    none = np.zeros(0)
    Body(rows[finite], limits[finite], origin, lift, none, draws, none, none).save(folder)


def save_reference(data: str, folder: str) -> Record:
    """The LP's means and standard deviations at the coldest rung, with no tempering."""
    draws = mc2jax.sample(load(_LP, Path(data)), _COLDEST[_LP], 2000).draws
    deviations = draws.std(axis=(0, 1))
    units = np.where(deviations > 1e-9, deviations, 1)
    np.save(Path(folder, "reference.npy"), [draws.mean(axis=(0, 1)), units])
    return {}


def time_ours(name: str, fields: list[Any], data: str, folder: str) -> Record:
    import jax

    jax.config.update("jax_enable_x64", True)
    from mc2jax import drivers, geometry, kernels

    run, key = _Run(*fields), jax.random.key(0)
    if name == _WELLS:
        polytope = geometry.Polytope.box(np.full(_WELLS_DIMENSION, -_WELLS_LIMIT), _WELLS_LIMIT)
        kernel, restore = kernels.neal_slice(polytope, _wells_energy), jax.numpy.asarray
        starts = np.ones((run.chains, _WELLS_DIMENSION))  # the lightest mode
    else:
        model = mc2jax.prepare(load(name, Path(data)))
        kernel, starts, restore = model.kernel(), model.starts(run.chains), model.restore
    if name == _LP:
        polytope, kernel = kernel.polytope, kernels.sparse_gibbs(kernel)
    if name == _MIP:
        exact = model.mean(key, _COLDEST[name])  # `prepare` has listed every solution
        np.save(Path(folder, "reference.npy"), [exact, np.ones_like(exact)])
    result, times = _timed_apart_from_compiling(
        lambda: drivers.parallel_tempering(
            key, kernel, starts, run.ladder, run.draws, num_rungs=run.num_rungs
        )
    )
    result = jax.device_get(result)
    if name != _MIP:
        _save_for_hopsy(polytope, restore, result.draws.position, folder)
    swaps = {"swap rates": result.swap_rates.tolist(), "trips": int(result.round_trips.sum())}
    found = {"ladder": result.ladder.tolist(), "settled": bool(result.settled)}
    return times | swaps | found | _score(name, np.asarray(restore(result.draws.position)), folder)


# hopsy's Gibbs proposal needs a normal law, and ignores the temperature.
_HOPSY_WALKS = {
    "Gaussian coordinate hit-and-run": "GaussianCoordinateHitAndRunProposal",
    "Gaussian hit-and-run": "GaussianHitAndRunProposal",
    "billiard": "BilliardWalkProposal",
}
_HOPSY_ROUNDINGS = {_LP: ["our slack basis", "our covariance"], _WELLS: ["our presolve's axes"]}
_HOPSY_STEPS = (0.1, 0.3, 1, 3, 10)
# For each number of steps between swaps, the draws of a run.
_HOPSY_RUNS = {_LP: {400: 150, 1600: 70}, _WELLS: {100: 800, 400: 500}}
# A rung's width goes as κ to minus this power.
_WIDTH_POWER = {_LP: 1, _WELLS: 0.5}


class _LinearLaw:
    def __init__(self, slopes: np.ndarray) -> None:
        self.slopes = slopes

    def log_density(self, position: np.ndarray) -> float:
        return self.slopes.dot(position)


class _WellsLaw:
    def log_density(self, position: np.ndarray) -> float:
        # On so few numbers, plain Python is faster than NumPy.
        return -_COLDEST[_WELLS] * sum(map(_well, position.tolist()))


class _WatchedRung:
    """Stands for a hopsy chain and notes the state that a swap brings, which hopsy does not."""

    def __init__(self, chain: Any) -> None:
        vars(self).update(chain=chain, received=math.nan)

    def __getattr__(self, name: str) -> Any:
        if "chain" not in vars(self) or name.startswith("__"):  # while it is pickled
            raise AttributeError(name)
        return time.time() if name == "clock" else getattr(self.chain, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "state":
            vars(self)["received"] = math.fsum(value)
        setattr(self.chain, name, value)


def _followed_swaps(states: np.ndarray, received: np.ndarray) -> Record:
    """The mean swap rate and the round trips, from arrays whose axes start (rungs, draws)."""
    rungs, length = received.shape
    has_been_hottest, is_returning = np.zeros(rungs, bool), np.zeros(rungs, bool)
    swaps = trips = 0
    for draw in range(1, length):
        holders = {math.fsum(state): rung for rung, state in enumerate(states[:, draw - 1])}
        source = np.array([holders.get(mark, rung) for rung, mark in enumerate(received[:, draw])])
        swaps += int((source[:-1] == np.arange(1, rungs)).sum())
        has_been_hottest, is_returning = has_been_hottest[source], is_returning[source]
        trips += int(is_returning[0])
        has_been_hottest[0], is_returning[0], is_returning[-1] = True, False, has_been_hottest[-1]
    # A pair is offered a swap at half of the draws.
    return {"swap rates": [2 * swaps / (length - 1) / (rungs - 1)], "trips": trips}


def _hopsy_chain(body: Body, law: Any, walk: str, step: float) -> Any:
    import hopsy

    problem = hopsy.Problem(body.rows, body.limits, law, starting_point=body.start(0))
    chain = hopsy.MarkovChain(problem, getattr(hopsy, _HOPSY_WALKS[walk]))
    chain.proposal.stepsize = step
    return chain


def _jump_rate(body: Body, law: Any, walk: str, step: float) -> float:
    """The coldest rung's squared jumps per second, over the variance, for the worst variable."""
    import hopsy

    chain, generator = _hopsy_chain(body, law, walk, step), hopsy.RandomNumberGenerator(0)
    started = time.process_time()
    draws = hopsy.sample(chain, generator, 400, max(body.dimension // 2, 20))[1][0]
    seconds = time.process_time() - started
    jumps = (np.diff(body.restore(draws), axis=0) ** 2).sum(axis=0)
    variances = body.restore(body.draws).var(axis=0)
    moving = variances > 1e-18
    return (jumps[moving] / variances[moving]).min() / seconds


def _hopsy_tempering(
    name: str, body: Body, first: Any, ladder: np.ndarray, interval: int, folder: str
) -> Record:
    """One ladder, with a process for each rung. The first fifth of the run is not charged."""
    import hopsy

    coldness, length = ladder / ladder[-1], _HOPSY_RUNS[name][interval]
    steps = first.proposal.stepsize / np.maximum(coldness, coldness[1] / 2) ** _WIDTH_POWER[name]
    generators = [hopsy.RandomNumberGenerator(1, rung) for rung in range(len(ladder))]
    with hopsy.create_py_parallel_tempering_ensembles(
        [first], coldness.tolist(), [hopsy.RandomNumberGenerator(0)], interval
    ) as rungs:
        for rung, step in zip(rungs, steps, strict=True):
            rung.proposal.stepsize = step
            rung.markov_chain = _WatchedRung(rung.markov_chain)
        fields = ["markov_chain.received", "markov_chain.clock"]
        notes, states = hopsy.sample(
            rungs, generators, length, interval, n_procs=len(rungs), record_meta=fields
        )
    received, clock = (np.asarray(notes[field]) for field in fields)
    skipped = length // 5
    return (
        {"seconds": clock[-1, -1] - clock[-1, skipped - 1], "interval": interval}
        | _followed_swaps(states[:, skipped:], received[:, skipped:])
        | _score(name, body.restore(states[-1:, skipped:]), folder)
    )


def time_hopsy(name: str, ladder: list[float], data: str, folder: str) -> Record:
    """Choose the walk on the coldest rung alone, and keep the best run of the whole ladder."""
    import hopsy

    # It would otherwise spawn its processes, and each would spend seconds on imports.
    hopsy.misc._c.multiprocessing_context = multiprocessing.get_context("fork")
    laws = {}
    for rounding in _HOPSY_ROUNDINGS[name]:
        body, law = ROUNDINGS[rounding](Body.load(folder)), _WellsLaw()
        if name == _LP:
            law = _LinearLaw(-ladder[-1] * load(name, Path(data)).cost @ body.lift)
        laws[rounding] = body, law
    rounding, walk, step = max(
        itertools.product(laws, _HOPSY_WALKS, _HOPSY_STEPS),
        key=lambda setup: _jump_rate(*laws[setup[0]], *setup[1:]),
    )
    body, law = laws[rounding]
    first = _hopsy_chain(body, law, walk, step)
    runs = [
        _hopsy_tempering(name, body, first, np.array(ladder), interval, folder)
        for interval in _HOPSY_RUNS[name]
    ]
    # hopsy leaves a manager running for each ladder, which would hold our output open.
    for manager in multiprocessing.active_children():
        manager.terminate()
    best = max(runs, key=lambda run: run["ESS"] / run["seconds"])
    return best | {"setup": f"{walk}, {best['interval']} steps a swap", "ladder": ladder}


_PARTICLES, _SMC_PILOT_RUNS, _SMC_RUNS = 250, 16, 60


class _SmcSetup(NamedTuple):
    """`step` is in widths of a well at the present κ. `moves` are made after each resampling."""

    by_coordinate: bool
    step: float
    moves: int
    target_ess: float


_SMC_SETUPS = [
    _SmcSetup(False, 1.0, 24, 0.8),
    _SmcSetup(True, 3.0, 24, 0.8),
    *(
        _SmcSetup(True, step, moves, target_ess)
        for step in (10.0, 40.0)
        for moves, target_ess in ((24, 0.5), (24, 0.8), (72, 0.5))
    ),
]


def _smc(key: Any, setup: _SmcSetup) -> tuple[Any, Any]:
    """BlackJAX's particles and weights, from uniform draws. The set-up may be traced."""
    import blackjax
    import jax
    import jax.numpy as jnp
    from blackjax.mcmc import random_walk

    kappa, metropolis = _COLDEST[_WELLS], random_walk.build_additive_step()

    def moves(key: Any, state: Any, log_density: Callable, scale: Any) -> tuple[Any, None]:
        def move(number: Any, state: Any) -> Any:
            is_its_turn = jnp.arange(_WELLS_DIMENSION) == number % _WELLS_DIMENSION

            def jump(key: Any, position: Any) -> Any:
                if setup.by_coordinate:
                    return scale * jax.random.normal(key) * is_its_turn
                return scale * jax.random.normal(key, position.shape)

            return metropolis(jax.random.fold_in(key, number), state, log_density, jump)[0]

        return jax.lax.fori_loop(0, setup.moves, move, state), None

    def stage(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        key, state = carry
        key, stage_key = jax.random.split(key)
        # A well's curvature is 8, and no step need be longer than the way between two wells.
        scale = jnp.minimum(setup.step / jnp.sqrt(8 * kappa * state.tempering_param), 2)
        sampler = blackjax.adaptive_tempered_smc(
            lambda x: jnp.where(jnp.abs(x).max() <= _WELLS_LIMIT, 0, -jnp.inf),
            lambda x: -kappa * _wells_energy(x),
            moves,
            random_walk.init,
            {"scale": scale[None]},
            blackjax.smc.resampling.systematic,
            setup.target_ess,
            num_mcmc_steps=1,
        )
        return key, sampler.step(stage_key, state)[0]

    key, start_key = jax.random.split(key)
    starts = _WELLS_LIMIT * jax.random.uniform(start_key, (_PARTICLES, _WELLS_DIMENSION), minval=-1)
    first = blackjax.smc.tempered.init(starts)
    _, last = jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, stage, (key, first))
    return last.particles, last.weights


def _smc_runs(setups: list[_SmcSetup], seeds: range) -> list[tuple[np.ndarray, np.ndarray, Record]]:
    """For each set-up, the particles and weights of a run for each seed, and the times."""
    import jax

    jax.config.update("jax_enable_x64", True)

    @jax.jit(static_argnums=1)
    def run(seed: int, *fields: Any) -> tuple[Any, Any]:
        return _smc(jax.random.key(seed), _SmcSetup(*fields))

    found = []
    for setup in setups:
        runs, times = _timed_apart_from_compiling(lambda s=setup: [run(n, *s) for n in seeds])
        found.append((*map(np.stack, zip(*runs, strict=True)), times))
    return found


def _ess_of_runs(particles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each variable, the independent draws that all runs are worth, by their means' spread."""
    means = np.einsum("rp,rpv->rv", weights, particles)
    return len(means) * _exact_well()[1] / means.var(axis=0, ddof=1)


def tune_smc() -> Record:
    """The variables are alike, so their harmonic mean ranks set-ups with less noise."""
    rates = [
        1 / (1 / _ess_of_runs(particles, weights)).mean() / times["seconds"]
        for particles, weights, times in _smc_runs(_SMC_SETUPS, range(-_SMC_PILOT_RUNS, 0))
    ]
    return {"setup": _SMC_SETUPS[np.argmax(rates)], "rates": rates}


def time_smc(core: int, fields: list[Any], folder: str) -> Record:
    seeds = range(core * _SMC_RUNS, (core + 1) * _SMC_RUNS)
    [(particles, weights, times)] = _smc_runs([_SmcSetup(*fields)], seeds)
    np.savez(Path(folder, f"smc.{core}.npz"), particles=particles, weights=weights)
    return times


def _blackjax(folder: str) -> tuple[str, Record]:
    setup = _SmcSetup(*job(tune_smc)["setup"])
    times = on_every_core(time_smc, setup, folder)
    saved = [dict(np.load(Path(folder, f"smc.{core}.npz"))) for core in range(CORES)]
    particles, weights = (np.concatenate([own[field] for own in saved]) for field in saved[0])
    found = {field: max(own[field] for own in times) for field in ("seconds", "first call")}
    found["ESS"] = _ess_of_runs(particles, weights).min()
    found["error"] = _mode_error(particles.reshape(-1, _WELLS_DIMENSION), weights.ravel())
    walk = "coordinate random walk" if setup.by_coordinate else "random walk"
    return f"BlackJAX: SMC, {walk}, {setup.moves} moves a stage", found


def _row(name: str, sampler: str, found: Record) -> Record:
    rates, trips, seconds = found.get("swap rates"), found.get("trips"), found["seconds"]
    ends = sorted({round(100 * end(rates)) for end in (min, max)}) if rates else []
    return {
        "case": label(name),
        "sampler": sampler,
        "rungs": len(found.get("ladder", ())) or None,
        "swap %": " to ".join(map(str, ends)),
        "round trips": trips,
        "trips/s": trips and short(trips / seconds, 2),
        "least ESS": short(found["ESS"]),
        "s": short(seconds, 2),
        "ESS/s": short(found["ESS"] / seconds),
        "error": short(found["error"], 2),
        "first call s": short(found.get("first call"), 2),
        "settled": {True: "yes", False: "no"}.get(found.get("settled")),
    }


def tempering(settings: Settings) -> Rows:
    """For each case, our rows and then one for each peer that applies."""
    for name in () if settings.quick else settings.chosen(_RUNS):
        with tempfile.TemporaryDirectory() as folder:
            if name == _LP:
                job(save_reference, settings.data, folder)
            for run in _RUNS[name]:
                ours = job(time_ours, name, run, settings.data, folder)
                yield _row(name, f"mc2jax: {run.title}", ours)
            if name in _HOPSY_RUNS:
                theirs = job(time_hopsy, name, ours["ladder"], settings.data, folder)
                yield _row(name, f"hopsy: {theirs['setup']}", theirs)
            if name == _WELLS:
                yield _row(name, *_blackjax(folder))
