import types

import numpy as np
import pytest
from matplotlib import pyplot

import mc2jax
from mc2jax import plots
from mc2jax.examples import REFINERY
from tests.helpers import FARMER


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_the_region_has_the_polygons_corners_and_names_stay_text():
    problem = FARMER.replace(names=["$\\frac$", "y"])
    samples = mc2jax.sample(problem)
    axes = plots.region(problem, samples)
    assert [21.875, 53.125] in axes.patches[0].get_xy().round(6).tolist()
    for figure in (axes.figure, plots.traces(samples), plots.marginals(samples)):
        figure.canvas.draw()
    assert axes.get_xlabel() == "\\$\\frac\\$"


def test_swap_rates():
    axes = plots.swap_rates(types.SimpleNamespace(ladder=[1, 2, 4], swap_rates=[0.3, 0.5]))
    np.testing.assert_array_equal(axes.patches[0].get_data().values, [0.3, 0.5])


@pytest.mark.parametrize(
    "command",
    [
        ["solve", REFINERY],
        ["sample", REFINERY],
        ["sample", REFINERY, "--kappa", "0,0.5"],
        ["example", "pincus"],
    ],
)
def test_commands_save_figures(command, cli, tmp_path):
    assert cli(*command, "--plot", tmp_path / "figure.png")[0] == 0
    assert pyplot.imread(tmp_path / "figure.png").std() > 0
