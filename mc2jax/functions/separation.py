"""Learns directions along which a function is nearly a sum of functions of one variable.

A sweep along such directions can move each term to its own best valley, whatever the others do.
The particles' covariance cannot show them if the function is alike in all of them. Its curvature
can: in those directions the Hessian is diagonal at every point.
"""

import numpy as np

from mc2jax.functions.model import FunctionModel
from mc2jax.model.problem import Floats
from mc2jax.stopping import stop_if_asked

# A Hessian takes d² evaluations, so beyond this dimension none is taken.
_MOST_DIMENSIONS = 100
# Hessians at so many particles are diagonalised together, in at most so many iterations.
_HESSIANS, _ITERATIONS = 16, 100
# Directions that are more nearly dependent than this are not used.
_WORST_CONDITION = 1e6
# A finite difference's length, as a share of the particles' spread.
_STEP = 1e-4
# Directions are used if their coupling is below this, and below that share of the axes' coupling.
_MOST_COUPLING, _LEAST_GAIN = 0.5, 0.25


def separating_directions(model: FunctionModel, positions: Floats) -> Floats | None:
    """Rows that separate the objective around the particles much better than the axes, if any."""
    if not 2 <= positions.shape[1] <= _MOST_DIMENSIONS or model.problem.integrality.any():
        return None
    steps = _STEP * positions.std(axis=0)
    hessians = _hessians(model, positions, steps)
    if len(hessians) < _HESSIANS // 4:
        return None
    directions = joint_diagonaliser(hessians)
    limit = min(_MOST_COUPLING, _LEAST_GAIN * coupling(hessians) - 1e-6)
    if not coupling(directions @ hessians @ directions.T) < limit:
        return None
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    is_basis = np.linalg.cond(directions) < _WORST_CONDITION
    return directions * steps / steps.max() if is_basis else None


def _hessians(model: FunctionModel, positions: Floats, steps: Floats) -> Floats:
    """Second differences at some of the particles, in units of `steps`, each with norm 1."""
    reduction, size, moves = model.reduction, len(steps), np.diag(steps)
    entries, reach = reduction.entries(positions), np.abs(reduction.entries(moves)).sum(axis=0)
    has_room = (entries - 2 * reach > reduction.lower) & (entries + 2 * reach < reduction.upper)
    inside = positions[has_room.all(axis=1)]
    first, second = np.triu_indices(size)
    offsets = moves[first] + moves[second]
    stencil = np.vstack([offsets, -offsets, np.zeros(size)])
    found = []
    for point in inside[:: max(len(inside) // _HESSIANS, 1)][:_HESSIANS]:
        values = model.evaluate(point + stencil)[0]
        stop_if_asked()
        if not np.isfinite(values).all():
            continue
        # The second difference along axes i and j together is Hᵢᵢ + 2Hᵢⱼ + Hⱼⱼ.
        along = np.zeros((size, size))
        along[first, second] = values[:-1].reshape(2, -1).sum(axis=0) - 2 * values[-1]
        along[second, first] = along[first, second]
        hessian = (along - np.add.outer(along.diagonal(), along.diagonal()) / 4) / 2
        if np.abs(hessian).max() > 1e-13 * np.abs(values).max():
            hessian /= np.abs(hessian).max()
            found.append(hessian / np.linalg.norm(hessian))
    return np.array(found)


def coupling(matrices: Floats) -> float:
    """The mean sum of a row's squares off the diagonal, in units of the diagonal's squares."""
    squares = np.square(matrices).sum(axis=0)
    scale = np.sqrt(squares.diagonal() + 1e-12 * squares.max())
    relative = squares / np.outer(scale, scale)
    return float(relative.sum() - relative.trace()) / len(squares)


def joint_diagonaliser(matrices: Floats) -> Floats:
    """Rows V that make V M V' as diagonal as they can, for each symmetric M of shape (d, d).

    V need not be orthogonal. Each iteration multiplies it by I + W, where W cancels the entries off
    the diagonals to first order, by least squares over the matrices.
    """
    size = matrices.shape[1]
    values, vectors = np.linalg.eigh(matrices)
    magnitude = ((vectors * np.abs(values)[:, None]) @ vectors.swapaxes(1, 2)).mean(axis=0)
    values, vectors = np.linalg.eigh(magnitude)
    rows = (vectors / np.sqrt(values + 1e-10 * values[-1])).T
    rows = np.linalg.eigh(rows @ matrices[0] @ rows.T)[1].T @ rows
    for _ in range(_ITERATIONS):
        turned = rows @ matrices @ rows.T
        diagonals = turned.diagonal(axis1=1, axis2=2)
        gram = diagonals.T @ diagonals
        # Two directions whose curvatures keep one ratio have no best mix, so steps are damped.
        own = 1.001 * gram.diagonal() + 1e-12 * gram.max()
        pull = np.einsum("kij,kj->ij", turned, diagonals)
        change = (gram * pull.T - own[:, None] * pull) / (np.outer(own, own) - gram**2)
        np.fill_diagonal(change, 0)
        length = np.linalg.norm(change, 2)
        if length < 1e-4:
            break
        rows = (np.eye(size) + change / max(1, 2 * length)) @ rows
    return rows
