"""One call from a model, or a truncated normal, to draws."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypedDict, Unpack, overload

import jax
import numpy as np
from numpy.typing import ArrayLike

from mc2jax.errors import InputError, require_count, require_positive
from mc2jax.geometry.lift import Lift
from mc2jax.io.files import PathLike
from mc2jax.model.problem import Problem, as_vector
from mc2jax.model.scipy_arguments import scipy_problem
from mc2jax.presolve.squares import normal_as_energy
from mc2jax.results.ladder import Ladder, Sensitivity, Station, sensitivity
from mc2jax.results.samples import Samples
from mc2jax.runtime.arguments import Start, one_call, require_problem, warn_unused
from mc2jax.runtime.context import RunContext, start_run
from mc2jax.sampling.capping import capped_samplers
from mc2jax.sampling.checkpoints import Checkpoint, stored_chains
from mc2jax.sampling.collecting import MAX_VALUES_IN_MEMORY, Collector, Request, Sampler, collect
from mc2jax.sampling.continuous import continuous_sampler
from mc2jax.sampling.frozen import FrozenSampler, Remarks
from mc2jax.sampling.ladder import ladder_samplers
from mc2jax.sampling.room import advising_on_size, require_room_for_chains
from mc2jax.sampling.superchains import warmed_up
from mc2jax.sampling.targets import Target


class SampleSettings(TypedDict, total=False):
    """The keywords of `sample` that other one-call functions pass on."""

    draws: int
    chains: int | None
    seed: int
    target_ess: float | None
    thinning: int | None
    overrelaxation: float | None
    output: PathLike | None
    resume: bool
    time_limit: float | None
    device: str | None
    progress: bool | None


class _AllSettings(SampleSettings, total=False):
    within: float | None
    margin: float | None
    level: float | None
    cap: float | None
    over: str | None
    start: Start | None
    precision: str


@overload
def sample(
    problem: Problem, kappa: float = ..., *sizes: int, **settings: Unpack[_AllSettings]
) -> Samples: ...
@overload
def sample(
    problem: Problem,
    kappa: Sequence[float] | np.ndarray,
    *sizes: int,
    **settings: Unpack[_AllSettings],
) -> Ladder: ...
@one_call  # type: ignore[misc]
def sample(
    problem: Problem,
    kappa: float | Sequence[float] | np.ndarray = 0.0,
    draws: int = 1000,
    chains: int | None = None,
    seed: int = 0,
    *,
    within: float | None = None,
    margin: float | None = None,
    level: float | None = None,
    cap: float | None = None,
    over: str | None = None,
    start: Start | None = None,
    target_ess: float | None = None,
    thinning: int | None = None,
    overrelaxation: float | None = None,
    output: PathLike | None = None,
    resume: bool = False,
    time_limit: float | None = None,
    device: str | None = None,
    precision: str = "float64",
    progress: bool | None = None,
) -> Samples | Ladder:
    """Draw from a model's feasible set: uniformly, from exp(-κ f), or near the optimum.

    For a model with integers, the draws come from a complete list of its solutions if one can be
    made. Otherwise they come from chains, or from weighted leaves of a tree if chains do not mix.

    Draws say what is typical. Their quantiles are not the variables' ranges: for what is possible,
    see `ranges` and `alternatives`.

    Args:
        problem: From `read` or `Problem`.
        kappa: 0 is uniform. Larger values favour better objectives, in either sense. A sequence
            is a ladder, whose rungs are prepared once and run side by side.
        draws: Draws per chain.
        chains: How many chains. By default 64, and on an accelerator up to 2,048. A large
            continuous model has 16: for a `target_ess` of at most 2,400 from 500 variables, and
            otherwise from about 2,100 near the optimum, or 8,400 elsewhere.
        seed: Without a time limit, the same seed gives the same draws.
        within: Draw uniformly from all solutions within this fraction of the optimum. HiGHS finds
            that, and `Samples.level_source` says who proved it.
        margin: The same with an absolute margin. Given both, the wider one counts.
        level: In place of those, the worst objective value to allow. For a linear model without
            integers, no optimum is then looked for.
        cap: Hold to ±cap the variables that are unbounded under the law, which would otherwise be
            improper. `Samples.capped` names those whose draws depend on it.
        over: For a mixed model. By default a pattern of the integers weighs as much as the volume
            that it leaves the continuous variables, so a switch that is off is never drawn. With
            "integers" all patterns weigh alike, or by exp(-κ f) at their best completions, and
            the continuous part is then drawn given the pattern.
        start: A known solution, as `solve` takes it. Any search for the optimum begins there.
        target_ess: In place of `draws`, go on until every variable has this bulk and tail ESS and
            R-hat is at most 1.01. With many chains or a large model that is nested R-hat, which
            short chains can pass.
        thinning: Sweeps per draw. By default warm-up chooses.
        overrelaxation: The spread, in (0, 2], where 2 is none. By default warm-up chooses it, and
            may take billiard trajectories in place of sweeps. A ladder's default is 0.5.
        output: An `.npz` or `.csv` that the draws stream to, with a checkpoint beside it. For a
            ladder, `draws.npz` becomes `draws.kappa-10.npz` and so on.
        resume: Go on from that checkpoint, if there is one.
        time_limit: Seconds for the whole call. At the limit, or on Ctrl-C, the draws so far are
            returned.
        device: "cpu", "gpu" or "tpu". By default JAX's own choice.
        precision: "float32" runs continuous chains in single precision. Checks stay in float64.
        progress: Whether to show a bar. By default long calls do, in a terminal or a notebook.

    Returns:
        `Samples`, or for a ladder a list of them that also has the mean objective and log Z
        against κ. A `MixingWarning` says if draws should not be trusted.

    Raises:
        InputError: An argument is wrong, the model is too large for chains, or the law is
            improper. The message then names the unbounded direction.
        NoDrawsError: The model is infeasible, or a limit came before the first draw.

    Example:
        >>> triangle = Problem([1, 1], [[1, 1]], row_upper=1)
        >>> sample(triangle).mean.round(2)
        array([0.33, 0.33])
    """
    require_problem(problem)
    sizes = draws, chains, seed, target_ess, thinning, overrelaxation
    options = _Options(*sizes, output, resume, time_limit, device, precision, progress)
    target = Target(0.0, within, margin, level, over, cap).starting_at(problem, start)
    kappas = as_vector("kappa", kappa, finite=True).tolist()
    targets = [target._replace(kappa=value) for value in kappas]
    if not targets:
        raise InputError("kappa is empty")
    if over is not None and not problem.integrality.any():
        raise InputError("over needs a model with integers")
    is_ladder, stations = np.ndim(kappa) > 0, list[Station]()

    def warm_up(run: RunContext, request: Request) -> Sequence[Sampler]:
        def samplers(model: Problem, laws: Sequence[Target]) -> Sequence[Sampler]:
            if model.integrality.any():
                from mc2jax.integer.sampling.routes import integer_samplers

                return integer_samplers(model, laws, run, request)
            kappas, chains = [law.kappa for law in laws], request.chains
            if len(set(kappas)) > 1:
                return ladder_samplers(model, kappas, run, chains, overrelaxation or 0.5, stations)
            return [continuous_sampler(model, laws[0], run, chains, overrelaxation)] * len(kappas)

        return capped_samplers(problem, targets, run, samplers)

    rungs, remarks = _draw(problem, targets, options, warm_up, is_ladder=is_ladder)
    if not is_ladder:
        return rungs[0]
    return Ladder(rungs, _from_tree(sensitivity(problem, rungs, stations), problem, rungs, remarks))


def _from_tree(
    table: Sensitivity, problem: Problem, rungs: list[Samples], remarks: list[Remarks]
) -> Sensitivity:
    """The table with the leaves' own errors, and with log Z as the tree summed it, if it did."""
    spreads = np.array([problem.objective(rung.draws).std() for rung in rungs])
    limits = np.array([rung.ess_limit or np.inf for rung in rungs])
    table = table._replace(objective_error=np.hypot(table.objective_error, spreads / limits**0.5))
    if all(remark.log_normalizer for remark in remarks):
        logs, errors = np.array([remark.log_normalizer for remark in remarks]).T
        least = np.argmin(table.kappa)
        errors = np.hypot(errors, errors[least]) * (table.kappa > table.kappa[least])
        return table._replace(log_normalizer=logs - logs[least], normalizer_error=errors)
    if np.isfinite(limits).any() or any(remark.law for remark in remarks):
        # Reweighting would overstate what resampled leaves are worth, or sum another law.
        unknown = np.where(table.kappa > table.kappa.min(), np.nan, 0)
        return table._replace(log_normalizer=unknown, normalizer_error=unknown)
    return table


