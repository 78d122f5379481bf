"""The other samplers: the set-ups that each offers, and one chain of any of them."""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.bodies import ROUNDINGS, Body
from benchmarks.harness import Record, peak_megabytes

# From a number of draws to that many of them, in the body's coordinates.
Chain = Callable[[int], np.ndarray]
MOST_VALUES_PER_CHAIN = 30_000_000


class Setup(NamedTuple):
    """One way to run a peer. `thinning` is steps per draw; not every walk has a `step` size."""

    walk: str
    rounding: str
    step: float | None
    thinning: int


class Peer(NamedTuple):
    """A sampler of another library.

    Attributes:
        setups: Those that tuning starts from, given the body under each rounding.
        chain: Starts a chain, given the rounded body, a set-up, the chain's number and the folder.
    """

    setups: Callable[[dict[str, Body]], list[Setup]]
    chain: Callable[[Body, Setup, int, str], Chain]


_HOPSY_PROPOSALS = {
    "coordinate hit-and-run": "UniformCoordinateHitAndRunProposal",
    "hit-and-run": "UniformHitAndRunProposal",
    "billiard": "BilliardWalkProposal",
    "Gibbs": "TruncatedGaussianProposal",
    "Gaussian coordinate hit-and-run": "GaussianCoordinateHitAndRunProposal",
    "billiard MALA": "BilliardMALAProposal",
}


