"""Chains that start from plans that are far apart, and move by blocks."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mc2jax.diagnostics import autocorrelation_time
from mc2jax.integer.enumeration.leaves import continuous_variables
from mc2jax.integer.sampling.block_gibbs import BlockChooser, BlockModel, move_block, move_work
from mc2jax.model.problem import Floats, Problem, gapped_variables
from mc2jax.runtime.context import RunContext
from mc2jax.runtime.policy import SECOND, SamplingPolicy
from mc2jax.sampling.frozen import Remarks
from mc2jax.sampling.pilots import PILOT_DRAWS
from mc2jax.stopping import stop_if_asked

# Warm-up takes at most this share of the time left, or with no limit that work.
_WARM_UP_SHARE, _WARM_UP_WORK = 0.3, 15 * SECOND
# The draws are sized for this share of the time that is then left.
_DRAWING_SHARE = 0.7
_CHUNK_WORK, _LONGEST_CHUNK = SECOND / 2, 50
# R-hat passes on a thousand draws that are this share of the autocorrelation time apart.
_THINNING_SHARE = 0.5


class BlockSampler(NamedTuple):
    """Chains of block Gibbs. Like a `FrozenSampler`, it is all that a checkpoint holds.

    Attributes:
        positions: Shape (chains, n).
        moves_per_draw: The autocorrelation time that warm-up measured, or at least saw.
        most_moves: How many moves the time limit leaves for the draws, if there is one.
        thinning, chunk_length: Moves per draw and draws per chunk, once sampling has begun.
    """

    model: BlockModel
    positions: Floats
    level: float | None
    remarks: Remarks = Remarks(source="blocks")
    moves_per_draw: float = 1.0
    most_moves: float | None = None
    thinning: int | None = None
    chunk_length: int = PILOT_DRAWS

    def with_thinning(
        self, thinning: int | None, draws: int, policy: SamplingPolicy
    ) -> "BlockSampler":
        """By default, enough moves for R-hat to pass, if there is time for those."""
        work = move_work(len(self.positions))
        affordable = (self.most_moves or policy.most_work / work) / draws
        wanted = _THINNING_SHARE * self.moves_per_draw * max(1000 / draws, 1)
        thinning = thinning or math.ceil(min(wanted, max(affordable - 1, 1)))
        # A chunk that the time limit cuts is lost, so it is never much of the whole.
        moves = min(_CHUNK_WORK / work, (self.most_moves or math.inf) / 20)
        length = int(np.clip(moves / thinning, 1, _LONGEST_CHUNK))
        return self._replace(thinning=thinning, chunk_length=length)

    def next_chunk(self, run: RunContext, first_draw: int) -> tuple["BlockSampler", Floats]:
        """The sampler after one more chunk, and that chunk, shape (chains, draws, n)."""
        return self.advanced(np.random.default_rng([run.seed, 9, first_draw]))

    def advanced(self, rng: np.random.Generator) -> tuple["BlockSampler", Floats]:
        chooser, x = BlockChooser(self.model), self.positions.copy()
        draws = np.empty((len(x), self.chunk_length, x.shape[1]))
        for draw in range(self.chunk_length):
            for _ in range(self.thinning or 1):
                stop_if_asked()
                move_block(self.model, x, chooser.draw(rng), rng)
            draws[:, draw] = x
        return self._replace(positions=x), draws

    def require_sound(self) -> None:
        """Raise `ValueError` for an index or a shape that would make the sampler read nonsense."""
        columns, limits, *by_variable = self.model
        columns.check_format(full_check=True)
        sizes = {part.shape[-1] for part in (*by_variable, self.positions)}
        if sizes != {columns.shape[0]} or len(limits) != columns.shape[1]:
            raise ValueError("the positions do not fit the model")


def can_move_by_blocks(problem: Problem) -> bool:
    is_whole = not (continuous_variables(problem) | gapped_variables(problem)).any()
    return is_whole and problem.hessian is None


def block_sampler(
    problem: Problem, level: float | None, kappa: float, starts: Floats, run: RunContext
) -> BlockSampler:
    """Warm up a chain from each start, shape (chains, n), by pilots that double until one mixes."""
    run.stopwatch.begin("warmup")
    sampler = BlockSampler(BlockModel.of(problem, level, kappa, starts), starts, level)
    budget, rng = run.budget.part(_WARM_UP_SHARE), np.random.default_rng([run.seed, 10])
    moves, time = 0, 1.0
    for thinning in (2**power for power in itertools.count()):
        run.report(f"warming up, {PILOT_DRAWS * thinning} blocks", 0)
        sampler, draws = sampler._replace(thinning=thinning).advanced(rng)
        # Where the chains have been guides better than the plans did. Sampling freezes the guides.
        sampler = sampler._replace(model=sampler.model._replace(guides=sampler.positions))
        moves += PILOT_DRAWS * thinning
        time = float(autocorrelation_time(draws).max()) * thinning
        is_resolved = thinning > 1 and time < PILOT_DRAWS * thinning / 8
        if budget.limit is None:
            is_late = 2 * moves * move_work(len(starts)) > _WARM_UP_WORK
        else:
            is_late = budget.elapsed > budget.remaining
        if is_resolved or is_late:
            break
    most = budget.limit and max(_DRAWING_SHARE * run.budget.remaining * moves / budget.elapsed, 1)
    time = time if is_resolved else max(time, 10.0 * moves)
    return sampler._replace(moves_per_draw=time, most_moves=most, thinning=None)
