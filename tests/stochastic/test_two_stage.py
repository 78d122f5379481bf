import json

import numpy as np
import pytest

import mc2jax
from mc2jax import InputError, Problem, Scenario, TwoStageProblem
from mc2jax.runtime.policy import ScenarioPolicy

# Order x at 1, then sell y <= x at 3 up to a demand.
FILES = {
    "cor": """NAME news
ROWS
 N cost
 L room
 L stock
 L demand
COLUMNS
 x cost 1 room 1
 x stock -1
 y cost -3 stock 1
 y demand 1
RHS
 B room 100 demand 10
ENDATA
""",
    "tim": "TIME news\nPERIODS\n x room ONE\n y stock TWO\nENDATA\n",
    "sto": "STOCH news\nINDEP DISCRETE\n B demand 10 0.5\n"
    " B demand 20 TWO 0.25\n B demand 40 0.25\nENDATA\n",
}


@pytest.fixture
def write(tmp_path):
    def files(encoding="utf-8", **changes):
        for suffix, text in (FILES | changes).items():
            if text is not None:
                (tmp_path / f"news.{suffix}").write_text(text, encoding)
        return tmp_path / "news.cor"

    return files


@pytest.mark.slow
def test_incomplete_recourse_from_a_sampler():
    # Capacity x must cover a demand of 2, 4 or 6, which is then served at 1 a unit.
    first, second = Problem([1.0]), Problem([1.0], [[1], [-1]], [0, 0])
    problem = TwoStageProblem.from_stages(
        first, second, [[0], [1]], lambda rng: Scenario(right_side=[2 * rng.integers(1, 4), 0])
    )
    result = mc2jax.solve(problem, copies=200)
    assert result.x[0] == pytest.approx(6, abs=1e-3)
    assert abs(result.objective - 10) < result.interval[1] - result.interval[0] < 0.2
    assert mc2jax.solve(problem.recourse(Scenario(right_side=[4, 0]), result.x)).x == pytest.approx(
        4
    )
    capped = TwoStageProblem.from_stages(
        first.replace(upper=5), second, [[0], [1]], [Scenario(right_side=[d, 0]) for d in (2, 6)]
    )
    assert mc2jax.solve(capped, recourse="dual").status == "infeasible"


@pytest.mark.slow
def test_a_uniform_demand_and_draws_of_the_decision(write):
    result = mc2jax.solve(
        mc2jax.read(write(sto="STOCH\nINDEP UNIFORM\n B demand 0 TWO 30\nENDATA"))
    )
    assert result.x[0] == pytest.approx(20, abs=0.05)
    assert abs(result.objective + 20) < result.interval[1] - result.interval[0]
    assert result.bound == pytest.approx(-30) and result.sampled_bound == pytest.approx(
        -20, abs=1e-3
    )
    assert abs(np.median(mc2jax.sample_decisions(result)["x"]) - 20) < 0.5


@pytest.mark.parametrize(
    "body",
    [
        FILES["sto"].removeprefix("STOCH news\n").removesuffix("ENDATA\n"),
        "INDEP DISCRETE ADD\n RHS demand 0 0.5\n RHS demand 10 0.25\n RHS demand 30 0.25\n",
        "BLOCKS DISCRETE\n BL a TWO 0.5\n B demand 10\n"
        " BL a TWO 0.25\n B demand 20\n BL a TWO 0.25\n B demand 40\n",
        "SCENARIOS\n SC a ROOT 0.5 TWO\n SC b a 0.25 TWO\n B demand 20\n"
        " SC c 'ROOT' 0.25 TWO\n B demand 40\n",
    ],
)
def test_each_section_gives_the_same_answer(body, write, cli):
    code, out, _ = cli("solve", write("utf-16", sto=f"STOCH\n{body}ENDATA"), "--json")
    record = json.loads(out)
    assert (code, record["status"], record["x"]) == (0, "optimal", {"x": pytest.approx(20)})
    assert record["objective"] == pytest.approx(-25)
    # Foresight earns twice the mean demand of 20, and ordering that mean is already best.
    assert (record["evpi"], record["vss"]) == pytest.approx((15, 0))


@pytest.mark.slow
def test_integer_recourse_past_the_size_of_the_tree(use_policy):
    use_policy(scenarios=ScenarioPolicy(most_for_tree=400, quick_for_tree=6 * 6**2))
    # Each unit of capacity costs 1 and can serve one of up to 3 orders, each worth 2.
    second = Problem(np.full(3, -2.0), np.ones((2, 3)), row_upper=[0, 3], upper=1, integrality=1)
    scenarios = [Scenario(right_side=[0, k % 3 + 1]) for k in range(12)]
    problem = TwoStageProblem.from_stages(Problem([1.0], upper=9), second, [[-1], [0]], scenarios)
    result = mc2jax.solve(problem)
    assert (result.x[0], result.objective) == pytest.approx((2, 2 - 2 * 5 / 3))


