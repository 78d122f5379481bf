"""Gives HiGHS a whole `Problem`, objective and integers included, and checks its points."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from mc2jax.checks import certificates
from mc2jax.integer.presolve.rewriting import snapped, with_switches
from mc2jax.model.problem import Floats, Problem
from mc2jax.presolve.highs import interruptible
from mc2jax.presolve.matrices import power_of_two
from mc2jax.presolve.patterns import relaxation, switched, with_pattern_of, with_switch_values
from mc2jax.presolve.squares import as_squares, is_plainly_nonconvex
from mc2jax.results.result import Status
from mc2jax.stopping import stop_if_asked

Options = Mapping[str, bool | int | float | str]

# HiGHS refuses a larger coefficient, and by default drops a smaller one.
_LARGEST, _SMALLEST = 1e15, 1e-9
_NOTABLE_VIOLATION = 1e-9
_VERDICTS = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
}


class HighsAnswer(NamedTuple):
    """How a solve ended. Only `x` has been checked: the rest is HiGHS's word.

    Attributes:
        status: `optimal` means within the gap that was asked for, and comes only with a point.
        x: A feasible point of the model as given, or None.
        bound: With integers, a limit on the optimum in the model's own sense, or None.
        duals: Without integers, the derivatives of the optimum by the rows' limits, or None.
        nodes, pivots: Its work, which no clock affects.
    """

    status: Status
    x: Floats | None = None
    bound: float | None = None
    duals: Floats | None = None
    nodes: int = 0
    pivots: int = 0


def why_highs_refuses(problem: Problem) -> str:
    """What HiGHS cannot take in this model, to follow "HiGHS cannot take". Empty if nothing."""
    semi = switched(problem)
    if not np.isfinite([problem.lower[semi], problem.upper[semi]]).all():
        return "a semi-continuous variable without a bound"
    numbers = problem.matrix.data, problem.cost, problem.lower[semi], problem.upper[semi]
    if np.abs(np.concatenate(numbers)).max() >= _LARGEST:
        return f"a coefficient of {_LARGEST:g} or more"
    if problem.hessian is None:
        return ""
    if problem.integrality.any():
        return "a quadratic objective with integers"
    energy = problem.sign * problem.hessian
    if is_plainly_nonconvex(problem) or not as_squares(energy, problem.num_variables).is_convex:
        return "an objective that is not convex"
    return ""


class HighsForm:
    """A model as HiGHS gets it: minimised, and with a binary for each semi-continuous variable.

    Attributes:
        unit: The model's objective for each unit of HiGHS's. It is negative if the model maximises.
        arrays: The arguments of `Highs.passModel`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        model = with_switches(problem) if problem.integrality.any() else problem
        size, self.has_integers = model.num_variables, bool(model.integrality.any())
        hessian = sparse.csc_array((size, size)) if model.hessian is None else model.hessian
        largest = max(np.abs(model.cost).max(), np.abs(hessian.data).max(initial=0))
        # HiGHS's tolerances are absolute, so it would take tiny costs for zeros.
        self.unit = problem.sign * (float(power_of_two(largest)) if 0 < largest < 1 else 1.0)
        matrix, triangle = model.matrix.tocsc(), sparse.tril(hessian / self.unit, format="csc")
        self._has_tiny_entries = bool(np.abs(matrix.data).min(initial=1) <= _SMALLEST)
        formats = int(highspy.MatrixFormat.kColwise), int(highspy.HessianFormat.kTriangular)
        self.arrays: tuple[Any, ...] = (
            *(size, model.num_rows, matrix.nnz, triangle.nnz, *formats),
            *(int(highspy.ObjSense.kMinimize), model.constant / self.unit, model.cost / self.unit),
            *(model.lower, model.upper, model.row_lower, model.row_upper),
            *(matrix.indptr, matrix.indices, matrix.data),
            *(triangle.indptr, triangle.indices, triangle.data),
            model.integrality.astype(np.int32),
        )

    def options(self, seed: int, gap: float) -> Options:
        """HiGHS's settings for a silent solve to within `gap`, as `Result.gap` measures it."""
        return {
            "output_flag": False,
            "random_seed": seed % 2**31,
            "mip_rel_gap": max(gap, certificates.GAP_TOLERANCE / 2),
            "mip_abs_gap": gap / abs(self.unit),
            "small_matrix_value": 1e-12 if self._has_tiny_entries else _SMALLEST,
            # Its default moves a quadratic's duals too far for them to prove anything.
            "qp_regularization_value": 1e-13,
        }

    def values(self, x: Floats) -> Floats:
        """A point of the model, in HiGHS's variables."""
        return with_switch_values(self.problem, x)

    def bound(self, value: float) -> float | None:
        """HiGHS's bound, in the model's own sense."""
        return self.unit * value + 0.0 if math.isfinite(value) else None

    def checked_point(self, values: Floats) -> Floats | None:
        """HiGHS's point as a solution of the model as given, or None if it cannot be made one.

        An integer that is off by HiGHS's tolerance can open a big-M. So if rounding breaks a limit,
        or the point leans on the tolerance, the continuous variables are solved for again.
        """
        problem, size = self.problem, self.problem.num_variables
        x = values[:size].copy()
        x[switched(problem)] *= values[size:].round()
        x = snapped(problem, x)[0]
        violation = problem.max_violation(x)
        is_sound = violation <= _NOTABLE_VIOLATION and certificates.is_feasible(problem, x)
        if self.has_integers and not is_sound and math.isfinite(violation):
            repaired = Completer(problem).completed(x)
            x = x if repaired is None else repaired
        return x if certificates.is_feasible(problem, x) else None

    def answer(
        self, model_status: int, values: Floats | None, bound: float, duals: Floats | None
    ) -> HighsAnswer:
        """What HiGHS ended with. A status that the check of its point contradicts is dropped."""
        x = None if values is None else self.checked_point(values)
        status = _VERDICTS.get(highspy.HighsModelStatus(model_status))
        if status is None or (status == Status.INFEASIBLE) == (x is not None):
            status = Status.NO_SOLUTION if x is None else Status.FEASIBLE
        if self.has_integers:
            return HighsAnswer(status, x, self.bound(bound))
        return HighsAnswer(status, x, duals=None if duals is None else self.unit * duals)


