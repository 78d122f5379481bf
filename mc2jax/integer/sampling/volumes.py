"""Which patterns of a mixed model leave its continuous variables any volume.

The default law weighs a pattern by that volume, so it never draws the others.
"""

import numpy as np
from scipy import linalg

from mc2jax.integer.sampling.chains import held_to_level
from mc2jax.integer.sampling.completions import MixedModel
from mc2jax.integer.solving import solve_integer
from mc2jax.model.problem import Floats, Mask, Problem
from mc2jax.presolve.feasibility import as_system
from mc2jax.presolve.patterns import relaxation
from mc2jax.presolve.reduction import reduce
from mc2jax.runtime.context import RunContext
from mc2jax.stopping import stop_if_asked

# A search for a pattern with volume asks for this much room in each limit.
_ROOM = 1e-5


class Volumes:
    """Volume is measured in the directions that the relaxation leaves once the integers are set.

    Attributes:
        dimension: How many such directions there are.
    """

    def __init__(self, problem: Problem, level: float | None) -> None:
        self._model, self._level = MixedModel(problem, 0.0, level), level
        self._held = held_to_level(problem, level)
        relaxed = relaxation(self._held).without_objective()
        scaled, self._unit = as_system(relaxed).equilibrated()
        self._normals, self._equalities = scaled.normals(), reduce(relaxed).held
        self.dimension = self._directions(self._model.free).shape[1]

    def has_volume(self, x: Floats) -> bool:
        """For the pattern of a best completion. A semi-continuous variable's zero is a length."""
        stop_if_asked()
        off = int(self._model.switched_off(x).sum())
        return self._model.completions(x).dimension + off >= self.dimension

    def search(self, run: RunContext) -> Floats | None:
        """Look for a solution that is clear of every limit that those directions can leave."""
        model = self._held
        moving = self._model.free & (model.integrality == 0)
        rates = np.linalg.norm(self._normals[:, moving] @ self._directions(moving), axis=1)
        width = model.entry_upper - model.entry_lower
        room = np.minimum(_ROOM * np.minimum(self._unit * rates, 1), width / 4) * (rates > 1e-9)
        lower, upper = model.entry_lower + room, model.entry_upper - room
        size = model.num_variables
        roomy = model.replace(
            lower=lower[:size], upper=upper[:size], row_lower=lower[size:], row_upper=upper[size:]
        )
        has_level = self._level is not None and model.hessian is not None
        searched, run = roomy if has_level else roomy.without_objective(), run.part(0.3).hurried()
        for found in solve_integer(searched, run):
            if found.x is not None and not (
                has_level and model.sign * (model.objective(found.x) - self._level) >= 0
            ):
                return found.x
            if run.budget.remaining <= 0:
                break
        return None

    def _directions(self, moving: Mask) -> Floats:
        """An orthonormal basis of the ways that those variables can move together."""
        rows = self._normals[self._equalities][:, moving].toarray()
        rows = rows[rows.any(axis=1)]
        if not rows.size:
            return np.eye(rows.shape[1])
        return linalg.null_space(rows / np.linalg.norm(rows, axis=1)[:, None], rcond=1e-10)
