"""Solution files as solvers, spreadsheets and people write them."""

import highspy
import numpy as np
import pytest

import mc2jax
from mc2jax import InputError, ModelWarning
from mc2jax.io.listings import write_listing
from tests.helpers import load_highs

VALUES = {"x": 1.5, "y": -2000.0}


@pytest.fixture
def read(tmp_path):
    def from_text(suffix, text):
        (tmp_path / f"start.{suffix}").write_text(text, "utf-8")
        return mc2jax.read_solution(tmp_path / f"start.{suffix}")

    return from_text


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        ("csv", "x,1.5\ny,-2000"),
        ("csv", "variable;value\nx;1,5\ny;-2.000,0\n;\n"),
        ("csv", "sep=;\nx;1,5\ny;−2\u00a0000"),
        ("csv", "x\t1.5\n\ny\t-2e3\n"),
        ("csv", 'My plan,,\n,,\nName , Value,note\nx,"1.5",a\n"y","-2,000.00",7'),
        ("csv", 'variable,value\nx,"1,5"\ny,-2000'),
        ("csv", ",variable,lower,value\n0,x,0,1.5\n1,y,-9000,-2000"),
        ("csv", ",0\nx,1.5\ny,-2000"),
        ("csv", "value,variable\n1.5,x\n-2000,y"),
        ("csv", "x,y\n1.5,-2000"),
        ("csv", "Best plan\nx,Objective,y\n1.5,7,-2000"),
        ("csv", "variable,value,objective\nx,1.5,3\ny,-2000,4"),
        ("csv", "objective;x;y\n7;1,5;-2000"),
        ("csv", "x,1.5\ny,(2000.00)"),
        ("csv", "x 1.5\ny -2000"),
        ("txt", "x, 1.5\ny, -2000"),
        ("txt", "x = 1,5\ny = -2000"),
        ("sol", "# Solution for model m\n# Objective value = 3\nx 1.5\ny -2e+03\n"),
        ("sol", "=obj= 3\nx 1.5\ny -2000\nx 1.5"),
        ("sol", "solution status: optimal\nobjective value:  3\nx  1.5 \t(obj:2)\ny -2000 (obj:0)"),
        ("sol", "Optimal - objective value 3\n  0 x  1.5  0\n** 4 y  -2000  1\n"),
        ("sol", "Optimal - objective value 3\n 0 row 7 0\n 0 x 1.5 0\n 1 y -2000 1\n"),
        (
            "mst",
            '<CPLEXSolution><variables><variable name="x" value="1.5"/>'
            '<variable name="y" index="1" value="-2000"/></variables></CPLEXSolution>',
        ),
        ("json", '{"x": 1.5, "y": -2000}'),
        (
            "json",
            '{"SolutionInfo": {}, "Vars": [{"VarName": "x", "X": 1.5},'
            '{"VarName": "y", "X": -2e3}]}',
        ),
    ],
)
def test_every_form_gives_the_same_values(suffix, text, read):
    assert read(suffix, text) == VALUES


@pytest.mark.parametrize("integrality", [0, 1])
@pytest.mark.parametrize("style", range(-1, 5))
def test_every_style_of_highs(style, integrality, tmp_path):
    names = ["x", "7", "a_name_longer_than_its_field"]
    problem = mc2jax.Problem(
        [-1, 1, -1], [[1, 1, 2]], row_upper=10, upper=4, integrality=integrality, names=names
    )
    highs, path = load_highs(problem), tmp_path / "start.sol"
    for column, name in enumerate(names):
        highs.passColName(column, name)
    highs.run()
    highs.writeSolution(str(path), style)
    values = mc2jax.read_solution(path, names)
    assert set(values) <= set(names) and [values.get(name, 0) for name in names] == [4, 0, 3]
    if style in (-1, 2):
        with pytest.raises(InputError, match="have no names"):
            mc2jax.read_solution(path)
    highs.changeRowBounds(0, 99, 99)
    highs.clearSolver()
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
    highs.writeSolution(str(path), style)
    with pytest.raises(InputError, match=r"holds no solution|is empty"):
        mc2jax.read_solution(path, names)


@pytest.mark.parametrize("names", [("x", "y"), ("objective", "value"), ("=a", "b c"), ("1", "2")])
def test_a_list_with_one_row_is_a_start(names, tmp_path):
    path, x = tmp_path / "list.csv", np.array([[1.0, 2.0], [3.0, 4.0]])
    write_listing(mc2jax.Solutions(x[:1], np.array([7.0]), True, names), path)
    assert mc2jax.read_solution(path, names) == dict(zip(names, [1, 2], strict=True))
    write_listing(mc2jax.Solutions(x, np.array([7.0, 8.0]), True, names), path)
    with pytest.raises(InputError, match="line 3: this is a list of 2 solutions"):
        mc2jax.read_solution(path, names)


def test_a_gap_in_a_list_is_refused(tmp_path):
    (tmp_path / "list.csv").write_text("objective,x,y\n7,1,\n")
    with pytest.raises(InputError, match="line 2: expected a number"):
        mc2jax.read_solution(tmp_path / "list.csv", ["x", "y"])


def test_a_variable_may_be_called_objective(tmp_path):
    (tmp_path / "start.csv").write_text("objective,y\n1,2\n")
    values = mc2jax.read_solution(tmp_path / "start.csv", ["objective", "y"])
    assert values == {"objective": 1, "y": 2}


def test_a_sparse_solution_may_be_all_zeros(read):
    assert read("sol", "Model status\nOptimal\n\n# Columns -0 sparse\n") == {}
    assert read("sol", "objective value: 0\n") == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,1\nx,2", "line 2: 'x' has two values"),
        ("x,1\ny,", "line 2: expected a name and a value"),
        ("x,1\ny,#N/A", "line 2: expected a number"),
        ("variable,value\nx,#N/A\ny,1", "line 2: expected a number"),
        ("variable,value\nx,1,5", "line 2: .*quotes"),
        ("x,1,5\ny,2,5", "line 1: several cells"),
        ('x,"1,234"', "line 1: .*decimals or thousands"),
        ("x;1,5\ny;2.5", "line 2: .*another decimal mark"),
        ("variable,value\n", "holds no solution"),
    ],
)
def test_an_ambiguous_table_is_refused(text, message, read):
    with pytest.raises(InputError, match=message):
        read("csv", text)


def test_a_guess_is_announced(read):
    with pytest.warns(ModelWarning, match="line 1: .*decimals or thousands"):
        assert read("csv", "x;1,234") == {"x": 1.234}
    with pytest.warns(ModelWarning, match="line 1: .*heading"):
        assert read("csv", "Größe;Wert\nx;2") == {"x": 2}
