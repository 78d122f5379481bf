import jax
import numpy as np

from mc2jax.geometry import loops
from mc2jax.runtime import routines


def dispatched(program):
    """The optimised operations that the runtime launches one by one."""
    return program.as_text().partition("\nENTRY ")[2]


def test_this_xla_compiles_a_loop_into_one_routine():
    """Without that, everything still works, but several times more slowly."""
    options = routines.routine_options("cpu")
    assert options is not None

    def doubled_thrice(values):
        return jax.lax.fori_loop(0, 3, lambda _, values: 2 * values, values)

    # XLA makes one routine of a loop over a small array unasked, so this one is large.
    values = np.arange(2**16, dtype=np.float32)
    plain, joined = (
        jax.jit(function, compiler_options=options).lower(values).compile()
        for function in (doubled_thrice, loops.as_one_routine(doubled_thrice))
    )
    assert " while(" in dispatched(plain)
    assert " while(" not in dispatched(joined) and 'xla_cpu_small_call="true"' in dispatched(joined)
    np.testing.assert_array_equal(joined(values), 8 * values)


def test_a_building_block_runs_in_one_routine():
    options = routines.routine_options("cpu")
    find = jax.jit(loops.as_one_routine(loops.places_of), compiler_options=options)
    places, count = find(np.array([False, True, True]))
    assert places[:count].tolist() == [1, 2]


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    known = {"xla_backend_optimization_level": 1}
    monkeypatch.setattr(routines, "program_folder", lambda: None)
    monkeypatch.setattr(routines, "_CANDIDATES", (known | {"xla_no_such_option": 1}, known))
    assert routines.routine_options.__wrapped__("cpu") == known