def _hopsy_setups(roundings: dict[str, Body]) -> list[Setup]:
    setups = []
    for rounding, body in roundings.items():
        size = body.dimension
        if body.precision.size:
            setups.append(Setup("Gibbs", rounding, None, 1))
            setups.append(Setup("Gaussian coordinate hit-and-run", rounding, 2.0, size))
            setups += [Setup("billiard MALA", rounding, step, 2) for step in (0.2, 0.6)]
            continue
        setups.append(Setup("coordinate hit-and-run", rounding, None, size * max(2, size // 50)))
        setups.append(Setup("hit-and-run", rounding, None, size))
        setups += [Setup("billiard", rounding, factor * _radius(body), 1) for factor in (1, 3)]
    return setups


def _hopsy_chain(body: Body, setup: Setup, number: int, _: str) -> Chain:
    import hopsy

    law = [hopsy.Gaussian(body.mean, body.covariance)] if body.precision.size else []
    problem = hopsy.Problem(body.rows, body.limits, *law)
    proposal = getattr(hopsy, _HOPSY_PROPOSALS[setup.walk])
    chain = hopsy.MarkovChain(problem, proposal, body.start(number))
    if setup.step is not None:
        chain.proposal.stepsize = setup.step
    generator = hopsy.RandomNumberGenerator(number)
    return lambda count: hopsy.sample(chain, generator, count, setup.thinning)[1][0]


def _polytopewalk_setups(roundings: dict[str, Body]) -> list[Setup]:
    # Barrier walks are affine invariant, so rounding would only cost them time.
    barriers = ("Dikin", "sparse Dikin", "Vaidya", "John")
    setups = [Setup(walk, "none", step, 4) for walk in barriers for step in (0.5, 1.5)]
    for rounding, body in roundings.items():
        size = body.dimension
        deviation = _radius(body) / size**0.5
        setups.append(Setup("hit-and-run", rounding, deviation, size))
        setups += [Setup("ball", rounding, factor * deviation, 4 * size) for factor in (0.5, 1.5)]
    return setups


def _polytopewalk_chain(body: Body, setup: Setup, number: int, _: str) -> Chain:
    from polytopewalk import dense, sparse

    last, rng = body.start(number), np.random.default_rng(number)
    constraints: tuple[Any, ...] = (body.rows, body.limits)
    if setup.walk == "sparse Dikin":
        from scipy.sparse import csc_matrix

        # Its form is equalities, over free variables followed by slacks that are not negative.
        slacks = len(body.limits)
        matrix = np.hstack([body.rows, np.eye(slacks)])
        constraints = (csc_matrix(matrix * (np.abs(matrix) > 1e-12)), body.limits, slacks)
        last = np.append(last, body.limits - body.rows @ last)
        walker = sparse.SparseDikinWalk(setup.step)
    elif setup.walk == "hit-and-run":
        # It finds a chord's ends by bisection. This keeps the default ratio of error to step.
        walker = dense.HitAndRun(setup.step, setup.step / 50)
    else:
        walker = getattr(dense, f"{setup.walk.capitalize()}Walk")(setup.step)

    def chain(count: int) -> np.ndarray:
        nonlocal last
        draws = walker.generateCompleteWalk(
            count * setup.thinning,
            last,
            *constraints,
            thin=setup.thinning,
            seed=int(rng.integers(2**31)),
        )
        last = draws[-1]
        return draws[:, : body.dimension]

    return chain


def _tmg_hmc_setups(roundings: dict[str, Body]) -> list[Setup]:
    """It whitens the law itself. Its step is a trajectory's length, by default π/2."""
    return [Setup("exact HMC", "none", factor * np.pi / 2, 1) for factor in (0.25, 0.5, 1, 2)]


def _tmg_hmc_chain(body: Body, setup: Setup, number: int, _: str) -> Chain:
    from tmg_hmc import TMGSampler

    np.random.seed(number)
    sampler = TMGSampler(body.mean[:, None], body.covariance, T=setup.step)
    for row, limit in zip(body.rows, body.limits, strict=True):
        sampler.add_constraint(f=-row[:, None], c=limit, sparse=False)
    sampler.sample(body.start(number)[:, None], 0, burn_in=0)

    def chain(count: int) -> np.ndarray:
        draws = sampler.sample(n_samples=count * setup.thinning, burn_in=0, cont=True)
        return draws[:: setup.thinning]

    return chain


def _optgp_setups(roundings: dict[str, Body]) -> list[Setup]:
    """It takes its directions from points on the boundary, in place of rounding."""
    return [Setup("OptGP", "none", None, 200)]


@functools.cache
def _optgp_sampler(folder: str, number: int) -> Any:
    """It needs a metabolic model, so of our presolve it gets only the blocked reactions removed."""
    import cobra

    body, network = Body.load(folder), dict(np.load(Path(folder, "network.npz")))
    metabolites = [cobra.Metabolite(f"m{i}") for i in range(len(network["matrix"]))]
    model, reactions = cobra.Model(), []
    for j in np.flatnonzero(np.abs(body.lift).sum(axis=1) + np.abs(body.origin) > 1e-12):
        column = network["matrix"][:, j]
        reaction = cobra.Reaction(f"r{j}", "", "", network["lower"][j], network["upper"][j])
        reaction.add_metabolites({metabolites[i]: column[i] for i in np.flatnonzero(column)})
        reactions.append(reaction)
    model.add_reactions(reactions)
    return cobra.sampling.OptGPSampler(model, processes=1, seed=1 + number)


def _optgp_chain(body: Body, setup: Setup, number: int, folder: str) -> Chain:
    sampler = _optgp_sampler(folder, number)

    def chain(count: int) -> np.ndarray:
        sampler.thinning = setup.thinning
        fluxes = sampler.sample(count).reindex(columns=[f"r{j}" for j in body.axes])
        return fluxes.to_numpy() - body.origin[body.axes]

    return chain


PEERS = {
    "hopsy": Peer(_hopsy_setups, _hopsy_chain),
    "PolytopeWalk": Peer(_polytopewalk_setups, _polytopewalk_chain),
    "tmg-hmc": Peer(_tmg_hmc_setups, _tmg_hmc_chain),
    "COBRApy": Peer(_optgp_setups, _optgp_chain),
}


def _radius(body: Body) -> float:
    """The root mean square distance of a draw from the centre."""
    return float(np.sqrt(body.draws.var(axis=0).sum()))


def seconds_per_draw(chain: Chain, seconds: float) -> float:
    """From ever longer calls, until one takes about `seconds` of CPU time."""
    count = 1
    chain(count)  # the first call may load code
    while True:
        started = time.process_time()
        chain(count)
        spent = time.process_time() - started
        if spent > seconds / 2:
            return spent / count
        count *= 2


def timed_chain(
    core: int, peer: str, fields: list[Any], folder: str, seconds: float, launched: float
) -> Record:
    """Run one chain for about `seconds`, and save its draws. `launched` is the process's start."""
    setup = Setup(*fields)
    body = ROUNDINGS[setup.rounding](Body.load(folder))
    chain = PEERS[peer].chain(body, setup, core, folder)
    cold = {"ready": time.time() - launched, "cold MB": peak_megabytes()}
    count = int(seconds / seconds_per_draw(chain, seconds / 30))
    # One call, because OptGP starts afresh at each.
    started = time.perf_counter()
    draws = chain(int(np.clip(count, 8, MOST_VALUES_PER_CHAIN // len(body.origin))))
    spent = time.perf_counter() - started
    np.save(Path(folder, f"{peer}.{core}.npy"), body.restore(draws))
    return cold | {"seconds per draw": spent / len(draws)}
