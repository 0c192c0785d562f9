"""The flags for path models, designs and imperfect data, against statsmodels or the library."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

from bksens import BaronKenny
from bksens.cli import main
from bksens.cli.model import fit
from bksens.cli.parser import parse_arguments

MODEL = "--outcome y --exposure a --mediators m"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 120
    a, w, x = rng.normal(size=(3, n))
    m = a + a * w / 2 + rng.normal(size=n)
    m2 = m + rng.normal(size=n)
    y = a + m + m2 + m * w / 2 + 2 * rng.normal(size=n)
    return pd.DataFrame({"y": y, "a": a, "m": m, "m2": m2, "w": w, "x": x}).assign(
        arm=np.resize(["none", "low", "high"], n),
        code=np.resize([1, 2, 3], n),
        sick=(y + 4 * rng.normal(size=n) > 0) * 1,
        state=np.arange(n) // 20,
        year=np.arange(n) % 5,
    )


@pytest.fixture
def run(data, tmp_path, capsys):
    """The JSON object for these flags, or else the error."""

    def run(flags, *more, file=None, errors="--cov-type HC1"):
        if file is None:
            data.to_csv(file := tmp_path / "study.csv", index=False)
        status = main([str(file), *f"{flags} {errors} --seed 0 --json".split(), *more])
        output, problem = capsys.readouterr()
        return problem if status else json.loads(output)

    return run


def estimates(answer, key="effects"):
    return {name: effect["estimate"] for name, effect in answer[key].items()}


def ols(formula, data):
    return smf.ols(formula, data).fit().params


@pytest.mark.parametrize(
    ("number", "mediator", "outcome"),
    [
        (5, "a", "a + m + w + a:w"),
        (7, "a + w + a:w", "a + m"),
        (8, "a + w + a:w", "a + m + w + a:w"),
        (14, "a", "a + m + w + m:w"),
        (15, "a", "a + m + w + a:w + m:w"),
        (58, "a + w + a:w", "a + m + w + m:w"),
        (59, "a + w + a:w", "a + m + w + a:w + m:w"),
    ],
)
@pytest.mark.filterwarnings("ignore::bksens.BksensWarning")
def test_each_process_model(data, number, mediator, outcome):
    arguments = parse_arguments(
        f"f {MODEL} --covariates x --process {number} --moderator w --at w=2 --cov-type HC1".split()
    )
    results = fit(data, arguments)
    first, second = ols(f"m ~ {mediator} + x", data), ols(f"y ~ {outcome} + x", data)
    indirect = (first.a + 2 * first.get("a:w", 0)) * (second.m + 2 * second.get("m:w", 0))
    assert results.params["indirect"] == pytest.approx(indirect)
    assert results.params["direct"] == pytest.approx(second.a + 2 * second.get("a:w", 0))


def test_process_has_percentile_intervals_and_the_index(run, data):
    answer = run(f"{MODEL} --process 7 --moderator w --randomized", errors="--n-boot 200")
    index = ols("m ~ a * w", data)["a:w"] * ols("y ~ a + m", data).m
    assert estimates(answer, "moderation")["indirect"] == pytest.approx(index)
    model = BaronKenny.from_formula("y ~ a + m", data, exposure="a", mediators="m ~ a * w")
    limits = model.fit(n_boot=200, rng=0).conf_int(method="percentile").loc["indirect"]
    found = answer["effects"]["indirect"]
    assert [found["ci_lower"], found["ci_upper"]] == pytest.approx(list(limits))
    assert run(f"{MODEL} --process 4 --interval wald")["settings"]["interval"] == "wald"


def test_a_moderator_of_three_levels(run, data):
    answer = run(f"{MODEL} --process 8 --moderator arm --at arm=LOW --interval wald")
    first, slope = ols("m ~ a * arm", data), ols("y ~ a * arm + m", data).m
    change = first["a:arm[T.low]"] * slope
    assert estimates(answer)["indirect"] == pytest.approx(first.a * slope + change)
    assert estimates(answer, "moderation")["low vs high: indirect"] == pytest.approx(change)


@pytest.mark.parametrize("flag", ["--serial", "--process 6"])
def test_a_chain(data, flag):
    results = fit(data, parse_arguments(f"f {MODEL} m2 {flag} --cov-type HC1".split()))
    path = ols("m ~ a", data).a * ols("m2 ~ a + m", data).m * ols("y ~ a + m + m2", data).m2
    assert results.paths()["indirect"].iloc[-1] == pytest.approx(path)


def test_an_interaction_with_a_contrast(run, data):
    found = estimates(run(f"{MODEL} --interaction --contrast 2 -1 --at m=0,5 --randomized"))
    first, second = ols("m ~ a", data), ols("y ~ a * m", data)
    assert found["controlled_direct"] == pytest.approx(3 * (second.a + second["a:m"] / 2))
    assert found["indirect"] == pytest.approx(3 * first.a * (second.m + 2 * second["a:m"]))


def test_standardized(run, data):
    expected = ols("y ~ a + m", data).a * data.a.std() / data.y.std()
    assert estimates(run(f"{MODEL} --standardized"))["direct"] == pytest.approx(expected)


def test_several_arms(run, data):
    model, coefficients = "--outcome y --mediators m --exposure", ols("y ~ C(code) + m", data)
    low, high = coefficients["C(code)[T.2]"], coefficients["C(code)[T.3]"]
    assert estimates(run(f"{model} arm --control none"))["low: direct"] == pytest.approx(low)
    found = estimates(run(f"{model} code --treated 2 3 --control 1"))
    assert found["3: direct"] == pytest.approx(high)
    assert estimates(run(f"{model} arm --contrast high low"))["direct"] == pytest.approx(high - low)


@pytest.mark.filterwarnings("ignore::bksens.InferenceWarning")
def test_two_way_clusters(run, data):
    answer = run(f"{MODEL} --groups state year", errors="--cov-type cluster")
    model = BaronKenny(data.y, data.a, data.m)
    expected = model.fit("cluster", groups=[data.state, data.year]).bse["direct"]
    assert answer["effects"]["direct"]["std_err"] == pytest.approx(expected)


def test_nested_clusters(run, data, tmp_path):
    nested = run(f"{MODEL} --groups year --strata state --nest", errors="--cov-type cluster")
    data.assign(year=data.state * 5 + data.year).to_csv(file := tmp_path / "own.csv", index=False)
    own = run(f"{MODEL} --groups year --strata state", errors="--cov-type cluster", file=file)
    assert nested["effects"]["direct"] == pytest.approx(own["effects"]["direct"])


def test_absorbing_an_interaction_or_a_column_of_that_name(run, data, tmp_path):
    direct = estimates(run(f"{MODEL} --absorb state:year"))["direct"]
    assert direct == pytest.approx(ols("y ~ a + m + C(state):C(year)", data).a)
    data.assign(**{"state:year": data.arm}).to_csv(file := tmp_path / "own.csv", index=False)
    direct = estimates(run(f"{MODEL} --absorb state:year", file=file))["direct"]
    assert direct == pytest.approx(ols("y ~ a + m + arm", data).a)


def test_a_link(run, data):
    direct = estimates(run("--outcome sick --exposure a --mediators m --link logit"))["direct"]
    assert direct == pytest.approx(smf.logit("sick ~ a + m", data).fit(disp=0).params.a)


def test_a_reliability(run, data):
    cov = data[["a", "m", "y"]].cov().to_numpy() * [[1, 1, 1], [1, 0.8, 1], [1, 1, 1]]
    direct = estimates(run(f"{MODEL} --reliability m=0.8"))["direct"]
    assert direct == pytest.approx(np.linalg.solve(cov[:2, :2], cov[:2, 2])[0])


@pytest.mark.parametrize("style", ["spss", "flong", "mlong"])
def test_exported_imputations(run, data, tmp_path, style):
    gaps = data.index % 10 == 0
    tables = [data[["y", "a", "m"]].assign(m=data.m.mask(gaps, fill)) for fill in (None, 0, 1, -1)]
    expected = np.mean([ols("y ~ a + m", table).a for table in tables[1:]])
    long = pd.concat(tables, keys=range(4), names=["_mi_m", "_mi_id"]).reset_index().astype(float)
    if style == "spss":
        column, file = "Imputation_", tmp_path / "s.sav"
        labels = {column: {0: "Original data", 1: "1", 2: "2", 3: "3"}}
        long = long.drop(columns="_mi_id").rename(columns={"_mi_m": column})
        pyreadstat.write_sav(long, str(file), variable_value_labels=labels)
    else:
        column, file = "_mi_m", tmp_path / "s.dta"
        stored = (style == "flong") | (long[column] == 0) | (long["_mi_id"] % 10 == 0)
        long[stored].sample(frac=1, random_state=0).to_stata(file, write_index=False)
    answer = run(f"{MODEL} --imputation {column}", file=file)
    assert (answer["nobs"], estimates(answer)["direct"]) == (120, pytest.approx(expected))


def test_where(run, data):
    answer = run(f"{MODEL} --where arm=low arm=high year=2.0")
    rows = data.query("arm != 'none' and year == 2")
    assert estimates(answer)["direct"] == pytest.approx(ols("y ~ a + m", rows).a)
    assert answer["rows"]["outside_subset"] == 120 - len(rows)


def test_labels_come_from_the_file(data, tmp_path, capsys):
    labels = {"y": "Well-being", "a": "Score", "m": "Score"}
    pyreadstat.write_sav(data[["y", "a", "m"]], file := str(tmp_path / "s"), column_labels=labels)
    assert main([file, *f"{MODEL} --labels --cov-type HC1".split()]) == 0
    output = capsys.readouterr().out
    assert "Well-being" in output
    assert "Score" not in output


def test_labels_name_the_levels_and_change_no_number(run, data, tmp_path):
    labels = {"code": {1: "Usual", 2: "Diet", 3: "Both"}, "sick": {0: "Well", 1: "Ill"}}
    frame, file = data[["y", "m", "code", "sick"]], tmp_path / "s.sav"
    pyreadstat.write_sav(frame, str(file), variable_value_labels=labels)
    flags = "--outcome y --mediators m --exposure code --control 1 --where code=diet code=1 code=3"
    plain, named = (estimates(run(flags, *more, file=file)) for more in ([], ["--labels"]))
    assert named["Both: direct"] == pytest.approx(plain["3: direct"])
    answer = run("--outcome y --mediators m --exposure sick --labels", file=file)
    assert answer["codings"] == {"sick": {"0": "Well", "1": "Ill"}}
    assert estimates(answer)["direct"] == pytest.approx(ols("y ~ sick + m", data).sick)


def test_names_are_never_code(run, data, tmp_path):
    names = {"y": "Q", "a": "1/0", "m": "m ~ exit()", "w": 'it\'s "w"=\\', "x": "class"}
    data.rename(columns=names).to_csv(file := tmp_path / "own.csv", index=False)
    roles = ("--outcome", "--exposure", "--mediators", "--moderator", "--covariates")
    flags = [word for pair in zip(roles, names.values(), strict=True) for word in pair]
    answer = run(
        "--process 8 --interval wald --randomized", *flags, "--at", f"{names['w']}=0", file=file
    )
    assert estimates(answer)["direct"] == pytest.approx(ols("y ~ a * w + m + x", data).a)


def test_the_file_may_follow_one_treated_level(data, tmp_path):
    (file := tmp_path / "s.csv").touch()
    arguments = parse_arguments(["--treated", "low", str(file), *MODEL.split()])
    assert (arguments.file, arguments.treated) == (file, ["low"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--process 9", "invalid choice"),
        ("--process 7", "Name it in --moderator"),
        ("--moderator w", "Pass --process 7"),
        ("--process 4 --moderator w", "Pass --process 7"),
        ("--process 6", "two or more --mediators"),
        ("m2 --process 4 --serial", "use --process 6"),
        ("--process 7 --moderator w --covariates w", "again in --covariates"),
        ("--process 7 --moderator w --at w", "not NAME=VALUE"),
        ("--process 7 --moderator w --at W=1", "Did you mean 'w'?"),
        ("--process 7 --moderator w --at w=1 w=2", "twice"),
        ("--process 7 --moderator arm --at arm=mid", "'high', 'low', 'none'"),
        ("--contrast 1 1.0", "twice"),
        ("--contrast 1 low", "Give a number"),
        ("--reliability m=high", "Give a number"),
        ("--where arm=mid", "--where mid is not a level of 'arm'"),
        ("--absorb state:yaer", "Did you mean 'year'?"),
    ],
)
def test_flags_that_make_no_model(run, flags, message):
    assert message in run(f"{MODEL} {flags}")


def test_any_formula_gives_the_librarys_numbers(run, data):
    formulas = "y ~ a + m * w + np.exp(x) + C(code, Sum)", "m ~ a * w * x"
    flags = "--formula", formulas[0], "--mediator-formulas", formulas[1]
    answer = run("--exposure a --randomized --alpha 0.1 --effects indirect", *flags)
    built = BaronKenny.from_formula(
        formulas[0],
        data,
        exposure="a",
        mediators=formulas[1],
        randomized=True,
    )
    results = built.fit("HC1")
    assert list(answer["effects"]) == ["indirect"]
    lower = results.conf_int(0.1).loc["indirect", 0]
    assert answer["effects"]["indirect"]["ci_lower"] == pytest.approx(lower)
    changes = {f"{w}: indirect": results.moderation(w).params["indirect"] for w in "wx"}
    assert estimates(answer, "moderation") == pytest.approx(changes)


def test_a_formula_may_have_a_product_as_its_exposure(run, data):
    answer = run("--exposure a:w --mediators m", "--formula", "y ~ a * w + m")
    assert estimates(answer)["direct"] == pytest.approx(ols("y ~ a * w + m", data)["a:w"])


@pytest.mark.filterwarnings("ignore:Much of the strength")
def test_the_benchmark_the_effects_and_the_level_reach_the_summary_and_the_report(
    run, data, tmp_path, capsys
):
    flags = f"{MODEL} --covariates x w --benchmark x --effects indirect --alpha 0.1"
    built = BaronKenny.from_formula("y ~ a + m + x + w", data, exposure="a", mediators="m")
    results = built.fit("HC1", rng=0)
    expected = results.benchmark_breakdown("x", effects="indirect", alpha=0.1)["k_ci"].item()
    assert run(flags)["benchmarks"]["indirect"]["x"]["k_ci"] == pytest.approx(expected)
    report = tmp_path / "report.html"
    more = f"{flags} --cov-type HC1 --seed 0 --report".split()
    assert main([str(tmp_path / "study.csv"), *more, str(report)]) == 0
    assert capsys.readouterr().out.strip() == str(results.summary(0.1, j="x", effects="indirect"))
    assert "90% Wald CI" in report.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "formula", "message"),
    [
        ("--mediators m --covariates x", "y ~ a + m", "so --covariates cannot add to it"),
        ("--mediators m", "y ~ a + m + age", "'age'"),
        ("--mediators m", "y ~ a + m +", "cannot be read"),
        ("--mediators m --benchmark z", "y ~ a + m + x", "--benchmark z is not a covariate"),
        ("--mediators m --effects al", "y ~ a + m", "--effects: there is no effect 'al'. "),
        ("--mediators m --alpha 95", "y ~ a + m", "For 95%, give 0.05"),
        ("--outcome y --mediator-formulas m~a", None, "needs the outcome's regression too"),
        ("--mediators m", None, "required: --outcome"),
    ],
)
def test_a_bad_formula_or_choice_is_named_by_its_flag(run, flags, formula, message):
    assert message in run(f"--exposure a {flags}", *(("--formula", formula) if formula else ()))
