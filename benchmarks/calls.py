"""Every public call that computes, on a small model whose answer is known.

A call that draws names its chains and draws, so that it does the same work on any device.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import mc2jax
from benchmarks.models import binary
from mc2jax import Problem, Scenario, TwoStageProblem

_rng = np.random.default_rng(0)
_ROWS = _rng.integers(1, 9, (6, 10))
LINEAR = Problem(-_rng.uniform(1, 2, 10), _ROWS, row_upper=_ROWS.sum(axis=1) / 3, upper=1)
COSTS = LINEAR.cost * _rng.uniform(0.5, 1.5, (20, 10))
_WEIGHTS = _rng.integers(5, 60, (2, 12))
KNAPSACK = binary(-_rng.integers(5, 60, 12), _WEIGHTS, row_upper=_WEIGHTS.sum(axis=1) // 2)
# Under exp(-κ Σx) on this corner of a cube, Σx has a truncated gamma law.
CORNER, KAPPA, LADDER = Problem(np.ones(4), np.ones((1, 4)), row_upper=1), 5.0, (1.0, 20.0)
# The point of the simplex that is nearest to a target, and the vertex of a cube that is farthest.
TARGET = np.array([0.9, 0.6, 0.2, -0.1])
NEAREST = Problem(-TARGET, np.ones((1, 4)), 1, 1, hessian=np.eye(4))
FARTHEST = Problem(TARGET, upper=1, hessian=-np.eye(4))
# Two goods are ordered at 1 a unit, and sold at this price up to one of 38 demands.
PRICE, DEMANDS = 3.0, _rng.uniform(10, 20, (38, 2))
RETURNS, RISKS = np.array([0.08, 0.05, 0.03]), 0.02 * (np.eye(3) + 1)
CENTRE = 0.3, 0.5, 0.6
_DRAWS: dict[str, Any] = {"chains": 64, "draws": 400}


def shop(scenarios: int = len(DEMANDS)) -> TwoStageProblem:
    sell = Problem([-PRICE] * 2, np.vstack([np.eye(2)] * 2), row_upper=0)
    demands = [Scenario(right_side=[0, 0, *demand]) for demand in DEMANDS[:scenarios]]
    return TwoStageProblem.from_stages(Problem([1, 1]), sell, -np.eye(4, 2), demands)


def _key() -> Any:
    import jax

    return jax.random.key(0)


def _near_centre(key: Any, x: Any) -> Any:
    import jax

    return np.array(CENTRE) + 0.1 * jax.random.normal(key, (3,))


def _closeness(point: Any, x: Any) -> Any:
    return 2 - ((x - point) ** 2).sum()


def _ascended(method: Callable[..., Any]) -> Any:
    cube = mc2jax.geometry.Polytope.box(np.zeros(3), 1.0)
    return np.asarray(method(_key(), _closeness, _near_centre, cube, np.zeros(3), num_steps=400))


def _as_scipy(problem: Problem) -> dict[str, Any]:
    return {"c": problem.cost, "A_ub": problem.matrix, "b_ub": problem.row_upper, "bounds": (0, 1)}


def _annealed_by_driver() -> Any:
    model = mc2jax.prepare(LINEAR)
    state, _ = mc2jax.drivers.anneal(_key(), model.kernel(), model.starts(32))
    return np.asarray(model.restore(state.best.position))


def _log_normalizers() -> Any:
    model = mc2jax.prepare(CORNER)
    return np.array([model.log_normalizer(_key(), kappa) for kappa in LADDER])


# A name is that of the function or method, and after a colon that of one of its routes.
CALLS: dict[str, Callable[[], Any]] = {
    "solve: linear": lambda: mc2jax.solve(LINEAR),
    "solve: quadratic": lambda: mc2jax.solve(NEAREST),
    "solve: not convex": lambda: mc2jax.solve(FARTHEST, chains=32),
    "solve: integer": lambda: mc2jax.solve(KNAPSACK),
    "solve: two stages": lambda: mc2jax.solve(shop(), recourse="dual"),
    "linprog": lambda: mc2jax.linprog(**_as_scipy(LINEAR)),
    "scipy.linprog": lambda: mc2jax.scipy.linprog(**_as_scipy(LINEAR)),
    "scipy.milp": lambda: mc2jax.scipy.milp(
        KNAPSACK.cost,
        integrality=1,
        bounds=(0, 1),
        constraints=(KNAPSACK.matrix, -np.inf, KNAPSACK.row_upper),
    ),
    "solve_batch": lambda: mc2jax.solve_batch(LINEAR, cost=COSTS),
    "estimate": lambda: mc2jax.estimate(CORNER, KAPPA),
    "count": lambda: mc2jax.count(KNAPSACK),
    "solutions": lambda: mc2jax.solutions(KNAPSACK, margin=30),
    "ranges: integer": lambda: mc2jax.ranges(KNAPSACK, margin=30),
    "ranges: linear": lambda: mc2jax.ranges(CORNER, level=0.5),
    "alternatives": lambda: mc2jax.alternatives(CORNER, level=0.5, count=20),
    "sample: linear": lambda: mc2jax.sample(CORNER, KAPPA, **_DRAWS),
    "sample: ladder": lambda: mc2jax.sample(CORNER, LADDER, **_DRAWS),
    "sample: integer": lambda: mc2jax.sample(KNAPSACK, 0.05, **_DRAWS),
    "sample_truncated_normal": lambda: mc2jax.sample_truncated_normal(
        TARGET, np.eye(4), bounds=(0, 2), **_DRAWS
    ),
    "sample_decisions": lambda: mc2jax.sample_decisions(mc2jax.solve(shop(2)), 2.0, **_DRAWS),
    "log_normalizer": lambda: mc2jax.log_normalizer(CORNER, KAPPA, particles=256),
    # This error takes more draws than NumPy makes before the compiled program takes over.
    "normal_probability": lambda: mc2jax.normal_probability(
        np.zeros(30), (np.eye(30) + 1) / 2, bounds=(0, None), relative_error=1.5e-4
    ),
    "prepare": _annealed_by_driver,
    "PreparedModel.sample": lambda: np.asarray(mc2jax.prepare(CORNER).sample(_key(), KAPPA, 256).x),
    "PreparedModel.mean": lambda: np.asarray(mc2jax.prepare(CORNER).mean(_key(), KAPPA)),
    "PreparedModel.log_normalizer": _log_normalizers,
    "minimize": lambda: mc2jax.minimize(lambda x: ((x - TARGET) ** 2).sum(), [(0, 0.7)] * 4),
    "sample_function": lambda: mc2jax.sample_function(
        lambda x: ((x - TARGET) ** 2).sum() / 2, [(0, 2)] * 4, rungs=1, **_DRAWS
    ),
    "maximize_expectation": lambda: mc2jax.maximize_expectation(
        _closeness, _near_centre, Problem(np.zeros(3), upper=1), copies=256
    ),
    "optimize_portfolio": lambda: mc2jax.optimize_portfolio(RETURNS, RISKS, draws=400),
    "robbins_monro": lambda: _ascended(mc2jax.robbins_monro),
    "sample_average": lambda: _ascended(mc2jax.sample_average),
}
