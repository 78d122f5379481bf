import numpy as np
import pytest

from mc2jax import Problem, Result, Status
from mc2jax.scipy.vertices import on_its_vertex

CORNER = Problem([1, 2], [[1, 1]], row_upper=4, upper=3, sense="max")


def moved(problem, x):
    x = np.array(x, float)
    objective, violation = float(problem.objective(x)), problem.max_violation(x)
    found = Result(Status.OPTIMAL, "", x, objective, objective, violation)
    return on_its_vertex(problem, found)


@pytest.mark.parametrize("error", [3e-10, -3e-10])
@pytest.mark.parametrize("integrality", [0, [1, 0]])
def test_a_point_beside_a_vertex_moves_onto_it(error, integrality):
    result = moved(CORNER.replace(integrality=integrality), [1, 3 + error])
    assert (result.x.tolist(), result.objective) == ([1, 3], 7) and result.bound >= 7


@pytest.mark.parametrize(
    ("problem", "x"),
    [
        (CORNER.replace(cost=[1, 1]), [2, 2]),
        (Problem([-1e10], [[1e10]], row_upper=1), [1e-10]),
        (Problem([1], [[1e10]], row_lower=1), [1e-10]),
        (Problem([1, 1], [[1, 1], [2, 2]], row_lower=[1, 2]), [0.5, 0.5]),
    ],
    ids=["on an edge", "the bound is worse", "the bound is infeasible", "dependent rows"],
)
def test_any_other_point_stays(problem, x):
    assert moved(problem, x).x.tolist() == x
