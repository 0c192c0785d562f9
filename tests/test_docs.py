"""The manual builds, its examples and the notebooks run, and its recipes do what they claim."""

import doctest
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from bksens import BaronKenny

pytestmark = pytest.mark.filterwarnings("error::bksens.BksensWarning")
ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
EXAMPLE = re.compile(r"^```(python|pycon)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(DOCS.glob("*.md")))
    if EXAMPLE.search(page.read_text(encoding="utf-8")) and page.name != "recipes.md"
]


def run_examples(page):
    """Run a page's examples in order, check what they print, and return their variables."""
    names, runner = {}, doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for language, code in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            session = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            assert runner.run(session, clear_globs=False).failed == 0
            names = session.globs
    return names


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_shows(page):
    run_examples(page)


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-W", "-q", DOCS, tmp_path]
    built = subprocess.run(command, capture_output=True, text=True)
    assert (built.returncode, built.stderr) == (0, "")
    assert "benchmark_breakdown" in (tmp_path / "api.html").read_text(encoding="utf-8")


def test_the_readme_lists_every_page():
    listed = re.findall(
        r"^\| \[.*\]\(docs/(\w+)\.md\)", (ROOT / "README.md").read_text("utf-8"), re.M
    )
    assert {*listed, "index", "api"} == {page.stem for page in DOCS.glob("*.md")}


