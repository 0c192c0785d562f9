"""Several fits in one table, a summary's tables, and the report's regressions."""

import csv
import io
import re
import shutil
import subprocess
from functools import cache

import docx
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from bksens import BksensError, LinearOVB, compare
from bksens.analyses.cache import AnalysisCache
from bksens.report import regressions
from bksens.report.document import width
from bksens.report.findings import findings_of
from bksens.report.formatter import Formatter
from tests.report.cases import HOSTILE, case
from tests.report.models import fit, imputed, model, trial
from tests.report.read import numbers, prose


@cache
def fits():
    return {
        "Plain": model("y ~ a + m").fit("HC1"),
        "Two": model("y ~ a + m + m2 + x", ["m", "m2"], absorb="site").fit(
            "cluster", groups="school"
        ),
        "Risk": model("ill ~ a + m", link="logit").fit("HC1"),
    }


def cells(shown):
    """Each labelled row, by its section and its label."""
    found, section = {}, None
    for label, *row in shown.tables[0].data[1:]:
        section = section if row else label
        found.setdefault((section, label), row)
    return found


def test_each_fit_has_a_column_with_its_own_numbers():
    table, (plain, two, risk) = cells(compare(fits())), fits().values()
    expected = [plain.params["indirect"], two.params["indirect"], np.exp(risk.params["indirect"])]
    assert table["Effects", "Indirect"] == [f"{each:.3f}" for each in expected]
    assert table["Effects", "Through m2"] == ["", f"{two.paths()['indirect']['m2']:.3f}", ""]
    b = smf.ols("y ~ a + m + m2 + x + site", trial()).fit().params
    a, total = (smf.ols(f"{y} ~ a + x + site", trial()).fit().params["a"] for y in ("m2", "y"))
    assert table["Share of the total effect", "Through m2"][1] == f"{a * b['m2'] / total:.1%}"
    share = risk.proportion_mediated()["estimate"].item()
    assert table["Share of the total effect", "Through m"][2] == f"{share:.1%}"
    for part, column in (("interval", "rv_ci"), ("estimate", "rv_estimate")):
        values = [each.robustness_value()[column]["indirect"] for each in fits().values()]
        assert table[f"Robustness value of the {part}", "Indirect"] == [f"{v:.3f}" for v in values]
    assert table["Model", "Fixed effects: site"] == ["No", "Yes", "No"]
    assert table["Model", "Clusters"] == ["", "50", ""]
    assert table["Model", "Scale"] == ["", "", "odds ratio"]
    assert list(table.items())[-1] == (("Model", "N"), ["400"] * 3)


def test_an_effect_that_a_fit_lacks_is_blank_and_one_that_all_lack_is_an_error():
    both = list(fits().values())[:2]
    shown = compare(both, ["direct", "indirect[m2]"], alpha=0.1, digits=2)
    assert shown.tables[0].data[0] == ["", "(1)", "(2)"]
    assert cells(shown)["Effects", "Through m2"][0] == ""
    assert "[{:.2f}, {:.2f}]".format(*both[0].conf_int(0.1).loc["direct"]) in prose(shown)
    with pytest.raises(BksensError, match="no effect 'indirekt'.*The effects are 'direct'"):
        compare(both, "indirekt")
    with pytest.raises(BksensError, match=r"'\(1\)' has none of"):
        compare(both, "indirect[m2]")


@pytest.mark.parametrize("given", [[], "fit", [model("y ~ a + m")], fit("logit", "")])
def test_what_is_no_list_of_fits_is_refused(given):
    with pytest.raises(BksensError, match="results"):
        compare(given)


def test_single_regressions_compare_too():
    both = [LinearOVB.from_formula(f, trial(), exposure="a").fit("HC1") for f in ("y ~ a", "m ~ a")]
    assert cells(compare(both, "a"))["Effects", "a"] == [f"{r.params.item():.3f}" for r in both]


@cache
def wide():
    names = ["<b>&", "50% $x$", "A long name for one specification", "a_b", "5", "6", "7"]
    return compare(
        dict(zip(names, [case("hostile"), *fits().values(), *fits().values()], strict=True))
    )