class Completer:
    """Finds the best continuous part for one pattern after another, each from the last basis."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def _highs(self) -> highspy.Highs:
        form = HighsForm(relaxation(self._problem))
        highs = _loaded(form, {**form.options(0, 0), "primal_feasibility_tolerance": 1e-9})
        interruptible(highs)
        return highs

    def completed(self, x: Floats) -> Floats | None:
        """The best checked point with the integers and switches of `x`, if there is one."""
        rest, size = with_pattern_of(self._problem, x), len(x)
        self._highs.changeColsBounds(size, np.arange(size, dtype=np.int32), rest.lower, rest.upper)
        self._highs.run()
        stop_if_asked()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        best = np.clip(self._highs.getSolution().col_value, rest.lower, rest.upper) + 0.0
        return best if certificates.is_feasible(self._problem, best) else None


def _loaded(form: HighsForm, options: Options) -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ValueError(f"HiGHS refuses the option {name}={value!r}")
    highs.passModel(*form.arrays)
    return highs


def solve_by_highs(
    problem: Problem,
    *,
    seconds: float = math.inf,
    start: Floats | None = None,
    seed: int = 0,
    gap: float = 0.0,
    options: Options | None = None,
) -> HighsAnswer:
    """Solve a model that HiGHS does not refuse, on this thread and without holding the GIL.

    Args:
        seconds: After this long, such as `run.budget.remaining`, the best so far is returned.
        start: A feasible point, which helps only with integers.
        options: More of HiGHS's own, such as `mip_max_nodes` to limit the work without a clock.

    Raises:
        Stopped: If the call that this thread works for has ended.
    """
    form = HighsForm(problem)
    highs = _loaded(form, {**form.options(seed, gap), **(options or {})})
    if start is not None and form.has_integers:
        known = form.values(start)
        highs.setSolution(len(known), np.arange(len(known), dtype=np.int32), known)
    interruptible(highs, seconds)
    highs.run()
    stop_if_asked()
    info, solution = highs.getInfo(), highs.getSolution()
    values = np.array(solution.col_value) if solution.value_valid else None
    duals = np.array(solution.row_dual) if solution.dual_valid else None
    bound = info.mip_dual_bound if info.valid else -math.inf
    answer = form.answer(int(highs.getModelStatus()), values, bound, duals)
    nodes, pivots = max(info.mip_node_count, 0), max(info.simplex_iteration_count, 0)
    return answer._replace(nodes=nodes, pivots=pivots)