@pytest.mark.filterwarnings("error::UserWarning", "error::FutureWarning")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_have_outputs_and_run_without_warnings(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    cells = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    saved = [output for cell in cells for output in cell["outputs"]]
    assert saved
    assert not [each for each in saved if "traceback" in each]
    assert "Warning" not in "".join(line for each in saved for line in each.get("text", ""))

    # A kernel would add seconds of imports, and the simulation's 20 samples a cell take a minute.
    names = {}
    for cell in cells:
        source = "".join(cell["source"]).replace("SAMPLES = 20", "SAMPLES = 1")
        exec(compile(source, path.name, "exec"), names)


def test_the_demo_prints_the_iron_study(capsys):
    runpy.run_path(ROOT / "examples" / "iron_study.py")
    assert re.search(r"\nIndirect +0\.138 .*\n.*\n.*\nDirect +0\.221 ", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("model", "mediator", "outcome", "completed"),
    [
        (4, "a", "a + m", None),
        (5, "a", "a + w + a:w + m", ("a * w", "a * w + m")),
        (7, "a + w + a:w", "a + m", ("a * w", "a * w + m")),
        (8, "a + w + a:w", "a + w + a:w + m", None),
        (14, "a", "a + m + w + m:w", ("a + w", "a + m * w")),
        (15, "a", "a + m + w + a:w + m:w", ("a * w", "a * w + m * w")),
        (58, "a + w + a:w", "a + m + w + m:w", ("a * w", "a * w + m * w")),
        (59, "a + w + a:w", "a + m + w + a:w + m:w", None),
    ],
)
def test_the_table_of_formulas_gives_the_models_of_process(model, mediator, outcome, completed):
    page = (DOCS / "path_models.md").read_text(encoding="utf-8")
    formula, mediators = re.search(rf'^\| {model} \| `"(.*?)"` \| `"(.*?)"` ', page, re.M).groups()
    data = pd.DataFrame(np.random.default_rng(model).normal(size=(50, 5)), columns=list("awxmy"))
    res = BaronKenny.from_formula(formula, data, exposure="a", mediators=mediators).fit("HC1")
    at_two = res if model == 4 else res.at({"w": 2})

    def effects(mediator, outcome):
        into = smf.ols(f"m ~ {mediator} + x", data).fit().params
        out = smf.ols(f"y ~ {outcome} + x", data).fit().params
        a, b, direct = (
            slopes[term] + 2 * slopes.get(f"{term}:w", 0)
            for slopes, term in ((into, "a"), (out, "m"), (out, "a"))
        )
        return pytest.approx([direct, a * b, direct + a * b])

    assert at_two.params.tolist() == effects(mediator, outcome)
    assert at_two.complete().params.tolist() == effects(*completed or (mediator, outcome))


@pytest.fixture(scope="module")
def recipes():
    return run_examples(DOCS / "recipes.md")


def estimates(results, effects):
    return results.summary_frame(effects=effects)["estimate"].tolist()


def test_the_recipe_for_process_multiplies_the_two_paths(recipes):
    tal, results = recipes["tal"], recipes["process"]
    a = smf.ols("pmi ~ cond + age", tal).fit().params["cond"]
    outcome = smf.ols("reaction ~ cond + pmi + age", tal).fit()
    assert results.params["indirect"] == pytest.approx(a * outcome.params["pmi"])
    partly = results.params / tal["reaction"].std()
    assert results.standardized().params.tolist() == pytest.approx(partly.tolist())
    classical = recipes["model"].fit("nonrobust", use_t=True).conf_int()
    assert classical.loc["direct"].tolist() == pytest.approx(
        outcome.conf_int().loc["cond"].tolist()
    )


def test_the_within_subject_recipe_is_the_regression_of_differences(recipes):
    wide = recipes["wide"]
    direct, b, _ = smf.ols("I(y1 - y0) ~ I(m1 - m0) + center((m1 + m0) / 2)", wide).fit().params
    expected = [direct, (wide["m1"] - wide["m0"]).mean() * b]
    assert estimates(recipes["within"], recipes["averages"]) == pytest.approx(expected)


def test_the_gelbach_recipe_regresses_each_group_of_fitted_terms_on_the_base(recipes):
    cps = recipes["cps"].assign(female=lambda rows: (rows["gender"] == "female") * 1)
    added = "education + experience + occupation + union"
    base = smf.ols("np.log(wage) ~ female + region", cps).fit()
    full = smf.ols(f"np.log(wage) ~ female + region + {added}", cps).fit()
    fitted = pd.DataFrame(full.model.exog, cps.index, full.params.index) * full.params
    expected = [base.params["female"], full.params["female"]]
    for group in ("education|experience", "occupation", "union"):
        part = cps.assign(part=fitted.filter(regex=group).sum(axis=1))
        expected.append(smf.ols("part ~ female + region", part).fit().params["female"])
    assert estimates(recipes["gelbach"], recipes["shares"]) == pytest.approx(expected)


def test_subgroups_alone_and_as_a_moderator_have_the_same_effects(recipes):
    expected = {}
    for level, rows in recipes["jobs"].groupby("educ"):
        a = smf.ols("job_seek ~ treat + depress1", rows).fit().params["treat"]
        expected[level] = a * smf.ols(recipes["formula"], rows).fit().params["job_seek"]
        assert recipes["fits"][level].params["indirect"] == pytest.approx(expected[level])
        pooled = recipes["pooled"].at({"educ": level})
        assert pooled.params["indirect"] == pytest.approx(expected[level])
    assert recipes["gap"]["estimate"].item() == pytest.approx(expected["bach"] - expected["highsc"])


@pytest.mark.parametrize(
    ("name", "table", "formula", "options"),
    [
        ("case_control", "study", "ill ~ a + m", {"cov_type": "HC1"}),
        (
            "survival",
            "periods",
            "ill ~ a + m + C(period)",
            {"cov_type": "cluster", "groups": "person"},
        ),
    ],
)
def test_the_recipes_for_two_traps_remove_a_false_indirect_effect(
    recipes, name, table, formula, options
):
    naive = BaronKenny.from_formula(
        formula, recipes[table], exposure="a", mediators="m", link="logit"
    )
    assert abs(naive.fit(**options).tvalues["indirect"]) > 4
    assert abs(recipes[name].tvalues["indirect"]) < 2
    assert recipes[name].params["direct"] == pytest.approx(1.5, abs=0.2)
