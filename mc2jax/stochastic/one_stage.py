"""Runs the chains of a J-copy sampler in chunks, and makes a result of their draws."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from mc2jax.checks.certificates import checked_draws
from mc2jax.drivers.mapping import map_batch, replicated
from mc2jax.drivers.stepping import chain_keys
from mc2jax.errors import InputError, MixingWarning, warn_caller
from mc2jax.model.problem import Floats, Problem
from mc2jax.results.incumbent import checked_decision
from mc2jax.results.result import Result
from mc2jax.results.samples import Samples
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

# Steps per compiled call.
CHUNK = 25


@partial(jax.jit, static_argnames=("step", "mesh"))
def _run_chunk(key: Array, step: Callable, target: Any, chains: Any, mesh: Mesh | None) -> Any:
    def run_chain(target: Any, item: tuple[Array, Any]) -> Any:
        key, chain = item
        return lax.scan(partial(step, target), chain, jax.random.split(key, CHUNK))

    batch = chain_keys(key, len(chains.position)), chains
    return replicated(map_batch(run_chain, target, batch, mesh), mesh)


def advance_chains(
    step: Callable,
    target: Any,
    chains: Any,
    steps: int,
    run: RunContext,
    keys: Iterator[Array],
    phase: str = "",
) -> tuple[Any, Floats]:
    """The chains after so many steps, and their positions, shape (chains, steps, d).

    `step(target, chain, key)` gives one chain's next state and its `position`. Each chunk takes the
    next of the `keys`, and is reported if there is a `phase`.
    """
    mesh, taken = run.mesh_for(len(chains.position)), []
    for done in range(0, steps, CHUNK):
        if phase:
            run.report(phase, done / steps)
        chains, positions = jax.device_get(_run_chunk(next(keys), step, target, chains, mesh))
        taken.append(positions)
        stop_if_asked()
    return chains, np.hstack(taken)[:, :steps]


def copy_samples(region: Problem, draws: Floats, copies: int) -> Samples:
    """Checked draws of a J-copy chain. J is their κ, for the energy -log E[utility]."""
    draws, violation = checked_draws(region, draws)
    law = f"E[utility]^J, J = {copies}"
    return Samples(draws, region.names, float(copies), max_violation=violation, law=law)


def evaluated(region: Problem, x: Floats, samples: Samples, utilities: Floats) -> Result:
    """The result for a decision, from its utility in fresh scenarios."""
    known = utilities[~np.isnan(utilities)]
    if not known.size or np.isinf(known).any():
        what = "infinite in some scenarios" if known.size else "NaN in every scenario"
        raise InputError(f"the utility is {what} at x = {x}, so it has no expected value")
    mean, error = float(known.mean()), 1.96 * float(known.std()) / math.sqrt(len(known))
    message = "The decision is the mean of the draws. Its utility comes from fresh scenarios."
    if len(known) < len(utilities):
        message += f" It was NaN in {1 - len(known) / len(utilities):.2%} of them, left out here."
    found = checked_decision(region, x, message)
    if not found.success:
        return found.replace(samples=samples)
    return found.replace(objective=mean, interval=(mean - error, mean + error), samples=samples)


def with_mixing_advice(result: Result) -> Result:
    """A mean needs less of its chains than a whole law does, so the bar is an R-hat of 1.1."""
    assert result.samples is not None
    rhat = result.samples.rhat_max
    if not rhat > 1.1:
        return result
    advice = f"The chains have not mixed: R-hat is {rhat:.2f}. Ask for more draws."
    warn_caller(advice, MixingWarning)
    return result.replace(message=f"{result.message} {advice}")
