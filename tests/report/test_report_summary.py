"""The summary and the table, in their three forms."""

import re
import shutil
import subprocess
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bksens import BaronKenny, BksensError, DataWarning, LinearOVB, datasets
from bksens.errors import Message, option
from bksens.report import Summary, latex, wording
from bksens.report.document import Facts, Table, width
from bksens.report.wording import Decimals
from tests.report.cases import LONG_MEDIATORS, NAMES, case, fitted
from tests.report.models import model, trial
from tests.report.read import numbers, prose, table_under


@cache
def summary(name):
    return case(name).summary()


@pytest.mark.parametrize("name", NAMES)
def test_text_is_ascii_within_80_columns(name):
    text = summary(name).as_text()
    assert max(map(len, text.splitlines())) <= 80
    assert text.isascii()
    assert not re.search(r"\b(nan|None)\b", text)


def test_the_answer_is_in_the_first_12_lines_of_under_55():
    results, lines = case("negative"), str(summary("negative")).splitlines()
    row = results.summary_frame().loc["indirect"]
    worst = results.benchmark(effects="indirect")
    strongest = worst["covariate"].iloc[worst["worst_estimate"].argmax()]
    multiple = results.benchmark_breakdown(strongest, effects="indirect")["k_ci"].item()
    opening = " ".join(lines[:12])
    assert f"{row.estimate:.3f} (95% Wald CI {row.ci_lower:.3f} to {row.ci_upper:.3f}" in opening
    assert "The weakest link is mediator-outcome" in opening
    assert f"{multiple:.1f} times as strong as {strongest}, the strongest" in opening
    assert max(len(str(summary(n)).splitlines()) for n in ("negative", "iron", "clusters")) < 55


@pytest.mark.parametrize("name", ["negative", "tiny", "vast", "clusters", "covariance"])
def test_the_printed_effects_are_those_of_the_analyses(name):
    shown, frame = summary(name), case(name).summary_frame().loc[["indirect", "direct", "total"]]
    printed = numbers(table_under(shown, "Effects"))
    in_units = frame[["estimate", "std_err", "ci_lower", "ci_upper"]]
    assert_allclose(printed[:, [0, 1, 4, 5]], in_units, rtol=5e-3, atol=1e-2 * frame.std_err.min())
    assert_allclose(printed[:, 2], frame["t"], atol=5e-3)
    assert_allclose(printed[:, 6:], frame[["rv_ci", "rv_estimate"]], atol=1e-3)


def test_the_printed_benchmarks_are_those_of_the_analyses():
    results = fitted(covariates=["c", "d"], randomized=True, sign=-1)
    shown = results.summary(alpha=0.1, digits=4)
    benchmarks = table_under(shown, "One confounder")
    for (label, *_), row in zip(benchmarks.rows, numbers(benchmarks), strict=True):
        effect, covariate = label.lower().split(": ")
        table = results.benchmark(effects=effect, alpha=0.1)
        worst = table.iloc[(table["worst_estimate"] / table["observed"]).argmin()]
        multiples = results.benchmark_breakdown(covariate, effects=effect, alpha=0.1).loc[effect]
        assert covariate == worst["covariate"]
        expected = [worst["r2_y"], worst["worst_estimate"], *multiples[["k_ci", "k_estimate"]]]
        assert_allclose(row[-4:], expected, rtol=5e-3)
    assert "90% Wald CI" in str(shown)


def test_the_printed_paths_are_those_of_the_analyses():
    columns = ["a", "a_std_err", "b", "b_std_err", "indirect", "ci_lower", "ci_upper"]
    printed, paths = numbers(table_under(summary("iron"), "Paths")), case("iron").paths()[columns]
    assert_allclose(printed, paths, rtol=1e-3, atol=5e-4)
    assert_allclose(printed[1, 2:4], paths.iloc[1, 2:4], atol=5e-6)
    assert "cause one another" in prose(summary("iron"))
    assert "cause one another" not in prose(summary("negative"))


