"""From a point on the boundary to one well inside the feasible set."""

from typing import NamedTuple

import numpy as np

from mc2jax.model.problem import Floats, Indices, Mask
from mc2jax.presolve.highs import Opening, open_cone, rounding_level
from mc2jax.presolve.matrices import scaled, solve_shifted
from mc2jax.presolve.refactorising import fresh_directions
from mc2jax.presolve.sparse_tableau import AnyTableau, SparseTableau, fitting_tableau, is_large
from mc2jax.presolve.system import System


class Interior(NamedTuple):
    """A central point, with the set described from there.

    Attributes:
        x: The point.
        below, above: Each entry's slack to its lower and to its upper limit.
        scale: Each entry's distance to its nearer limit, or a large one if it has no limit.
        tilt: A weak cost per entry that keeps chains from wandering off along an endless face.
        tableau: The entries that can move, in the slack basis at `x`.
        held: Independent entries that define the affine hull.
        axes: Variables that are coordinates of the affine hull.
        opening: The implied equalities and their proof.
    """

    x: Floats
    below: Floats
    above: Floats
    scale: Floats
    tilt: Floats
    tableau: AnyTableau
    held: Indices
    axes: Indices
    opening: Opening


def find_interior(system: System, x: Floats) -> Interior:
    """Remove equalities, stated and implied, and move the feasible point `x` to a centre."""
    entries, noise = system.entries(x), rounding_level(system, x)
    noise = max(noise, 2 * system.violation(x).max())
    below, above = entries - system.lower, system.upper - entries
    equal = system.lower == system.upper
    at_lower, at_upper = (below <= noise) | equal, (above <= noise) | equal
    below, above = np.where(at_lower, 0, below), np.where(at_upper, 0, above)
    opening = open_cone(system.cone(at_lower, at_upper))
    fixed = (at_lower & at_upper) | (opening.pinned != 0)

    size, total = system.size, len(entries)
    tableau = fitting_tableau(np.arange(size), np.arange(size, total), system.matrix.T)
    held = tableau.hold(fixed)
    tableau = fitting_tableau(tableau.nonbasic, tableau.basic, tableau.rates)
    axes = tableau.nonbasic.copy()
    below[fixed], above[fixed] = np.inf, np.inf

    # A limit far beyond this radius cannot hold the centre in, so a weak cost does.
    radius = 10 * max(1.0, np.abs(entries).max())
    tilt = np.where(np.maximum(below, above) > 10 * radius, 1 / radius, 0)
    tilt *= np.isfinite(below) * (below <= above) - 1.0 * (above < below)
    change = tableau.motion(opening.direction[axes], total)
    if change.any():
        change *= min(0.5 * _longest_step(change, below, above), radius / np.abs(change).max())
    moved = _centre(tableau, below + change, above - change, tilt, 1 / radius, change)
    below, above = below + moved, above - moved
    scale = _scale(below, above, radius)
    tableau.rebase(1 / scale)
    moves = fresh_directions(system, tableau.nonbasic, held, tableau.rates.size)
    if moves is not None:
        tableau = fitting_tableau(tableau.nonbasic, tableau.basic, moves[:, tableau.basic])
    return Interior(x + moved[:size], below, above, scale, tilt, tableau, held, axes, opening)


def _scale(below: Floats, above: Floats, radius: float) -> Floats:
    nearer = np.minimum(below, above)
    return np.where(np.isinf(nearer), 1e3 * radius, np.maximum(nearer, 1e-18 * radius))


def _longest_step(change: Floats, below: Floats, above: Floats) -> float:
    moving: Mask = change != 0
    room = np.where(change > 0, above, below)[moving]
    return float((room / np.abs(change[moving])).min(initial=np.inf))


def _centre(
    tableau: AnyTableau, below: Floats, above: Floats, tilt: Floats, pull: float, moved: Floats
) -> Floats:
    """Damped Newton steps towards the analytic centre, under a `tilt` of strength `pull`.

    Returns each entry's total motion, which starts from `moved`.
    """
    tiny, size = 1e-18 / pull, len(tableau.nonbasic)
    below, above = np.maximum(below, tiny), np.maximum(above, tiny)
    # A typical draw is some √d from the centre, so a large set needs less precision.
    near_enough = max(0.25, 0.1 * size) if is_large(size, len(tableau.basic)) else 0.25
    # Conjugate gradients need a better basis than a factorisation does.
    gain = 10 if isinstance(tableau, SparseTableau) else 100
    for _ in range(200 if size else 0):
        weight = 1 / _scale(below, above, 1 / pull)
        tableau.rebase(weight, gain)
        own = weight[tableau.nonbasic]
        gradient = tableau.derivative(tilt - 1 / below + 1 / above) / own
        rates = scaled(tableau.rates, 1 / own, weight[tableau.basic])
        step = -solve_shifted(rates, gradient, tolerance=0.1)
        if -step @ gradient < near_enough:
            break
        change = tableau.motion(step / own, len(below))
        longest = min(0.95 * _longest_step(change, below, above), 1e3)
        lengths = longest * 0.7 ** np.arange(40)[:, None]
        barrier = np.log1p(lengths * change / below) + np.log1p(-lengths * change / above)
        change *= lengths[np.argmax((barrier - lengths * change * tilt).sum(axis=1))]
        below, above, moved = below + change, above - change, moved + change
    return moved
