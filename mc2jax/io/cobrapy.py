"""Converts a COBRApy model in memory. COBRApy itself is never imported.

COBRApy's solver holds each flux as a forward part less a reverse part, and the user's own
constraints and objective are written in those parts. Here a flux is one variable again.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from mc2jax.errors import InputError
from mc2jax.io.builder import Coefficients
from mc2jax.problem import Floats, Indices, Problem

if TYPE_CHECKING:
    from cobra import Model
    from optlang.interface import Constraint, Objective, Variable


def from_cobra(model: Model) -> Problem:
    """Convert a COBRApy model as it stands, with any constraints and variables added to it.

    Args:
        model: A `cobra.Model`. It is not changed, and later changes to it are not followed.

    Returns:
        A `Problem` whose first variables are the fluxes, named by the reactions' ids, and whose
        rows are the metabolites' balances and the added constraints. The added variables follow.
        If a constraint or the objective counts both directions of a reversible reaction, as a
        limit on total flux does, its reverse part comes last, under COBRApy's name for it.

    Raises:
        InputError: It is not a COBRApy model, or has a part that is not linear.

    Example:
        >>> import cobra
        >>> model, uptake = cobra.Model("cell"), cobra.Reaction("uptake", upper_bound=10)
        >>> model.add_reactions([uptake])
        >>> model.add_cons_vars(model.problem.Constraint(uptake.flux_expression, ub=4))
        >>> problem = from_cobra(model)
        >>> problem.names, problem.upper, problem.row_upper
        (('uptake',), array([10.]), array([4.]))
    """
    if not all(hasattr(model, name) for name in ("reactions", "solver")):
        raise InputError(f"expected a cobra.Model, not a {type(model).__name__}")
    model.solver.update()
    parts = _in_parts(model)
    index = {name: j for j, name in enumerate(parts.names)}
    forward = np.array([index[each.forward_variable.name] for each in model.reactions], np.intp)
    reverse = np.array([index[each.reverse_variable.name] for each in model.reactions], np.intp)
    return _in_fluxes(parts, forward, reverse)


def _in_parts(model: Model) -> Problem:
    """The program that COBRApy's solver holds."""
    variables, constraints = list(model.solver.variables), list(model.solver.constraints)
    columns, matrix = {variable.name: j for j, variable in enumerate(variables)}, Coefficients()
    # The objective is one more row, and constants are one more column.
    for row, holder in enumerate([*constraints, model.solver.objective]):
        for name, value in _terms(holder):
            matrix.add(row, len(variables) if name is None else columns[name], value)
    table = matrix.to_sparse((len(constraints) + 1, len(variables) + 1))
    constants = table[:, [-1]].toarray()[:, 0]
    row_lower, row_upper = _limits(constraints)
    return Problem(
        table[[-1], :-1].toarray()[0],
        table[:-1, :-1],
        row_lower - constants[:-1],
        row_upper - constants[:-1],
        *_limits(variables),
        integrality=[variable.type != "continuous" for variable in variables],
        sense=model.solver.objective.direction,
        constant=constants[-1],
        names=list(columns),
        row_names=[constraint.name for constraint in constraints],
        name=model.id or "",
    )


def _terms(holder: Constraint | Objective) -> list[tuple[str | None, float]]:
    """The coefficient of each variable by name, and of None for a constant."""
    terms = holder.expression.as_coefficients_dict()
    if not all(term.is_Atom for term in terms):
        terms = holder.expression.expand().as_coefficients_dict()
    has_indicator = getattr(holder, "indicator_variable", None) is not None
    if has_indicator or not all(term.is_Atom for term in terms):
        raise InputError(f"{holder.name!r} is not linear, and cannot be converted")
    return [
        (None, float(term * value)) if term.is_Number else (term.name, float(value))
        for term, value in terms.items()
    ]


def _limits(holders: list[Variable] | list[Constraint]) -> tuple[Floats, Floats]:
    lower = [-math.inf if each.lb is None else each.lb for each in holders]
    upper = [math.inf if each.ub is None else each.ub for each in holders]
    return np.array(lower, float), np.array(upper, float)


def _in_fluxes(parts: Problem, forward: Indices, reverse: Indices) -> Problem:
    """Put flux = forward - reverse. A reverse part stays only where it has a role of its own."""
    rows = sparse.vstack([parts.matrix, sparse.csr_array(parts.cost[None])], format="csc")
    is_zero = (parts.lower == 0) & (parts.upper == 0)
    is_uneven = abs(rows[:, forward] + rows[:, reverse]).sum(axis=0) > 0
    is_split = is_uneven & ~is_zero[forward] & ~is_zero[reverse]
    added = np.setdiff1d(np.arange(parts.num_variables), np.append(forward, reverse))
    kept = np.concatenate([forward, added, reverse[is_split]])
    # Each part in the new variables. A flux that can only run backwards is minus its reverse part.
    lift, is_backward = Coefficients(), is_zero[forward] & ~is_zero[reverse]
    fluxes, others = np.arange(len(forward)), np.arange(len(forward), len(kept))
    lift.extend(np.where(is_backward, reverse, forward), fluxes, np.where(is_backward, -1, 1))
    lift.extend(kept[others], others, np.ones(len(others)))
    lift.extend(forward[is_split], others[len(added) :], np.ones(is_split.sum()))
    to_parts = lift.to_sparse((parts.num_variables, len(kept)))
    lower, upper = parts.lower[kept], parts.upper[kept]
    lower[fluxes] -= parts.upper[reverse]
    upper[fluxes] -= parts.lower[reverse]
    problem = parts.replace(
        cost=parts.cost @ to_parts,
        matrix=parts.matrix @ to_parts,
        lower=lower,
        upper=upper,
        integrality=parts.integrality[kept],
        names=[parts.names[j] for j in kept],
    )
    split = forward[is_split]
    return problem.with_rows(to_parts[split], parts.lower[split], parts.upper[split])
