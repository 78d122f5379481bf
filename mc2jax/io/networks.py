"""What the readers of metabolic models share: from reactions and metabolites to a `Problem`."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mc2jax.errors import InputError, ModelWarning, warn_caller
from mc2jax.io.builder import size_fault
from mc2jax.model.problem import Floats, Problem, Sense

# The limit on a flux that COBRApy and the COBRA Toolbox supply where a file states none.
DEFAULT_FLUX_LIMIT = 1000.0

Limits = tuple[Floats, Floats]


class Network(NamedTuple):
    """A metabolic model: fluxes and balances, followed by any extra variables and rows.

    With the extra ones there are n variables and m rows.

    Attributes:
        matrix: Shape (m, n). It starts with the stoichiometry.
        bounds, row_limits: The lower and the upper ones, of shapes (n,) and (m,).
        cost, integrality: Shape (n,).
        hessian: Shape (n, n). It need not be symmetric.
        extra_variables, extra_rows: Their ids, which may be empty or repeated.
    """

    name: str
    reactions: Sequence[str]
    metabolites: Sequence[str]
    matrix: sparse.csr_array
    bounds: Limits
    row_limits: Limits
    cost: ArrayLike
    sense: Sense = "max"
    hessian: sparse.csr_array | None = None
    integrality: ArrayLike | None = None
    extra_variables: Sequence[str] = ()
    extra_rows: Sequence[str] = ()

    def as_problem(self, path: Path) -> Problem:
        """The model, or an `InputError` that names the reaction or metabolite at fault."""
        if not self.reactions:
            raise InputError(f"{path}: the model has no reactions")
        squares = 0 if self.hessian is None else self.hessian.nnz
        require_room(path, sum(self.matrix.shape), self.matrix.nnz + squares)
        try:
            names = _distinct("reaction", self.reactions, "variable", self.extra_variables)
            row_names = _distinct("metabolite", self.metabolites, "constraint", self.extra_rows)
            _require_values("flux", names, *self.bounds)
            _require_values("value", row_names, *self.row_limits)
            terms = self.matrix.tocoo()
            for column in terms.col[~np.isfinite(terms.data)][:1]:
                raise InputError(f"a coefficient of {names[column]!r} is not finite")
            return Problem(
                self.cost,
                self.matrix,
                *self.row_limits,
                *self.bounds,
                hessian=None if self.hessian is None else (self.hessian + self.hessian.T) / 2,
                integrality=self.integrality,
                sense=self.sense,
                names=names,
                row_names=row_names,
                name=self.name or path.name.split(".")[0],
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _distinct(kind: str, ids: Sequence[str], extra_kind: str, extra: Sequence[str]) -> list[str]:
    """The ids, then the extra ones. Nothing refers to those, so a number can tell them apart."""
    names = dict.fromkeys(ids)
    if len(names) < len(ids):
        raise InputError(f"more than one {kind} has the id {Counter(ids).most_common(1)[0][0]!r}")
    for number, stated in enumerate(extra, 1):
        name = stated or f"{extra_kind}{number}"
        while name in names:
            name += f"_{number}"
        names[name] = None
    return list(names)


def _require_values(what: str, names: Sequence[str], lower: Floats, upper: Floats) -> None:
    for at in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise InputError(
            f"no {what} of {names[at]!r} lies between its bounds, {lower[at]:g} and {upper[at]:g}"
        )


def limits_by_sense(senses: ArrayLike, lower: Floats, upper: Floats) -> Limits:
    """Rows' limits, where the sense L lifts the lower one, G the upper one and E neither."""
    letters = np.asarray(senses, str)
    return np.where(letters == "L", -np.inf, lower), np.where(letters == "G", np.inf, upper)


def require_room(path: Path, names: int, nonzeros: int) -> None:
    """Stop a model that would not fit in memory."""
    if fault := size_fault(names, nonzeros):
        raise InputError(f"{path}: {fault}")


def warn_about(path: Path, message: str) -> None:
    """Warn of a reading, in a format that has no lines to name."""
    warn_caller(f"{path}: {message}", ModelWarning)


def warn_of_parts_beyond_cobrapy(path: Path, is_stated: dict[str, bool]) -> None:
    """Name the parts of a model that were read, and that COBRApy would not have."""
    if parts := [part for part, stated in is_stated.items() if stated]:
        warn_about(
            path,
            "these parts are read, but COBRApy leaves them out, so its answers may differ: "
            f"{'; '.join(parts)}.",
        )
