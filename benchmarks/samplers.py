"""The other samplers. Each function runs one chain per walk, and saves its draws in a folder."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Record
from benchmarks.models import load
from mc2jax.presolve.reduction import Reduction, reduce
from mc2jax.presolve.redundancy import without_redundant_rows

# From a number of draws to that many more of them.
Walk = Callable[[int], np.ndarray]
_MOST_SAVED = 20_000_000


def _run(
    walks: dict[str, Walk], restore: Callable[..., Any], core: int, folder: str, seconds: float
) -> Record:
    """Warm each walk up for a fifth of `seconds`, and then time it for about that long."""
    spent = {}
    for name, walk in walks.items():
        count, started, taken = 1, time.monotonic(), 0
        while time.monotonic() - started < seconds / 5:
            width = len(restore(walk(count)[-1:])[0])
            taken, count = taken + count, 1 + int(1.3 * count)
        count = int(np.clip(taken * seconds / (time.monotonic() - started), 8, None))
        started = time.monotonic()
        draws = walk(min(count, _MOST_SAVED // width))
        spent[name] = (time.monotonic() - started) / len(draws)
        np.save(Path(folder, f"{name}.{core}.npy"), restore(draws))
    return {"seconds per draw": spent}


def _inequalities(name: str, data: str) -> tuple[Reduction, np.ndarray, np.ndarray]:
    """The set after our presolve, as `rows @ z <= limits`, with 0 well inside it."""
    reduction = without_redundant_rows(reduce(load(name, Path(data)).without_objective()))
    normals = np.vstack([np.eye(reduction.dimension), reduction.matrix])
    rows, limits = np.vstack([normals, -normals]), np.append(reduction.upper, -reduction.lower)
    return reduction, rows[np.isfinite(limits)], limits[np.isfinite(limits)]


def _rounded(name: str, data: str) -> tuple[Reduction, Any]:
    """hopsy's rounding makes the unit ball the largest ellipsoid inside the set."""
    import hopsy

    reduction, rows, limits = _inequalities(name, data)
    return reduction, hopsy.round(hopsy.Problem(rows, limits), simplify=False)


def _hopsy_walk(chain: Any, seed: int, thinning: int) -> Walk:
    import hopsy

    generator = hopsy.RandomNumberGenerator(seed)
    return lambda count: hopsy.sample(chain, generator, count, thinning)[1][0]


def hopsy_uniform(core: int, name: str, data: str, folder: str, seconds: float) -> Record:
    reduction, problem = _rounded(name, data)
    return _run(_hopsy_walks(problem, core), reduction.restore, core, folder, seconds)


def hopsy_whitened(core: int, name: str, data: str, folder: str, seconds: float) -> Record:
    """Where hopsy's own rounding fails, it gets the mean and covariance of our draws instead."""
    import hopsy

    reduction, rows, limits = _inequalities(name, data)
    draws = np.load(Path(folder, "mc2jax.0.npy")).reshape(-1, len(reduction.origin))
    z = np.linalg.lstsq(reduction.lift.toarray(), (draws - reduction.origin).T)[0]
    mean, root = z.mean(axis=1), np.linalg.cholesky(np.cov(z))
    walks = _hopsy_walks(hopsy.Problem(rows @ root, limits - rows @ mean), core)
    return _run(walks, lambda u: reduction.restore(mean + u @ root.T), core, folder, seconds)


