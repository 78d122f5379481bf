"""Metabolic models, against what COBRApy makes of the same files."""

import gzip
import io
import json
import struct
import subprocess
import sys
import warnings
import zlib
from pathlib import Path

import cobra
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.io import savemat

import mc2jax
from mc2jax import InputError, ModelWarning
from mc2jax.io import builder, text

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"
  xmlns:f="http://www.sbml.org/sbml/level3/version1/fbc/version2" f:required="false">
<model id="cell" f:strict="false">
<listOfCompartments><compartment id="c" constant="true"/></listOfCompartments>
<listOfSpecies>
  <species id="M_a__45__c" compartment="c" boundaryCondition="false"/>
  <species id="b" compartment="c" boundaryCondition="0"/>
</listOfSpecies>
<listOfParameters>
  <parameter id="none" value="0" constant="true"/>
  <parameter id="low" value="-INF" constant="true"/>
  <parameter id="ten" value="1e1" constant="true"/>
</listOfParameters>
<listOfReactions>
  <reaction id="R_in__40__e__41__" reversible="true" f:lowerFluxBound="low" f:upperFluxBound="ten">
    <listOfProducts><speciesReference species="M_a__45__c" stoichiometry="1"/></listOfProducts>
  </reaction>
  <reaction id="R_R_turn" reversible="false" f:lowerFluxBound="none" f:upperFluxBound="ten">
    <listOfReactants><speciesReference species="M_a__45__c" stoichiometry="3"/></listOfReactants>
    <listOfProducts>
      <speciesReference species="M_a__45__c" stoichiometry="1"/>
      <speciesReference species="b" stoichiometry="0.5"/>
    </listOfProducts>
  </reaction>
  <reaction id="grow" reversible="false" f:upperFluxBound="ten" f:lowerFluxBound="none">
    <annotation><x:reaction xmlns:x="urn:x" id="not_one"/></annotation>
    <listOfReactants><speciesReference species="b" stoichiometry="1"/></listOfReactants>
  </reaction>
</listOfReactions>
<f:listOfObjectives f:activeObjective="second">
  <f:objective f:id="first" f:type="maximize"><f:listOfFluxObjectives>
    <f:fluxObjective f:reaction="R_R_turn" f:coefficient="1"/>
  </f:listOfFluxObjectives></f:objective>
  <f:objective f:id="second" f:type="minimize"><f:listOfFluxObjectives>
    <f:fluxObjective f:reaction="grow" f:coefficient="-2"/>
  </f:listOfFluxObjectives></f:objective>