def test_decimal_points_line_up():
    lines = str(summary("iron")).splitlines()
    first, second = (line for line in lines if re.match(r"(anemic|wii_total)  ", line))
    points = [[i for i, char in enumerate(line) if char == "."] for line in (first, second)]
    assert points[0] == points[1]


def test_a_statistic_is_headed_as_its_distribution_is():
    assert "z" in table_under(summary("negative"), "Effects").header
    assert "t" in table_under(summary("clusters"), "Effects").header
    assert "t distribution with 49 degrees" in prose(summary("clusters"))


def test_a_factor_is_found_by_the_name_that_the_summary_gives_it():
    text = case("iron").interpret(0.4, j="class_level", effects="direct")
    assert "as strong as class_level could" in text


def test_j_and_effects_choose_what_is_assessed():
    results, gap = case("iron"), {"gap": {"direct": 1, "indirect": -1}}
    shown = results.summary(0.8, j=["male", 1], effects=["direct", gap])
    assert prose(shown).count("The direct effect of treatment") == 1
    labels = [row[0] for row in table_under(shown, "One confounder").rows]
    assert labels == [f"{e}: {j}" for e in ("Direct", "gap") for j in ("male", "anemic_base_re")]
    multiple = results.benchmark_breakdown("male", effects="direct", alpha=0.8)["k_ci"].item()
    assert f"{multiple:.1f} times as strong as male could" in prose(shown)
    assert "strongest" not in prose(shown)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("summary", {"digits": 0}, "digits=0"),
        ("interpret", {"digits": 2.5}, "digits=2.5"),
        ("interpret", {"j": "mael"}, "Did you mean 'male'"),
        ("table", {"effects": "indirekt"}, "Did you mean 'indirect'"),
    ],
)
def test_bad_arguments_are_named(method, options, message):
    with pytest.raises(BksensError, match=message):
        getattr(case("iron"), method)(**options)


def test_the_table_has_the_effects_their_intervals_and_their_robustness_values():
    results, effects = case("iron"), ["indirect", "indirect[wii_total]"]
    shown = results.table(effects, alpha=0.2, digits=2)
    (table,) = shown.blocks
    columns = ["estimate", "std_err", "ci_lower", "ci_upper", "p_value", "rv_ci", "rv_estimate"]
    expected = results.summary_frame(0.2, effects=effects)[columns]
    assert_allclose(numbers(table), expected, atol=5e-3)
    assert table.rows[0][1].strip() == "0.14"
    assert "140 observations" in prose(shown)
    assert shown.as_latex().startswith(r"\begin{table}\caption{Effects of treatment")
    assert "<caption>" in shown.as_html()


def test_one_regression_has_a_summary_and_a_table():
    results = LinearOVB.from_formula("y + m ~ a + x", trial(), exposure="a").fit("HC1")
    frame, (table,) = results.summary_frame(), results.table().blocks
    assert [row[0] for row in table.rows] == ["a → y", "a → m"]
    assert_allclose(numbers(table)[:, [0, 6]], frame[["estimate", "rv_estimate"]], atol=5e-4)
    assert "of both the exposure and the outcomes" in prose(results.summary())


def test_wide_characters_count_twice():
    text = fitted(mediators=["压力" * 30, "line\nbreak"], covariates=[]).summary().as_text()
    assert max(map(width, text.splitlines())) <= 80
    assert r"line\nbreak" in text


def test_long_names_are_whole():
    lines = summary("long").as_text().splitlines()
    assert all(name in lines for name in LONG_MEDIATORS)


@pytest.mark.parametrize(
    ("digits", "error", "value", "expected"),
    [
        (3, 0.08, -0.1994, "−0.199"),
        (2, 0.08, 0.1994, "0.20"),
        (3, 0.08, -0.0002, "−0.0002"),
        (3, 0.0012, 1000.01234, "1000.0123"),
        (3, 2700, 12345.678, "12346"),
        (3, 2e-10, 1.23456e-9, "1.23e-09"),
        (3, 1e11, 9.87654e12, "9.877e+12"),
        (3, 1, -np.inf, "−∞"),
    ],
)
def test_decimals_suit_the_standard_error(digits, error, value, expected):
    assert Decimals.suiting(digits, [error])(value) == expected


