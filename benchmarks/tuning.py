"""Finds a peer's best set-up by knockout rounds, in one process and by its CPU time."""

import math
import time

import numpy as np

from benchmarks.bodies import ROUNDINGS, Body
from benchmarks.harness import Record, short
from benchmarks.samplers import PEERS, Setup, seconds_per_draw
from mc2jax.diagnostics import diagnose

_FEWEST_DRAWS = 8


class _Contest:
    def __init__(self, peer: str, roundings: list[str], folder: str, seconds: float) -> None:
        self.peer, self.folder, self.seconds = PEERS[peer], folder, seconds
        body = Body.load(folder)
        self.bodies = {rounding: ROUNDINGS[rounding](body) for rounding in roundings}
        variances = body.restore(body.draws).var(axis=0)
        self.moving = np.flatnonzero(np.abs(body.lift).any(axis=1))
        self.variances = variances[self.moving]
        self.paces: dict[Setup, float] = {}

    def winner(self, setups: list[Setup]) -> Setup:
        """Each round shares the same time among the set-ups, and the best third go on."""
        while len(setups) > 1:
            merits = {setup: self._merit(setup, self.seconds / len(setups)) for setup in setups}
            setups = sorted(setups, key=merits.get, reverse=True)[: math.ceil(len(setups) / 3)]
        return setups[0]

    def _merit(self, setup: Setup, seconds: float) -> float:
        """Effective draws per second, for the worst tenth of the variables."""
        body = self.bodies[setup.rounding]
        chain = self.peer.chain(body, setup, 0, self.folder)
        if setup not in self.paces:
            self.paces[setup] = seconds_per_draw(chain, seconds / 20)
        started = time.process_time()
        draws = chain(max(_FEWEST_DRAWS, int(seconds / self.paces[setup])))
        spent = time.process_time() - started
        self.paces[setup] = spent / len(draws)
        draws = body.restore(draws)[:, self.moving]
        found = diagnose(draws[None])
        ess = np.nan_to_num(np.minimum(found.ess_bulk, found.ess_tail))
        # Chains that have hardly moved all get an ESS of a few. The spread tells them apart.
        ess *= np.minimum(draws.var(axis=0) / self.variances, 1)
        worst = np.sort(ess)[: math.ceil(len(ess) / 10)]
        return float(np.exp(np.log(worst + 1e-300).mean())) / spent


def tune(peer: str, roundings: list[str], folder: str, seconds: float) -> Record:
    """Choose the walk and rounding, then the step, then the thinning. A round takes `seconds`."""
    contest = _Contest(peer, roundings, folder, seconds)
    best = contest.winner(contest.peer.setups(contest.bodies))
    if best.step is not None:
        steps = [short(factor * best.step) for factor in (0.5, 0.7, 1, 1.4, 2)]
        best = contest.winner([best._replace(step=step) for step in steps])
    thinnings = {math.ceil(factor * best.thinning) for factor in (0.25, 0.5, 1, 1.5, 2, 4)}
    best = contest.winner([best._replace(thinning=thinning) for thinning in sorted(thinnings)])
    return best._asdict() | {"set-ups tried": len(contest.paces)}
