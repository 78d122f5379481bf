"""The programs that only the one-call functions build also lower for CUDA."""

import pkgutil

import jax
import numpy as np
import pytest

import mc2jax
from mc2jax import Problem
from mc2jax.examples import farmer
from tests.lowering import rounded_products

# A mixed model, whose draws come from chains and not from a list.
CHOICE = Problem([0, 0], [[1, 1]], 0, 1.5, upper=1, integrality=[1, 0])
# Too large a quadratic for the tree, so that it goes to the sweeps.
CUT = Problem(
    np.ones(101), hessian=-3 * (np.eye(101, k=1) + np.eye(101, k=-1)), upper=1, integrality=1
)
CALLS = [
    ("stochastic.one_stage:_run_chunk", lambda: farmer.solve(20)),
    ("stochastic.one_stage:_run_chunk", lambda: mc2jax.optimize_portfolio([0.1, 0.1], np.eye(2))),
    ("integer.search.sweeping:_chunk", lambda: mc2jax.solve(CUT)),
    ("sampling.frozen:run_chains", lambda: mc2jax.sample(CHOICE)),
]


class Lowered(Exception):
    pass


@pytest.mark.parametrize(("name", "call"), CALLS)
@pytest.mark.slow
def test_it_lowers_with_the_arguments_of_a_real_call(name, call, monkeypatch):
    program = pkgutil.resolve_name(f"mc2jax.{name}")

    def lower(*arguments, **keywords):
        raise Lowered(jax.export.export(program, platforms=["cuda"])(*arguments, **keywords))

    monkeypatch.setattr(f"mc2jax.{name.replace(':', '.')}", lower)
    with pytest.raises(Lowered) as caught:
        call()
    assert caught.value.args[0].platforms == ("cuda",)
    module = caught.value.args[0].mlir_module()
    assert "callback" not in module
    assert rounded_products(module) == []
