import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mc2jax import InputError
from mc2jax.drivers import solve_program
from mc2jax.geometry import Program
from mc2jax.geometry.program import as_arrays
from tests.helpers import FARMER, assert_lowers_for_cuda, quick_jit
from tests.programs import PROVED, assert_proved, awkward, stacked

COUNT = 120


def solve_all(fields, max_sweeps=100, max_pivots=1000):
    return jax.tree.map(np.asarray, compiled_batch(fields, max_sweeps, max_pivots))


@quick_jit
def compiled_batch(fields, max_sweeps, max_pivots):
    def one(own):
        program = Program(**own, constant=2.0)
        return solve_program(
            jax.random.key(0), program, max_sweeps=max_sweeps, max_pivots=max_pivots
        )

    return jax.vmap(one)(fields)


def solve_one(program, **options):
    return solve_program(jax.random.key(0), program, **options)


@pytest.mark.slow
@pytest.mark.parametrize("quadratic", [False, True])
def test_every_awkward_program_gets_a_proof_in_any_units(quadratic, x64):
    plain = [awkward(seed, quadratic) for seed in range(COUNT)]
    first = None
    for decades in (0, 3):
        problems = [awkward(seed, quadratic, decades) for seed in range(COUNT)]
        found = solve_all(stacked(problems))
        assert set(found.status) == set(PROVED)
        for i, problem in enumerate(problems):
            ray = found.duals[i] if found.infeasible[i] else found.ray[i]
            claim = found.status[i], found.objective[i], found.x[i], found.duals[i], ray
            assert_proved(problem, *claim, twin=plain[i])
        first = first or found
        np.testing.assert_allclose(found.objective, first.objective, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_the_chain_does_most_of_the_search_and_running_out_proves_nothing_false(x64):
    fields = stacked([awkward(seed) for seed in range(COUNT)])
    found, unannealed = solve_all(fields, 100, 1000), solve_all(fields, 0, 1000)
    assert found.pivots[found.optimal].sum() < unannealed.pivots[found.optimal].sum() / 2
    cut_short = solve_all(fields, 0, 0)
    is_proved = np.isin(cut_short.status, PROVED)
    assert {"feasible", "no_solution"} <= set(cut_short.status)
    np.testing.assert_allclose(
        cut_short.objective[is_proved], found.objective[is_proved], atol=1e-9
    )


@pytest.mark.slow
def test_single_precision_agrees_with_double(x64):
    fields = stacked([awkward(seed, decades=1) for seed in range(COUNT)])
    exact = solve_all(fields)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = solve_all({name: array.astype(np.float32) for name, array in fields.items()})
    is_proved = np.isin(found.status, PROVED)
    assert found.x.dtype == np.float32
    assert is_proved.mean() > 0.95
    np.testing.assert_allclose(found.objective[is_proved], exact.objective[is_proved], 1e-3, 1e-3)


def smooth_program(sign):
    """Its optimum has a tight row, an equality, a tight bound and a direction of its own."""
    matrix = [[1.0, 2.0, 1.0, 0.5], [1.0, -1.0, 0.5, 1.0], [1.0, 1.0, 1.0, 1.0]]
    hessian = np.diag([1.0, 2.0, 1.0, 1.5]) + 0.2
    limits = [-np.inf, 0.5, -9.0], [3.0, 0.5, 9.0], [0.0, 0.0, 0.1, 0.0], [9.0, 9.0, np.inf, 9.0]
    cost = np.array([-4.0, -6.0, 3.0, -3.0])
    return as_arrays(
        Program(sign * cost, np.array(matrix), *map(np.array, limits), sign * hessian, 1.0, sign)
    )


@quick_jit
def derivatives(program, tangent):
    """The optimal value, its forward derivative along the tangent, and its gradient."""

    def value(program):
        return solve_one(program).objective

    return *jax.jvp(value, (program,), (tangent,)), jax.grad(value)(program)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_value_differentiates_by_every_field_in_both_modes(sign, x64):
    program, rng = smooth_program(sign), np.random.default_rng(0)
    gradient = derivatives(program, program)[2]
    still = jax.tree.map(jnp.zeros_like, program)
    for names in (
        ["cost"],
        ["matrix"],
        ["hessian"],
        ["constant"],
        ["lower"],
        ["row_lower", "row_upper"],
    ):
        change = rng.normal(size=getattr(program, names[0]).shape)
        tangent = still._replace(**dict.fromkeys(names, jnp.asarray(change)))
        low, high = (
            derivatives(jax.tree.map(lambda a, b, h=h: a + h * b, program, tangent), tangent)[0]
            for h in (-1e-5, 1e-5)
        )
        forward = derivatives(program, tangent)[1]
        reverse = sum(jnp.vdot(getattr(gradient, name), change) for name in names)
        assert abs(forward) > 1e-3
        np.testing.assert_allclose([forward, reverse], (high - low) / 2e-5, rtol=1e-6)


def farm(limits):
    return solve_one(Program.from_problem(FARMER)._replace(row_upper=limits))


def test_nothing_else_differentiates():
    limits = jnp.asarray(FARMER.row_upper)
    for function in (
        jax.grad(lambda b: farm(b).x[0]),
        jax.jacfwd(lambda b: farm(b).duals),
        jax.grad(lambda b: jax.jit(farm)(b).reduced_costs[0]),
        jax.hessian(lambda b: farm(b).objective),
    ):
        with pytest.raises(InputError, match="only the objective"):
            jax.eval_shape(function, limits)


@pytest.mark.slow
def test_an_infeasible_item_leaves_the_others_gradient_alone():
    def total(scale):
        limits = scale * jnp.array([[75.0, 4000, 15000], [-1.0, 4000, 15000]])
        found = jax.lax.map(farm, limits, batch_size=2)
        return jnp.where(found.optimal, found.objective, 0).sum(), jax.lax.stop_gradient(found).x

    slope, x = quick_jit(jax.grad(total, has_aux=True))(1.0)
    assert slope == pytest.approx(6315.625, rel=1e-5)
    np.testing.assert_allclose(x[0], [21.875, 53.125], rtol=1e-5)


@pytest.mark.slow
def test_it_lowers_for_cuda_with_exact_products():
    def values(costs):
        program = smooth_program(1.0)
        return jax.vmap(
            jax.value_and_grad(lambda c: solve_one(program._replace(cost=c)).objective)
        )(costs)

    assert_lowers_for_cuda(values, jnp.ones((3, 4)))


def test_shapes_that_do_not_fit_are_named():
    with pytest.raises(ValueError, match=r"cost has shape \(5, 2\).*vmap"):
        solve_one(Program.from_problem(FARMER)._replace(cost=np.ones((5, 2))))
    with pytest.raises(ValueError, match="continuous"):
        Program.from_problem(FARMER.replace(integrality=1))
