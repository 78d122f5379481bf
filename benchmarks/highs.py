"""HiGHS, as the rival and as the judge."""

import time

import highspy
from scipy import sparse

from benchmarks.harness import Record
from mc2jax import Problem


def load_highs(problem: Problem) -> highspy.Highs:
    model = highspy.HighsModel()
    lp, matrix = model.lp_, problem.matrix.tocsc()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_ = problem.cost, problem.constant
    lp.col_lower_, lp.col_upper_ = problem.lower, problem.upper
    lp.row_lower_, lp.row_upper_ = problem.row_lower, problem.row_upper
    lp.col_names_, lp.row_names_ = list(problem.names), list(problem.row_names)
    lp.sense_ = highspy.ObjSense(int(problem.sign))
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    kinds = highspy.HighsVarType
    if problem.integrality.any():
        lp.integrality_ = [kinds(int(code)) for code in problem.integrality]
    if problem.hessian is not None:
        triangle, hessian = sparse.tril(problem.hessian, format="csc"), model.hessian_
        hessian.dim_, hessian.start_ = problem.num_variables, triangle.indptr
        hessian.index_, hessian.value_ = triangle.indices, triangle.data
    solver = highspy.Highs()
    solver.silent()
    solver.passModel(model)
    return solver


def run_highs(problem: Problem, limit: float, **options: float | str) -> Record:
    solver = load_highs(problem)
    for name, value in {"time_limit": float(limit), **options}.items():
        solver.setOptionValue(name, value)
    started = time.monotonic()
    solver.run()
    found = solver.getInfo().primal_solution_status == 2
    objective, x = solver.getInfo().objective_function_value, list(solver.getSolution().col_value)
    return {
        "seconds": time.monotonic() - started,
        "status": solver.modelStatusToString(solver.getModelStatus()).lower(),
        "objective": objective if found else None,
        "x": x if found else None,
    }
