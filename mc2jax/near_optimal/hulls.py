"""What is known of a convex set from inside and from outside, and where the two differ most.

The points that were found span a hull inside the set. The planes at which searches ended enclose
it. The next direction to search is the one in which they are farthest apart.
"""

import highspy
import numpy as np
from scipy import optimize, sparse

from mc2jax.model.problem import Floats
from mc2jax.presolve import highs
from mc2jax.presolve.system import System
from mc2jax.stopping import stop_if_asked

# Corners of the planes that are tried for each direction wanted, and the fewest in a round.
_TRIES, _LEAST_TRIES = 2, 48
# In more dimensions a few planes say nothing, and random directions do as well.
_MOST_DIMENSIONS = 20


class Hull:
    """Points of a set, shape (p, r), and planes `normals @ y >= floors` that enclose it."""

    def __init__(self, points: Floats, normals: Floats, floors: Floats) -> None:
        self.points, self.normals, self.floors = points, normals, floors

    def add(self, points: Floats, normals: Floats, shortfall: float) -> None:
        """Take in searches that each ended about `shortfall` before the end of their direction."""
        self.points = np.vstack([self.points, points])
        self.normals = np.vstack([self.normals, normals])
        self.floors = np.append(self.floors, (self.points @ normals.T).min(axis=0) - shortfall)

    def next_directions(self, count: int, rng: np.random.Generator) -> tuple[Floats, float]:
        """Unit costs to lower next, shape (count, r), and the most distance that one may gain."""
        size = self.points.shape[1]
        random = _unit(rng.standard_normal((max(_TRIES * count, _LEAST_TRIES), size)))
        if size > _MOST_DIMENSIONS:
            return random[:count], np.inf
        corners, points = self._corners(random), self.points
        offsets = np.array([_nearest(points, corner) - corner for corner in corners])
        distances = np.linalg.norm(offsets, axis=1)
        widest, chosen = float(distances.max()), list[Floats]()
        while len(chosen) < count and distances.max() > 1e-3 * widest:
            at = int(np.argmax(distances))
            offset = _nearest(points, corners[at]) - corners[at]
            if np.linalg.norm(offset) < 0.99 * distances[at]:
                distances[at] = np.linalg.norm(offset)
                continue
            # Supposing that this search reaches its corner sends the others elsewhere.
            points, distances[at] = np.vstack([points, corners[at]]), 0
            chosen.append(_unit(offset))
        return np.vstack([*chosen, random])[:count], widest

    def _corners(self, costs: Floats) -> Floats:
        """For each cost, the corner of the planes at which it is least."""
        size = self.points.shape[1]
        floors = np.minimum(self.floors, (self.points @ self.normals.T).min(axis=0))
        lower = np.append(np.full(size, -np.inf), floors)
        solver = highs.load(
            System(sparse.csr_array(self.normals), lower, np.full_like(lower, np.inf))
        )
        corners = []
        for cost in costs:
            solver.changeColsCost(size, np.arange(size, dtype=np.int32), cost)
            is_found = highs.answer_status(solver) == highspy.HighsModelStatus.kOptimal
            corners.append(solver.getSolution().col_value if is_found else self.points[0])
        return np.array(corners)


def _nearest(points: Floats, target: Floats) -> Floats:
    """The mix of the points that is nearest to the target."""
    stop_if_asked()
    # Least squares with a row of ones gives the nearest mix's weights, up to their sum.
    matrix = np.vstack([(points - target).T, np.ones(len(points))])
    weights = optimize.nnls(matrix, np.eye(len(matrix))[-1], maxiter=50 * len(points))[0]
    return weights @ points / weights.sum()


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
