"""The questions that go to HiGHS: a feasible point, implied equalities, recession directions.

Each is a linear program about the feasible set alone, or about the cone of directions that stay in
it. None has the model's objective.
"""

import math
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from mc2jax.errors import NoDrawsError
from mc2jax.model.problem import Floats
from mc2jax.presolve.system import System
from mc2jax.stopping import SIGNAL, Stopped


class GeometryError(NoDrawsError):
    """A model is too ill-conditioned for its feasible set to be prepared."""

    def __str__(self) -> str:
        return f"{super().__str__()}; try rescaling the model"


class _Answer(NamedTuple):
    x: Floats
    multipliers: Floats


def load(system: System, cost: Floats | None = None, tolerance: float = 1e-9) -> highspy.Highs:
    """A silent HiGHS that holds the set."""
    size, rows = system.size, system.matrix
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = rows.shape
    model.col_cost_ = np.zeros(size) if cost is None else cost
    model.col_lower_, model.row_lower_ = system.lower[:size], system.lower[size:]
    model.col_upper_, model.row_upper_ = system.upper[:size], system.upper[size:]
    model.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    model.a_matrix_.start_, model.a_matrix_.index_ = rows.indptr, rows.indices
    model.a_matrix_.value_ = rows.data
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("small_matrix_value", 1e-12)
    highs.setOptionValue("primal_feasibility_tolerance", tolerance)
    highs.setOptionValue("dual_feasibility_tolerance", tolerance)
    highs.passModel(model)
    interruptible(highs)
    return highs


def interruptible(highs: highspy.Highs, seconds: float = math.inf) -> None:
    """Make HiGHS stop after `seconds`, and when the call that this thread works for ends."""
    signal = SIGNAL.get()
    if signal is not None:
        # Presolve, sub-MIPs and the QP solver heed only the clock. The rest stop for Ctrl-C too.
        seconds = min(seconds, signal.seconds_left)
        for check in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
            check.subscribe(lambda event: event.interrupt(signal.is_set))
    highs.setOptionValue("time_limit", max(float(seconds), 0.0))


def answer_status(highs: highspy.Highs) -> highspy.HighsModelStatus:
    """Run HiGHS on its loaded model. Raises `Stopped` if the call ends first."""
    highs.run()
    status = highs.getModelStatus()
    if status in (highspy.HighsModelStatus.kTimeLimit, highspy.HighsModelStatus.kInterrupt):
        raise Stopped
    return status


def _ask_highs(system: System, cost: Floats | None = None) -> _Answer | None:
    """A solution with one multiplier per entry, or None if HiGHS finds none."""
    for presolve, tolerance in (("on", 1e-9), ("off", 1e-9), ("off", 1e-7)):
        highs = load(system, cost, tolerance)
        highs.setOptionValue("presolve", presolve)
        status = answer_status(highs)
        if status == highspy.HighsModelStatus.kOptimal:
            found = highs.getSolution()
            return _Answer(np.array(found.col_value), np.append(found.col_dual, found.row_dual))
        if status == highspy.HighsModelStatus.kInfeasible and presolve == "off":
            break
    return None


def rounding_level(system: System, x: Floats) -> float:
    """The slack below which an entry of a computed point counts as on its limit."""
    return 1e-12 * float(np.abs(system.entries(x)).max())


def feasible_point(system: System) -> Floats | None:
    """A point of the set, refined until its violation is only rounding, or None."""
    answer = _ask_highs(system)
    if answer is None:
        return None
    x = answer.x
    violation = system.violation(x).max()
    if violation > rounding_level(system, x):
        # Magnify the set around x, so that HiGHS's tolerance no longer hides the violation.
        entries, zoom = system.entries(x), min(1e-4 / violation, 1e6)
        lower, upper = zoom * (system.lower - entries), zoom * (system.upper - entries)
        correction = _ask_highs(System(system.matrix, lower, upper))
        if correction is not None:
            x = x + correction.x / zoom
    return x


def least_violation(system: System) -> tuple[Floats, Floats]:
    """The point that breaks the rows least, and row multipliers that prove it must (Farkas)."""
    size, rows = system.size, system.matrix.shape[0]
    stretch = sparse.eye_array(rows)
    elastic = System(
        sparse.hstack([system.matrix, stretch, -stretch], format="csr"),
        np.insert(system.lower, size, np.zeros(2 * rows)),
        np.insert(system.upper, size, np.full(2 * rows, np.inf)),
    )
    answer = _ask_highs(elastic, np.append(np.zeros(size), np.ones(2 * rows)))
    if answer is None:
        raise GeometryError("HiGHS could not decide whether the model is feasible")
    return answer.x[:size], answer.multipliers[size + 2 * rows :]


class Opening(NamedTuple):
    """Which limits of a cone are implied equalities, and a direction in its relative interior.

    Attributes:
        direction: A direction that leaves every limit that can be left, by 1 or more.
        pinned: Per entry, 1 or -1 if it can never leave its lower or upper limit, else 0.
        proof: Multipliers of the entries that sum their normals to zero and have the sign of
            `pinned`.
    """

    direction: Floats
    pinned: Floats
    proof: Floats


def open_cone(cone: System) -> Opening:
    """Find all implied equalities of a cone with one linear program.

    A cone has no right-hand side, so a thin set is never mistaken for a flat one.
    """
    size, total = cone.size, len(cone.lower)
    side = np.isfinite(cone.lower) * 1.0 - np.isfinite(cone.upper)
    tight = np.flatnonzero(side)
    count = len(tight)
    if not count:
        return Opening(np.zeros(size), np.zeros(total), np.zeros(total))
    # Maximise the sum of t in [0, 1] subject to side * entry >= t. For a variable, x = side * t
    # plus the rest; for a row, t is taken off its value.
    margins = sparse.csr_array((side[tight], (tight, np.arange(count))), shape=(total, count))
    program = System(
        sparse.hstack([cone.matrix, cone.matrix @ margins[:size] - margins[size:]], format="csr"),
        np.insert(cone.lower, size, np.zeros(count)),
        np.insert(cone.upper, size, np.ones(count)),
    )
    answer = _ask_highs(program, np.append(np.zeros(size), -np.ones(count)))
    if answer is None:
        raise GeometryError("HiGHS could not find the model's implied equalities")
    margin = answer.x[size:]
    pinned = np.zeros(total)
    pinned[tight] = np.where(margin < 0.5, side[tight], 0)
    proof = np.delete(answer.multipliers, np.s_[size : size + count])
    return Opening(answer.x[:size] + margins[:size] @ margin, pinned, proof)


def recession_cone(system: System, flat: sparse.csr_array | None = None) -> System:
    """The directions in which the set never ends, and along which `flat @ x` is constant."""
    cone = system.cone(np.isfinite(system.lower), np.isfinite(system.upper))
    if flat is None:
        return cone
    return cone.with_rows(flat, np.zeros(flat.shape[0]), np.zeros(flat.shape[0]))


def falling_direction(cone: System, cost: Floats) -> Floats | None:
    """A direction of the cone along which the cost falls, or None."""
    if not cost.any():
        return None
    falling = cone.with_rows(sparse.csr_array(cost[None]), np.array([-np.inf]), np.array([0.0]))
    scaled, unit = falling.equilibrated()
    scaled.upper[-1] = -1
    direction = feasible_point(scaled)
    return None if direction is None else direction * unit[: cone.size]
