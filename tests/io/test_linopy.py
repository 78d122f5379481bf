"""Models as linopy writes them, against the arrays that linopy itself holds."""

import numpy as np
import pandas
import pytest

import mc2jax


def planning_model():
    import linopy  # only the slow tests install it

    model = linopy.Model()
    plants, hours = (
        pandas.Index(["wind farm", "gas"], name="plant"),
        pandas.RangeIndex(3, name="hour"),
    )
    built = model.add_variables(0, 50, coords=[plants], name="Generator-p_nom")
    output = model.add_variables(0, coords=[plants, hours], name="Generator-p")
    trade = model.add_variables(coords=[hours], name="trade")
    units = model.add_variables(-2, 4, integer=True, name="units")
    on = model.add_variables(binary=True, name="on")
    model.add_constraints(output <= 0.75 * built, name="capacity")
    model.add_constraints(output.sum("plant") + trade == 10, name="demand")
    model.add_constraints(trade + 1e-7 * units - 3 * on >= -2.5, name="line")
    model.add_objective(-3 * built.sum() - output.sum() - 9 * trade.sum() + on, sense="max")
    return model


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("name", ["plan.lp", "plan.mps"])
@pytest.mark.slow
def test_the_model_is_the_one_that_linopy_holds(name, named, tmp_path):
    model = planning_model()
    model.to_file(tmp_path / name, explicit_coordinate_names=named, progress=False)
    problem, held = mc2jax.read(tmp_path / name), model.matrices
    # Each name ends in its variable's number, and an LP file lists them in order of first use.
    order = np.argsort([int(each.replace("#", "x").rpartition("x")[2]) for each in problem.names])
    assert problem.sense == "max"
    for ours, theirs in (
        (problem.cost[order], held.c),
        (problem.lower[order], held.lb),
        (problem.upper[order], held.ub),
        (problem.integrality[order] > 0, held.vtypes != "C"),
        (problem.matrix.toarray()[:, order], held.A.toarray()),
        (problem.row_lower, np.where(held.sense == "<", -np.inf, held.b)),
        (problem.row_upper, np.where(held.sense == ">", np.inf, held.b)),
    ):
        np.testing.assert_array_equal(ours, theirs)