@one_call
def sample_truncated_normal(
    mean: ArrayLike,
    covariance: ArrayLike | None = None,
    *,
    precision: ArrayLike | None = None,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    bounds: object = (None, None),
    names: Sequence[str] | None = None,
    dtype: str = "float64",
    **settings: Unpack[SampleSettings],
) -> Samples:
    """Draw from N(mean, covariance) given `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and `bounds`.

    Args:
        mean: Shape (n,). It may lie far outside the set.
        covariance, precision: One of them, shape (n, n), positive semidefinite up to rounding.
            A singular covariance confines the draws to its range.
        A_ub, b_ub: Shapes (m, n) and (m,). The matrix may be SciPy sparse.
        A_eq, b_eq: The same for equalities.
        bounds: One (low, high) pair, a pair per variable, or SciPy's `Bounds`. None is no limit.
        names: The variables' names.
        dtype: "float32" runs the chains in single precision.
        settings: For `sample`: `draws`, `chains`, `seed`, `time_limit` and the like.

    Returns:
        `Samples`. A `MixingWarning` says if they should not be trusted.

    Raises:
        InputError: A shape is wrong, or the matrix is not symmetric and semidefinite.
        NoDrawsError: The set is empty, or a limit came before the first draw.

    Example:
        >>> half_normal = sample_truncated_normal([0.0], [[1.0]], bounds=(0, None))
        >>> half_normal.mean.round(1)
        array([0.8])
    """
    if dtype not in ("float32", "float64"):
        raise InputError(f"dtype must be 'float32' or 'float64', not {dtype!r}")
    centre = as_vector("mean", mean, finite=True)
    hessian, fixed = normal_as_energy(len(centre), covariance, precision)
    problem = scipy_problem(
        -hessian @ centre, A_ub, b_ub, A_eq, b_eq, bounds, hessian=hessian, names=names
    )
    problem = problem.with_rows(fixed, fixed @ centre, fixed @ centre)
    options, target = _Options(precision=dtype, **settings), Target(1.0)

    def warm_up(run: RunContext, request: Request) -> list[FrozenSampler]:
        # A large mean would lose its digits in `hessian @ centre`, so the chains work from near it.
        shift = np.clip(centre, problem.lower, problem.upper)
        limits = np.array([problem.row_lower, problem.row_upper]) - problem.matrix @ shift
        limits[:, problem.num_rows - len(fixed) :] = fixed @ (centre - shift)
        centred = problem.replace(
            cost=hessian @ (shift - centre),
            row_lower=limits[0],
            row_upper=limits[1],
            lower=problem.lower - shift,
            upper=problem.upper - shift,
        )
        sampler = continuous_sampler(centred, target, run, request.chains, options.overrelaxation)
        return [sampler._replace(lift=Lift(sampler.lift.origin + shift, sampler.lift.matrix))]

    (samples,), _ = _draw(problem, [target], options, warm_up, is_ladder=False)
    return samples


