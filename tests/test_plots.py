import types

import numpy as np
import pytest
from matplotlib import pyplot

import mc2jax
from mc2jax import plots
from mc2jax.errors import InputError
from mc2jax.examples import REFINERY
from mc2jax.results.ranges import Ranges
from mc2jax.results.samples import Samples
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
@pytest.mark.slow
def test_commands_save_figures(command, cli, tmp_path):
    assert cli(*command, "--plot", tmp_path / "figure.png")[0] == 0
    assert pyplot.imread(tmp_path / "figure.png").std() > 0


def test_a_range_holds_its_quantiles_and_its_optimum():
    lower, upper = np.array([10.0, 0, 3]), np.array([30, np.inf, 3])
    proved = np.array([True, False, True])
    found = Ranges(
        ("$a$", "b", "fixed"), lower, upper, proved, np.ones(3, bool), 1.0, np.add(lower, [5, 1, 0])
    )
    axes = plots.ranges(found, Samples(np.linspace(18, 22, 101).reshape(1, -1, 1), ("$a$",)))
    assert [label.get_text() for label in axes.get_yticklabels()] == [r"\$a\$", "b"]
    assert [text.get_text() for text in axes.texts] == ["10", "30", "0 ?", "∞"]
    draws = axes.patches[1]
    assert (draws.get_x(), draws.get_width()) == pytest.approx((0.41, 0.18))
    assert axes.lines[1].get_xdata() == pytest.approx([0.25])
    with pytest.raises(InputError, match="no range of 'c'"):
        plots.ranges(found, names=["c"])
