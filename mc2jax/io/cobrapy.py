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
from mc2jax.model.problem import Floats, Indices, Problem

if TYPE_CHECKING:
    from cobra import Model
    from optlang.interface import Constraint, Objective, Variable
    from optlang.symbolics import Basic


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
        InputError: It is not a COBRApy model, or has a constraint that is not linear, or an
            objective that is neither linear nor quadratic.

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
    columns = {variable.name: j for j, variable in enumerate(variables)}
    matrix, products = Coefficients(), Coefficients()
    # The objective is one more row, and constants are one more column.
    for row, holder in enumerate([*constraints, model.solver.objective]):
        for names, value in _terms(holder, max_degree=1 if row < len(constraints) else 2):
            if len(names) == 2:
                products.add(columns[names[0]], columns[names[1]], value)
            else:
                matrix.add(row, columns[names[0]] if names else len(variables), value)
    half_hessian = products.to_sparse((len(variables), len(variables)))
    table = matrix.to_sparse((len(constraints) + 1, len(variables) + 1))
    constants = table[:, [-1]].toarray()[:, 0]
    row_lower, row_upper = _limits(constraints)
    return Problem(
        table[[-1], :-1].toarray()[0],
        table[:-1, :-1],
        row_lower - constants[:-1],
        row_upper - constants[:-1],
        *_limits(variables),
        hessian=half_hessian + half_hessian.T,
        integrality=[variable.type != "continuous" for variable in variables],
        sense=model.solver.objective.direction,
        constant=constants[-1],
        names=list(columns),
        row_names=[constraint.name for constraint in constraints],
        name=model.id or "",
    )


def _terms(holder: Constraint | Objective, max_degree: int) -> list[tuple[list[str], float]]:
    """Each term as the names of the variables that it multiplies, and its coefficient."""
    terms = holder.expression.as_coefficients_dict()
    if not all(term.is_Atom for term in terms):
        terms = holder.expression.expand().as_coefficients_dict()
    factors = {term: _factors(term) for term in terms}
    if getattr(holder, "indicator_variable", None) is not None or not all(
        len(each) <= max_degree and all(factor.is_Symbol for factor in each)
        for each in factors.values()
    ):
        shape = "linear" if max_degree == 1 else "linear or quadratic"
        raise InputError(f"{holder.name!r} is not {shape}, and cannot be converted")
    values = {term: term * value if term.is_Number else value for term, value in terms.items()}
    return [([factor.name for factor in factors[term]], float(values[term])) for term in terms]


def _factors(term: Basic) -> tuple[Basic, ...]:
    if term.is_Number:
        return ()
    if term.is_Pow and term.args[1] - 2 == 0:
        return term.args[0], term.args[0]
    return term.args if term.is_Mul else (term,)


def _limits(holders: list[Variable] | list[Constraint]) -> tuple[Floats, Floats]:
    lower = [-math.inf if each.lb is None else each.lb for each in holders]
    upper = [math.inf if each.ub is None else each.ub for each in holders]
    return np.array(lower, float), np.array(upper, float)


def _in_fluxes(parts: Problem, forward: Indices, reverse: Indices) -> Problem:
    """Put flux = forward - reverse. A reverse part stays only where it has a role of its own."""
    size = parts.num_variables
    hessian = sparse.csr_array((size, size)) if parts.hessian is None else parts.hessian
    rows = sparse.vstack([parts.matrix, sparse.csr_array(parts.cost[None]), hessian], format="csc")
    is_zero = (parts.lower == 0) & (parts.upper == 0)
    is_uneven = abs(rows[:, forward] + rows[:, reverse]).sum(axis=0) > 0
    is_split = is_uneven & ~is_zero[forward] & ~is_zero[reverse]
    added = np.setdiff1d(np.arange(size), np.append(forward, reverse))
    kept = np.concatenate([forward, added, reverse[is_split]])
    # Each part in the new variables. A flux that can only run backwards is minus its reverse part.
    lift, is_backward = Coefficients(), is_zero[forward] & ~is_zero[reverse]
    fluxes, others = np.arange(len(forward)), np.arange(len(forward), len(kept))
    lift.extend(np.where(is_backward, reverse, forward), fluxes, np.where(is_backward, -1, 1))
    lift.extend(kept[others], others, np.ones(len(others)))
    lift.extend(forward[is_split], others[len(added) :], np.ones(is_split.sum()))
    to_parts = lift.to_sparse((size, len(kept)))
    lower, upper = parts.lower[kept], parts.upper[kept]
    lower[fluxes] -= parts.upper[reverse]
    upper[fluxes] -= parts.lower[reverse]
    problem = parts.replace(
        cost=parts.cost @ to_parts,
        matrix=parts.matrix @ to_parts,
        hessian=to_parts.T @ hessian @ to_parts,
        lower=lower,
        upper=upper,
        integrality=parts.integrality[kept],
        names=[parts.names[j] for j in kept],
    )
    split = forward[is_split]
    return problem.with_rows(to_parts[split], parts.lower[split], parts.upper[split])