</f:listOfObjectives>
</model></sbml>
"""
FLUX_BOUNDS = """<f:listOfFluxBounds>
<f:fluxBound f:reaction="R_in__40__e__41__" f:operation="lessEqual" f:value="7"/>
<f:fluxBound f:reaction="grow" f:operation="equal" f:value="1"/>
</f:listOfFluxBounds></model>"""
USER_ROW = """<f:listOfUserDefinedConstraints>
<f:userDefinedConstraint f:lowerBound="none" f:upperBound="ten"/>
</f:listOfUserDefinedConstraints></model>"""
ASSIGNMENT = """</listOfParameters>
<listOfInitialAssignments><initialAssignment symbol="ten"/></listOfInitialAssignments>"""
SAMPLES = Path(cobra.__file__).parent / "data"
LOADERS = {
    ".xml": cobra.io.read_sbml_model,
    ".json": cobra.io.load_json_model,
    ".mat": cobra.io.load_matlab_model,
}


def assert_is_model(problem, model):
    reactions = model.reactions
    assert problem.names == tuple(reactions.list_attr("id"))
    assert problem.row_names == tuple(model.metabolites.list_attr("id"))
    assert problem.sense == model.objective_direction
    assert problem.cost.tolist() == reactions.list_attr("objective_coefficient")
    assert list(zip(problem.lower, problem.upper, strict=True)) == reactions.list_attr("bounds")
    assert (problem.matrix.toarray() == cobra.util.create_stoichiometric_matrix(model)).all()
    assert not problem.row_lower.any() and not problem.row_upper.any()


def assert_read_as_by_cobra(path, warning=None):
    with warnings.catch_warnings(action="ignore"):
        model = LOADERS[path.suffix](str(path))
    if warning is None:
        assert_is_model(mc2jax.read(path), model)
        return
    with pytest.warns(ModelWarning, match=warning):
        assert_is_model(mc2jax.read(path), model)


def sbml_file(folder, changes):
    content = SBML
    for old, new in changes.items():
        assert old in content
        content = content.replace(old, new)
    (path := folder / "cell.xml").write_text(content)
    return path


def json_file(folder, **changes):
    feed = {"id": "feed", "metabolites": {"a": 1}, "lower_bound": "-inf", "upper_bound": 5}
    grow = {"id": "grow", "metabolites": {"a": -2.5}, "lower_bound": 0, "upper_bound": np.inf}
    grow = {key: value for key, value in (grow | changes).items() if value != "absent"}
    model = {"id": "cell", "metabolites": [{"id": "a"}], "reactions": [feed, grow], "genes": []}
    (path := folder / "cell.json").write_text(json.dumps(model))
    return path


def mat_model(**changes):
    model = {
        "rxns": np.array(["feed ", "grow"], object),
        "mets": np.array(["a[c]"], object),
        "S": sparse.csc_array([[1.0, -2.5]]),
        "lb": np.array([-np.inf, 0]),
        "ub": np.array([5, 200], np.uint8),
        "c": np.array([0, 1], np.uint8),
    }
    return {key: value for key, value in (model | changes).items() if value is not None}


def mat_file(folder, *, compress=True, **changes):
    variables = {"answer": 42, "model": mat_model(**changes)}
    savemat(path := folder / "cell.mat", variables, do_compression=compress, oned_as="column")
    return path


@pytest.mark.parametrize("name", ["mini_cobra.xml", "mini.json", "mini.mat"])
def test_the_samples_of_cobrapy(name, tmp_path):
    assert_read_as_by_cobra(SAMPLES / name)
    (packed := tmp_path / f"{name.upper()}.gz").write_bytes(
        gzip.compress((SAMPLES / name).read_bytes())
    )
    assert mc2jax.read(packed).names == mc2jax.read(SAMPLES / name).names


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({}, None),
        ({"fbc/version2": "fbc/version3"}, None),
        ({"fbc/version2": "fbc/version3", "</model>": USER_ROW}, "constraints are left out"),
        (
            {
                "fbc/version2": "fbc/version1",
                ' f:lowerFluxBound="low"': "",
                ' f:lowerFluxBound="none"': "",
                ' f:upperFluxBound="ten"': "",
                ' f:strict="false"': "",
                "</model>": FLUX_BOUNDS,
            },
            None,
        ),
        ({'boundaryCondition="0"': 'boundaryCondition="true"'}, "line 8: each boundary.*EX_b"),
        ({'boundaryCondition="0"': 'boundaryCondition="1"', "R_in__40__e__41__": "R_EX_b"}, "EX_b"),
        ({' f:lowerFluxBound="none"': ""}, "line 19: a missing flux bound.*R_turn, grow"),
        ({' f:activeObjective="second"': ""}, "no objective is marked active"),
    ],
)
def test_sbml_is_read_as_by_cobra(changes, warning, tmp_path):
    assert_read_as_by_cobra(sbml_file(tmp_path, changes), warning)


def test_sbml_ids_lose_one_prefix_and_their_escapes(tmp_path):
    (path := tmp_path / "cell.sbml").write_text(SBML.replace("UTF-8", "UTF-16"), "utf-16")
    problem = mc2jax.read(path)
    assert (problem.names, problem.row_names) == (("in(e)", "R_turn", "grow"), ("a-c", "b"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"<sbml ": '<!DOCTYPE sbml [<!ENTITY a "aaaa">]><sbml '}, "line 2: .*entities"),
        ({"<sbml ": '<!DOCTYPE sbml SYSTEM "other.dtd"><sbml '}, "entities"),
        ({'id="cell"': 'id="&a;"'}, "line 4: .*undefined entity"),
        ({"level3/version1/fbc/version2": "other"}, "without the fbc package"),
        ({"fbc/version2": "fbc/version4"}, "fbc version 4"),
        ({"<sbml ": "<CPLEXSolution "}, "not SBML"),
        ({"</model></sbml>": ""}, "cut off"),
        ({"listOfReactions": "other", "f:listOfObjectives": "f:other"}, "no reactions"),
        ({'species="b"': 'species="z"'}, "line 23: the species 'z'"),
        ({' stoichiometry="3"': ""}, "line 20: .*no stoichiometry"),
        ({'"0.5"': '"0,5"'}, "line 23: .*expected a number"),
        ({'"1e1"': '"NaN"'}, "line 13: .*NaN"),
        ({'"1e1"': '"-1"'}, "no flux of 'R_turn'"),
        ({'"1e1" constant="true"': '"1e1" constant="false"'}, "not a constant parameter"),
        ({"</listOfParameters>": ASSIGNMENT}, "set by a formula"),
        ({'id="R_in__40__e__41__"': 'id="R_grow"'}, "more than one reaction has the id 'grow'"),
        ({"__40__": "__9999999__"}, "no character"),
        ({'f:reaction="grow"': 'f:reaction="shrink"'}, "'shrink' is not in the list"),
        ({'f:id="second"': 'f:id="third"'}, "active objective"),
        ({'"minimize"': '"least"'}, "maximize or minimize"),
        ({'"-2"': '"-2" f:variableType="quadratic"'}, "quadratic"),
        ({"</model>": "<listOfSubmodels><submodel/></listOfSubmodels></model>"}, "Flatten"),
        ({"</model>": "<a>" * 2000}, "nested"),
    ],
)
def test_sbml_faults_are_named(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        mc2jax.read(sbml_file(tmp_path, changes))


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"objective_coefficient": 2}, None),
        ({"lower_bound": "absent"}, "lower_bound is taken as 0.*grow"),
        ({"upper_bound": "absent"}, "upper_bound is taken as 1000.*grow"),
    ],
)
def test_json_is_read_as_by_cobra(changes, warning, tmp_path):
    assert_read_as_by_cobra(json_file(tmp_path, **changes), warning)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"id": "feed"}, "more than one reaction"),
        ({"id": 7}, "item 2 of the reactions"),
        ({"metabolites": {"z": 1}}, "'z' in 'grow' is not in the list"),
        ({"metabolites": ["a"]}, "no object of metabolites"),
        ({"metabolites": {"a": "1,5"}}, "must be a number"),
        ({"metabolites": {"a": np.inf}}, "a coefficient of 'grow' is not finite"),
        ({"upper_bound": None}, "upper_bound of 'grow' must be a number, not null"),
        ({"upper_bound": -1}, "no flux of 'grow'"),
    ],
)
def test_json_faults_are_named(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        mc2jax.read(json_file(tmp_path, **changes))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", b'{"status": "optimal", "objective": 1}', "looks like a solution"),
        ("a.json", b"[1, 2]", "not a COBRA model"),
        ("a.json", b'{\n"reactions": [', "line 2: the JSON is cut off"),
        ("a.json", b"[" * 100_000, "nested too deeply"),
        ("a.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "v7.3.*'-v7'"),
        ("a.mat", b"# Created by Octave", "not a MATLAB file"),
        ("a.mat", b"", "not a MATLAB file"),
        ("a.xml", b"Maximize\n x\nEnd", "line 1: the XML"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_other_files_with_these_suffixes(name, content, message, tmp_path):
    (path := tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        mc2jax.read(path)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({}, None),
        ({"S": np.array([[1, -2]], np.int8), "c": None, "compress": False}, None),
        ({"osenseStr": "min", "osense": -1}, None),
        ({"osense": 1, "b": [0], "csense": "E", "C": np.zeros((0, 2))}, None),
        ({"b": [3], "csense": "L"}, "right-hand side b.*inequalities"),
        ({"C": sparse.csc_array([[1.0, 1]]), "d": [1]}, "coupling constraints"),
    ],
)
def test_mat_is_read_as_by_cobra(changes, warning, tmp_path):
    assert_read_as_by_cobra(mat_file(tmp_path, **changes), warning)


def test_of_several_models_in_row_vectors_the_first_is_read(tmp_path):
    models = {"wild": mat_model(), "mutant": mat_model(ub=[4, 4], c=sparse.csc_array([[0.0, 1]]))}
    savemat(path := tmp_path / "two.mat", models, oned_as="row")
    with pytest.warns(ModelWarning, match="2 models. The first, 'mutant'"):
        assert mc2jax.read(path).upper.tolist() == [4, 4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"S": None}, "not a COBRA model"),
        ({"S": np.ones((2, 2))}, r"S has shape \(2, 2\)"),
        ({"S": np.array([[1j, 1]])}, "S is not a matrix of real numbers"),
        ({"lb": [0]}, "lb has shape"),
        ({"ub": [1, np.nan]}, r"ub\[1\] is NaN"),
        ({"rxns": [1, 2]}, "item 1 of rxns"),
        ({"osense": 0}, "osense must be"),
        ({"osenseStr": "best"}, "osenseStr must be"),
    ],
)
def test_mat_faults_are_named(changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        mc2jax.read(mat_file(tmp_path, **changes))


@pytest.mark.parametrize(
    "make",
    [
        lambda folder: sbml_file(folder, {}),
        json_file,
        lambda folder: mat_file(folder, compress=False),
    ],
)
def test_damage_gives_a_model_or_a_clear_error(make, tmp_path):
    path, rng, refused = make(tmp_path), np.random.default_rng(0), 0
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(300):
        damaged = whole.copy()
        damaged[rng.integers(len(whole))] = rng.choice([0, 1, 5, 14, 48, 127, 255])
        path.write_bytes(damaged.tobytes())
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                mc2jax.read(path)
        except InputError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize("make", [lambda folder: sbml_file(folder, {}), json_file, mat_file])
@pytest.mark.parametrize(
    ("module", "limit"),
    [(builder, "MAX_NONZEROS"), (builder, "MAX_NAMES"), (text, "MAX_FILE_BYTES")],
)
def test_limits_hold(make, module, limit, tmp_path, monkeypatch):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(InputError, match="too large"):
        mc2jax.read(make(tmp_path))


def test_the_size_limit_counts_compressed_variables(tmp_path, monkeypatch):
    savemat(header := io.BytesIO(), {})
    packed = zlib.compress(bytes(10**6))
    (path := tmp_path / "a.mat").write_bytes(
        header.getvalue() + struct.pack("II", 15, len(packed)) + packed
    )
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 10**5)
    with pytest.raises(InputError, match="too large once unpacked"):
        mc2jax.read(path)


@pytest.fixture(scope="module")
def textbook():
    return cobra.io.read_sbml_model(str(SAMPLES / "textbook.xml.gz"))


def optimum(problem):
    found = optimize.milp(
        problem.sign * problem.cost,
        constraints=(problem.matrix, problem.row_lower, problem.row_upper),
        bounds=(problem.lower, problem.upper),
        integrality=problem.integrality,
    )
    return problem.objective(found.x)


def test_a_model_in_memory_converts_as_it_stands(textbook):
    with textbook as model:
        model.reactions.EX_o2_e.bounds = -20, -5
        model.reactions.PGI.knock_out()
        assert_is_model(mc2jax.from_cobra(model), model)


def test_added_constraints_and_variables_count(textbook):
    with textbook as model:
        flux, free = model.reactions, model.slim_optimize()
        switch, spare = (
            model.problem.Variable("on", type="binary"),
            model.problem.Variable("spare", lb=1),
        )
        gate = model.problem.Constraint(flux.PGI.flux_expression - 20 * switch, ub=0, name="gate")
        tie = model.problem.Constraint(flux.PFK.flux_expression + spare + 2, lb=7, ub=7)
        model.add_cons_vars([switch, spare, gate, tie])
        model.objective = model.problem.Objective(model.objective.expression - 0.001 * switch)
        problem = mc2jax.from_cobra(model)
        assert (problem.names[-2:], problem.row_names[-2]) == (("on", "spare"), "gate")
        assert optimum(problem) == pytest.approx(model.slim_optimize())
        assert optimum(problem) < free - 0.002


def test_an_objective_on_both_directions_keeps_the_reverse_parts(textbook):
    with textbook as model:
        model.reactions.EX_glc__D_e.bounds = -10, -1
        cobra.flux_analysis.parsimonious.add_pfba(model, fraction_of_optimum=0.9)
        problem = mc2jax.from_cobra(model)
        assert problem.num_variables == 95 + sum(each.reversibility for each in model.reactions)
        assert optimum(problem) == pytest.approx(model.slim_optimize())


def test_ranges_are_those_of_flux_variability_analysis(textbook):
    theirs = cobra.flux_analysis.flux_variability_analysis(
        textbook, fraction_of_optimum=0.9, processes=1
    )
    ours = mc2jax.ranges(mc2jax.from_cobra(textbook), level=0.9 * textbook.slim_optimize())
    np.testing.assert_allclose(ours.to_pandas()[["lower", "upper"]], theirs, atol=1e-6)


def test_only_a_model_converts():
    with pytest.raises(InputError, match=r"expected a cobra\.Model, not a str"):
        mc2jax.from_cobra("cell.xml")


def test_cobra_is_not_imported():
    script = "import mc2jax, sys; mc2jax.from_cobra, mc2jax.read; assert 'cobra' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)