class _Options(NamedTuple):
    draws: int = 1000
    chains: int | None = None
    seed: int = 0
    target_ess: float | None = None
    thinning: int | None = None
    overrelaxation: float | None = None
    output: PathLike | None = None
    resume: bool = False
    time_limit: float | None = None
    device: str | None = None
    precision: str = "float64"
    progress: bool | None = None

    def check(self, problem: Problem) -> None:
        require_count("draws", self.draws)
        require_positive("target_ess", self.target_ess)
        require_positive("overrelaxation", self.overrelaxation)
        if (self.overrelaxation or 0) > 2:
            raise InputError(f"overrelaxation must be in (0, 2], not {self.overrelaxation}")
        if self.resume and self.output is None:
            raise InputError("resume needs the output file of the run to go on with")
        if not problem.integrality.any():
            require_room_for_chains(problem)
            return
        is_relaxed, is_single = self.overrelaxation is not None, self.precision != "float64"
        warn_unused("a model with integers", overrelaxation=is_relaxed, precision=is_single)


def _usual_chains(
    problem: Problem, targets: list[Target], options: _Options, run: RunContext
) -> int:
    """The device's number, or fewer for a continuous model that is too large for so many.

    A large set near an optimum mixes slowly, and R-hat passes sooner if fewer chains run longer.
    """
    policy, variables = run.policy.sampling, problem.num_variables * len(targets)
    chains = policy.chains_for(variables * options.draws)
    room = MAX_VALUES_IN_MEMORY // (4 if targets[0].is_near_optimal else 1)
    is_large = chains * variables * min(options.draws, _Options().draws) > room
    return policy.few_chains if is_large and not problem.integrality.any() else chains