def _hopsy_walks(problem: Any, core: int) -> dict[str, Walk]:
    import hopsy

    size, walks = problem.A.shape[1], {}
    chain = hopsy.MarkovChain(problem, hopsy.UniformCoordinateHitAndRunProposal, np.zeros(size))
    walks["coordinate hit-and-run"] = _hopsy_walk(chain, core, size * max(4, size // 12))
    for factor in (0.4, 1, 2.5):
        chain = hopsy.MarkovChain(problem, hopsy.BilliardWalkProposal, np.zeros(size))
        chain.proposal.stepsize = factor * size**0.5
        walks[f"billiard, step {factor}√d"] = _hopsy_walk(chain, core, 2)
    return walks


def polytopewalk(core: int, name: str, data: str, folder: str, seconds: float) -> Record:
    from polytopewalk import dense

    reduction, problem = _rounded(name, data)
    size, rng = reduction.dimension, np.random.default_rng(core)

    def continued(walker: Any) -> Walk:
        last = np.zeros(size)

        def walk(count: int) -> np.ndarray:
            nonlocal last
            settings = {"thin": size // 4, "seed": int(rng.integers(2**31))}
            draws = walker.generateCompleteWalk(
                count * (size // 4), last, problem.A, problem.b, **settings
            )
            last = draws[-1]
            return draws

        return walk

    def restore(draws: np.ndarray) -> np.ndarray:
        return reduction.restore(draws @ problem.transformation.T + problem.shift)

    walkers = {"Dikin": dense.DikinWalk(1.0), "ball": dense.BallWalk(1.0)}
    walkers["hit-and-run"] = dense.HitAndRun()
    walks = {walk: continued(walker) for walk, walker in walkers.items()}
    return _run(walks, restore, core, folder, seconds)


def optgp(core: int, name: str, data: str, folder: str, seconds: float) -> Record:
    """It needs a metabolic model, so of our presolve it gets only the blocked reactions removed."""
    import cobra

    problem = load(name, Path(data))
    reduction = reduce(problem.without_objective())
    moving = np.flatnonzero(abs(reduction.lift).sum(axis=1) + np.abs(reduction.origin) > 1e-12)
    metabolites = [cobra.Metabolite(f"m{i}") for i in range(problem.num_rows)]
    model, reactions = cobra.Model(), []
    for j, column in zip(moving, problem.matrix[:, moving].toarray().T, strict=True):
        reactions.append(cobra.Reaction(f"r{j}", "", "", problem.lower[j], problem.upper[j]))
        reactions[-1].add_metabolites({metabolites[i]: column[i] for i in np.flatnonzero(column)})
    model.add_reactions(reactions)
    sampler = cobra.sampling.OptGPSampler(model, thinning=100, processes=1, seed=1 + core)

    def restore(fluxes: np.ndarray) -> np.ndarray:
        x = np.zeros((len(fluxes), problem.num_variables))
        x[:, moving] = fluxes
        return x

    walks = {"OptGP": lambda count: sampler.sample(count).to_numpy()}
    return _run(walks, restore, core, folder, seconds)


def _normal(name: str, data: str) -> tuple[Reduction, np.ndarray, np.ndarray, Any, Any]:
    """The inequalities, with the mean and covariance of exp(-f) in their coordinates."""
    problem, (reduction, rows, limits) = load(name, Path(data)), _inequalities(name, data)
    lift = reduction.lift.toarray()
    covariance = np.linalg.inv(lift.T @ problem.hessian @ lift)
    mean = -covariance @ lift.T @ problem.gradient(reduction.origin)
    return reduction, rows, limits, mean, (covariance + covariance.T) / 2


def hopsy_normal(core: int, name: str, data: str, folder: str, seconds: float) -> Record:
    import hopsy

    reduction, rows, limits, mean, covariance = _normal(name, data)
    problem = hopsy.Problem(rows, limits, hopsy.Gaussian(mean, covariance))
    chain = hopsy.MarkovChain(problem, hopsy.TruncatedGaussianProposal, np.zeros(len(mean)))
    return _run({"Gibbs": _hopsy_walk(chain, core, 1)}, reduction.restore, core, folder, seconds)


def tmg_hmc(core: int, name: str, data: str, folder: str, seconds: float) -> Record:
    from tmg_hmc import TMGSampler

    reduction, rows, limits, mean, covariance = _normal(name, data)
    np.random.seed(core)
    sampler = TMGSampler(mean[:, None], covariance)
    for row, limit in zip(rows, limits, strict=True):
        sampler.add_constraint(f=-row[:, None], c=limit, sparse=False)
    sampler.sample(np.zeros((len(mean), 1)), 1, burn_in=0)
    walks = {"exact HMC": lambda count: sampler.sample(n_samples=count, burn_in=0, cont=True)}
    return _run(walks, reduction.restore, core, folder, seconds)