def test_a_wide_and_long_comparison_is_one_float_and_one_table(tmp_path):
    source = wide().as_latex()
    assert source.count(r"\begin{table}") == source.count(r"\begin{tabular") == 1
    assert r"50\% \$x\$" in source and r"a\_b \& c\%" in source
    (table,) = docx.Document(wide().save(tmp_path / "table.docx")).tables
    assert [cell.text for cell in table.rows[0].cells][1:3] == ["<b>&", "50% $x$"]
    page = wide().save(tmp_path / "table.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;&amp;" in page and not re.search(r"<b>|\$x\$", page)
    assert max(map(width, wide().as_text().splitlines())) <= 80
    with pytest.raises(BksensError, match="does not write"):
        wide().save(tmp_path / "table.pdf")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_comparison_compiles_within_the_page(tmp_path):
    body = wide().as_latex() + compare(fits()).as_latex()
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "table.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-1000:]
    assert not re.search(b"Overfull|too large", run.stdout)


def test_a_summary_has_its_facts_and_then_its_effects_as_tables():
    facts, effects, *others = case("hostile").summary().tables
    assert ["Outcome", HOSTILE["outcome"]] in facts.data
    assert effects.data[1][:2] == ["Indirect", f"{case('hostile').params['indirect']:.3f}"]
    assert list(csv.reader(io.StringIO(effects.as_csv()))) == effects.data
    assert "a_b &amp; c%" in effects.as_html() and r"a\_b \& c\%" in effects.as_latex()
    assert str(others[0]).startswith("Paths")


def regression_blocks(results):
    return regressions.blocks(Formatter(findings_of(AnalysisCache(results._view, 0.05)), 4))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_each_regression_has_statsmodels_coefficients_and_tests(cov_type):
    formulas = ["m ~ a * site + x", "y ~ a * m * w + x"]
    tables = regression_blocks(model(formulas[1], formulas[0]).fit(cov_type))
    for formula, product, coefficients, tests in zip(
        formulas, ["a:site", "a:m:w"], tables[::2], tables[1::2], strict=True
    ):
        plain = smf.ols(formula, trial()).fit()
        own = plain.model.fit(cov_type=cov_type, use_t=True)
        order = [
            row[0].replace(" × ", ":").replace("Constant", "Intercept") for row in coefficients.rows
        ]
        order = [re.sub(r" \((.)\)", r"[T.\1]", name) for name in order]
        expected = np.column_stack([own.params[order], own.bse[order], own.conf_int().loc[order]])
        assert_allclose(numbers(coefficients)[:, [0, 1, 4, 5]], expected, atol=1e-4)
        short = smf.ols(f"{formula} - {product}", trial()).fit()
        term = own.wald_test_terms(scalar=True).table.loc[product]
        whole, added = numbers(tests)
        assert_allclose(whole[[0, 2, -2]], [own.rsquared, own.fvalue, plain.fvalue], atol=5e-3)
        assert_allclose(added[0], plain.rsquared - short.rsquared, atol=1e-4)
        classical = plain.compare_f_test(short)[0]
        assert_allclose(
            added[[1, 2, -2]], [term.df_constraint, term.statistic, classical], atol=5e-3
        )
        assert_allclose(added[3], max(term.pvalue, 0.001), atol=5e-4)


def test_a_logit_regression_has_walds_tests():
    *_, coefficients, tests = regression_blocks(model("ill ~ a * m", link="logit").fit("nonrobust"))
    own = smf.logit("ill ~ a * m", trial()).fit(disp=False)
    assert_allclose(numbers(coefficients)[:, :2], np.column_stack([own.params, own.bse]), atol=1e-4)
    assert_allclose(numbers(tests)[1, 1], own.tvalues["a:m"] ** 2, atol=5e-3)


@pytest.mark.parametrize(
    ("results", "reason"),
    [
        (lambda: model("y ~ a + m", data=imputed()).fit("HC1"), "imputation"),
        (lambda: fits()["Plain"].remove_data(), "rows"),
        (lambda: case("covariance"), "covariance"),
    ],
)
def test_a_report_without_regressions_says_why(results, reason):
    (said,) = regression_blocks(results())
    assert said.text.startswith("A regression's table") and reason in said.text