def test_files_as_people_save_them(tmp_path):
    def contents(encoding, change=str, name="news", suffixes=tuple(FILES)):
        for suffix, text in zip(suffixes, FILES.values(), strict=True):
            data = change(text.replace("demand", "désir")).encode(encoding)
            (tmp_path / f"{name}.{suffix}").write_bytes(data)
        model = mc2jax.read(tmp_path / f"{name}.{suffixes[0]}")
        whole = model.equivalent(*model.law.listed())
        return model.core.row_names, whole.cost.tolist(), whole.row_upper.tolist()

    clean = contents("utf-8")
    assert clean[0][-1] == "désir" and 40 in clean[2]
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "latin-1"):
        assert contents(encoding) == clean
    for change in (lambda t: t.replace("\n", "\r\n"), lambda t: t.replace(" ", "\t"), str.rstrip):
        assert contents("utf-8", change) == clean
    assert contents("utf-8", name="mön news", suffixes=("CORE", "TIME", "STOCH")) == clean


def test_a_list_file_a_normal_law_and_integer_recourse(write):
    path = write(
        smps="news.sto\nnews.cor\nnews.tim\n", sto="STOCH\nINDEP NORMAL\n B demand 12 TWO 4\nENDATA"
    )
    changes = mc2jax.read(path.with_suffix(".smps")).law.draw(
        np.random.default_rng(0), 10_000, stratified=True
    )
    assert (changes.mean(), changes.std()) == pytest.approx((2, 2), abs=1e-3)
    whole = FILES["cor"].replace("ENDATA", "BOUNDS\n UI b y 15.5\nENDATA")
    assert mc2jax.solve(mc2jax.read(write(cor=whole))).objective == pytest.approx(-22.5)
    endless = mc2jax.read(write(cor=whole, sto="STOCH\nINDEP UNIFORM\n B demand 0 30\nENDATA"))
    with pytest.raises(InputError, match=r"deterministic equivalent.*10,000 scenarios"):
        mc2jax.solve(endless, recourse="equivalent")
    with pytest.raises(InputError, match="integer recourse has no dual"):
        mc2jax.solve(endless, recourse="dual")


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        (
            "tim",
            "ENDATA",
            " y demand THREE\nENDATA",
            r"news.tim, line 5: each period must start after",
        ),
        ("sto", "B demand 40", "B demnd 40", r"news.sto, line 5: unknown row 'demnd'"),
        ("sto", "B demand 40", "z demand 40", r"line 5: unknown column 'z'"),
        ("sto", "0.5", "0.4", r"news.sto, line 3: .*sum to 0.9"),
        ("sto", "0.25\nENDATA\n", "0.2", "cut off"),
        ("sto", None, None, "stochastics file is missing; expected news.sto"),
    ],
)
def test_faults_name_the_file_and_line(suffix, old, new, message, write):
    with pytest.raises(InputError, match=message):
        mc2jax.read(write(**{suffix: old and FILES[suffix].replace(old, new)}))


@pytest.mark.parametrize("suffix", ["tim", "sto"])
def test_damage_never_crashes(suffix, write):
    text, rng, refused = FILES[suffix], np.random.default_rng(0), 0
    for _ in range(300):
        start, other = rng.integers(len(text), size=2)
        try:
            mc2jax.read(
                write(
                    **{
                        suffix: text[:start]
                        + text[other : other + rng.integers(9)]
                        + text[start + rng.integers(8) :]
                    }
                )
            )
        except InputError:
            refused += 1
    assert refused > 100


def test_a_scenario_of_probability_zero_decides_nothing():
    stages = Problem([1.0], upper=5), Problem([0.0], [[0]], 0), [[1]]
    demands = [Scenario(right_side=[demand]) for demand in (2, 9)]
    result = mc2jax.solve(TwoStageProblem.from_stages(*stages, demands, [1, 0]))
    assert (result.status, result.objective) == ("optimal", pytest.approx(2))


def test_a_right_side_for_a_row_without_limits_is_refused():
    free = Problem([1.0], [[1]], row_upper=1e30, row_names=["demand"])
    with pytest.raises(InputError, match="row demand a right side"):
        TwoStageProblem.from_stages(Problem([1.0]), free, [[0]], [Scenario(right_side=[4])])