@pytest.mark.parametrize(
    ("write", "value", "expected"),
    [
        (Decimals(3, 3).share, 0.99999, ">0.999"),
        (Decimals(3, 3).share, 2.5e-7, "<0.001"),
        (Decimals(3, 3).percent, 0.0996, "10%"),
        (Decimals(3, 3).percent, 0.0081, "0.81%"),
        (Decimals(3, 3).percent, 0.9996, "over 99%"),
        (Decimals(3, 3).multiple, 1.0004, "1.0004"),
        (Decimals(3, 3).multiple, np.inf, "none"),
        (wording.level, 1e-7, "99.99999%"),
    ],
)
def test_rounding_never_crosses_a_threshold(write, value, expected):
    assert write(value) == expected


def test_html_shows_names_as_text():
    page = summary("hostile").as_html()
    assert "&lt;b&gt;" in page
    assert "a_b &amp; c%" in page
    assert not re.search(r"<b>|<script|\$x\$", page)


def test_latex_escapes_names():
    assert latex.escape("a_b & c% $x$ <b>") == r"a\_b \& c\% \$x\$ \textless{}b\textgreater{}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_within_the_margins(tmp_path):
    odd = fitted(
        outcome="[é 幸福]", exposure="~^\\ --", mediators=["*β", "[1]"], covariates=[], scale=1e-9
    )
    shown = [*map(summary, NAMES), odd.summary(), odd.table()]
    body = "".join(each.as_latex() for each in shown)
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "summary.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "summary.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-1000:]
    assert b"Overfull" not in run.stdout


def test_a_wide_table_is_split_between_its_shared_headings():
    spans, row = ["", "", "CI", "CI", "RV", "RV"], ["label", *["0.12345"] * 5]
    panels = Table("", list("labcde"), spans, [["group"], row]).panels(room=20, gap=2)
    assert ["".join(panel.header) for panel in panels] == ["la", "lbc", "lde"]


def test_a_weaker_covariate_whose_like_overturns_the_estimate_is_explained():
    results = fitted(mediators=LONG_MEDIATORS, randomized=True, pull=0.36)
    row = results.benchmark("c").loc["indirect"]
    value = results.robustness_value().loc["indirect", "rv_estimate"]
    assert max(row["r2_m"], row["r2_y"]) < value < max(row["rho_m"], row["rho_y"])
    assert "can exceed a robustness value" in prose(results.summary(effects="indirect"))
    assert "can exceed a robustness value" not in prose(summary("iron"))


@pytest.mark.filterwarnings("ignore::bksens.DataWarning")
@pytest.mark.parametrize(("lost", "expected"), [(40, False), (41, True)])
def test_losing_over_a_tenth_of_the_rows_points_to_imputation(lost, expected):
    data = trial().assign(m=lambda table: table["m"].mask(table.index < lost))
    shown = model("y ~ a + m", data=data).fit("HC1").summary()
    assert ("imputation=" in prose(shown)) == expected
    assert ("Multiple imputation" in shown.as_latex()) == expected
    assert "imputation=" not in shown.as_latex()


def test_a_warning_about_the_data_reaches_the_summary():
    data = datasets.simulate(200, 1, rng=0)
    data.loc[:9, "m1"] = -999
    with pytest.warns(DataWarning) as caught:
        shown = BaronKenny(data["y"], data["a"], data["m1"]).fit("HC1").summary()
    assert str(caught[0].message) in prose(shown)
    assert "-999" in shown.as_latex()


def test_advice_is_worded_for_its_reader():
    fault = f"{option('groups', 'site')} has 3 clusters. Pass {option('use_t', True)}. Take care."
    shown = Summary("Title", [Facts([("Caution", Message(fault))])])
    assert "groups='site' has 3 clusters. Pass use_t=True. Take care." in str(shown)
    assert "--groups has 3 clusters. Pass --use_t." in str(shown.worded(lambda o: f"--{o.name}"))
    assert "groups 'site' has 3 clusters. Take care." in shown.as_latex()