def _draw(
    problem: Problem,
    targets: list[Target],
    options: _Options,
    warm_up: Callable[[RunContext, Request], Sequence[Sampler]],
    *,
    is_ladder: bool,
) -> tuple[list[Samples], list[Remarks]]:
    """Check the options, open any checkpoints, and collect the draws of each target."""
    for target in targets:
        target.check()
    options.check(problem)
    run = start_run(
        options.seed,
        options.time_limit,
        device=options.device,
        precision=options.precision,
        progress=options.progress,
    )
    variables = problem.num_variables * len(targets)

    def path_for(target: Target) -> Path:
        assert options.output is not None
        path = Path(options.output)
        name = f"{path.stem}.kappa-{target.kappa:.12g}{path.suffix}"
        return path.with_name(name) if is_ladder else path

    chains = options.chains
    if chains is None and options.resume:
        chains = stored_chains(path_for(targets[0]))
    if chains is None and options.target_ess is not None and not problem.integrality.any():
        chains = run.policy.sampling.chains_for_target(problem.num_variables, options.target_ess)
    if chains is None:
        chains = _usual_chains(problem, targets, options, run)
    request = Request(options.draws, chains, options.thinning, options.target_ess)
    request.check(variables, streaming=options.output is not None)

    def checkpoint(target: Target) -> Checkpoint | None:
        if options.output is None:
            return None
        settings = target.law | request._asdict()
        settings |= {
            name: getattr(options, name) for name in ("seed", "overrelaxation", "precision")
        }
        writes = jax.process_index() == 0
        return Checkpoint(path_for(target), problem, settings, resume=options.resume, writes=writes)

    if options.output is not None and len(set(targets)) < len(targets):
        raise InputError("each value of kappa has its own output file, so they must differ")
    collectors = [
        Collector(problem, target.kappa, request, run, checkpoint(target)) for target in targets
    ]
    with advising_on_size():
        rungs = collect(collectors, lambda: warmed_up(warm_up, problem, request, run), run)
    return rungs, [collector.remarks for collector in collectors if collector.kept.count]
