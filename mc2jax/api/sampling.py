"""One call from a model, or a truncated normal, to draws."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from mc2jax.api.arguments import one_call, require_problem, warn_unused
from mc2jax.arrays import scipy_problem
from mc2jax.errors import InputError, MixingWarning, require_positive
from mc2jax.io.checkpoints import Checkpoint
from mc2jax.io.files import PathLike
from mc2jax.presolve.reduction import require_dense_size
from mc2jax.presolve.squares import normal_as_energy
from mc2jax.problem import Floats, Problem, as_vector
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.samples import Samples
from mc2jax.sampling.collecting import Request, draw
from mc2jax.sampling.continuous import continuous_sampler
from mc2jax.sampling.frozen import FrozenSampler
from mc2jax.sampling.integer import integer_sampler
from mc2jax.sampling.targets import Target


@one_call
def sample(
    problem: Problem,
    kappa: float | Sequence[float] = 0.0,
    draws: int = 1000,
    chains: int = 64,
    seed: int = 0,
    *,
    within: float | None = None,
    margin: float | None = None,
    target_ess: float | None = None,
    thinning: int | None = None,
    overrelaxation: float | None = None,
    output: PathLike | None = None,
    resume: bool = False,
    time_limit: float | None = None,
    device: str | None = None,
    precision: str = "float64",
    progress: bool = False,
) -> Any:
    """Draw from a model's feasible set: uniformly, from exp(-κ f), or near the optimum.

    Args:
        problem: From `read` or `Problem`.
        kappa: 0 is uniform. Larger values favour better objectives, in either sense. A sequence
            gives a list of `Samples`, one per value.
        draws: Draws per chain.
        chains: How many chains.
        seed: The random seed.
        within: Draw uniformly from all solutions within this fraction of the optimum.
        margin: The same with an absolute margin. Given both, the wider one counts.
        target_ess: In place of `draws`, go on until every variable has this bulk and tail ESS and
            R-hat is at most 1.01.
        thinning: Sweeps per draw. By default warm-up chooses.
        overrelaxation: The spread, in (0, 2], where 2 is none. By default warm-up chooses it, and
            may take reflecting flights in place of sweeps.
        output: An `.npz` or `.csv` that the draws stream to, with a checkpoint beside it. For a
            ladder, `draws.npz` becomes `draws.kappa-10.npz` and so on.
        resume: Go on from that checkpoint, if there is one.
        time_limit: Seconds, for each κ. At the limit, or on Ctrl-C, the draws so far are returned.
        device, precision, progress: As for `solve`.

    Returns:
        `Samples`. A `MixingWarning` says if they should not be trusted.

    Raises:
        InputError: The law is improper. The message names the unbounded direction.
        NoDrawsError: The model is infeasible, or a limit came before the first draw.

    Example:
        >>> triangle = Problem([1, 1], [[1, 1]], row_upper=1)
        >>> sample(triangle).mean.round(2)
        array([0.33, 0.33])
    """
    require_problem(problem)
    request = Request(draws, chains, thinning, target_ess)
    settings: dict[str, Any] = {"within": within, "margin": margin}
    settings |= {"overrelaxation": overrelaxation} | request._asdict()
    settings |= {"output": output, "resume": resume, "time_limit": time_limit}
    settings |= {"device": device, "precision": precision, "progress": progress}
    return _sample(problem, None, kappa, seed=seed, **settings)


def _sample(
    problem: Problem,
    centred: tuple[Problem, Floats] | None,
    kappa: Any,
    draws: int = 1000,
    chains: int = 64,
    seed: int = 0,
    *,
    within: float | None = None,
    margin: float | None = None,
    target_ess: float | None = None,
    thinning: int | None = None,
    overrelaxation: float | None = None,
    output: Any = None,
    resume: Any = False,
    time_limit: float | None = None,
    device: Any = None,
    precision: Any = "float64",
    progress: Any = False,
) -> Any:
    """`centred` is the same model in x less a shift, and that shift, if the caller has them."""
    ladder = as_vector("kappa", kappa, finite=True).tolist()
    for name, value in (("kappa", min(ladder, default=-1)), ("within", within), ("margin", margin)):
        require_positive(name, value, or_zero=True)
    require_positive("overrelaxation", overrelaxation)
    if (overrelaxation or 0) > 2:
        raise InputError(f"overrelaxation must be in (0, 2], not {overrelaxation}")
    if any(ladder) and (within is not None or margin is not None):
        raise InputError("give kappa, or within and margin, but not both")
    if resume and output is None:
        raise InputError("resume needs the output file of the run to go on with")
    if problem.integrality.any():
        warn_unused(
            "a model with integers",
            overrelaxation=overrelaxation is not None,
            precision=precision != "float64",
        )
    else:
        require_dense_size(problem)
    request = Request(draws, chains, thinning, target_ess)
    request.check(problem.num_variables, streaming=output is not None)

    def new_run() -> RunContext:
        return start_run(seed, time_limit, device=device, precision=precision, progress=progress)

    def one(target: Target, path: Path | None, run: RunContext) -> tuple[Samples, bool]:
        settings = target._asdict() | request._asdict()
        settings |= {"seed": seed, "overrelaxation": overrelaxation, "precision": precision}
        settings = {name: np.asarray(value).item() for name, value in settings.items()}
        writes = jax.process_index() == 0
        store = Checkpoint(path, problem, settings, resume=resume, writes=writes) if path else None

        def make_sampler() -> FrozenSampler:
            if problem.integrality.any():
                return integer_sampler(problem, target, run, chains)
            model, shift = centred or (problem, 0.0)
            sampler = continuous_sampler(model, target, run, chains, overrelaxation)
            return sampler._replace(lift=sampler.lift._replace(origin=sampler.lift.origin + shift))

        return draw(problem, target.kappa, make_sampler, request, run, store)

    path = None if output is None else Path(output)
    if np.ndim(kappa) == 0:
        return one(Target(ladder[0], within, margin), path, new_run())[0]
    rungs: list[Samples] = []
    for value in ladder:
        samples, interrupted = one(
            Target(value, within, margin), path and rung_path(path, value), new_run()
        )
        rungs.append(samples)
        if interrupted:
            warnings.warn(f"Interrupted after {len(rungs)} of the κ values.", MixingWarning, 4)
            break
    return rungs


def rung_path(output: Path, kappa: float) -> Path:
    return output.with_name(f"{output.stem}.kappa-{kappa:.12g}{output.suffix}")


@one_call
def sample_truncated_normal(
    mean: ArrayLike,
    covariance: Any = None,
    *,
    precision: Any = None,
    A_ub: Any = None,
    b_ub: ArrayLike | None = None,
    A_eq: Any = None,
    b_eq: ArrayLike | None = None,
    bounds: Any = (None, None),
    names: Sequence[str] | None = None,
    dtype: str = "float64",
    **settings: Any,
) -> Samples:
    """Draw from N(mean, covariance) given `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and `bounds`.

    Args:
        mean: Shape (n,). It may lie far outside the set.
        covariance, precision: One of them, shape (n, n), positive semidefinite. A singular
            covariance confines the draws to its range.
        A_ub, b_ub, A_eq, b_eq, bounds: As for `linprog`, but unbounded by default.
        names: The variables' names.
        dtype: What `sample` calls `precision`.
        settings: For `sample`: `draws`, `chains`, `seed` and the like.

    Example:
        >>> half_normal = sample_truncated_normal([0.0], [[1.0]], bounds=(0, None))
        >>> half_normal.mean.round(1)
        array([0.8])
    """
    centre = as_vector("mean", mean, finite=True)
    hessian, fixed = normal_as_energy(len(centre), covariance, precision)
    problem = scipy_problem(
        -hessian @ centre, A_ub, b_ub, A_eq, b_eq, bounds, hessian=hessian, names=names
    )
    problem = problem.with_rows(fixed, fixed @ centre, fixed @ centre)
    # A large mean would lose its digits in `hessian @ centre`, so the chains work from near it.
    shift = np.clip(centre, problem.lower, problem.upper)
    moved = problem.matrix @ shift
    limits = np.array([problem.row_lower - moved, problem.row_upper - moved])
    limits[:, len(moved) - len(fixed) :] = fixed @ (centre - shift)
    centred = problem.replace(
        cost=hessian @ (shift - centre),
        row_lower=limits[0],
        row_upper=limits[1],
        lower=problem.lower - shift,
        upper=problem.upper - shift,
    )
    return _sample(problem, (centred, shift), 1.0, precision=dtype, **settings)
