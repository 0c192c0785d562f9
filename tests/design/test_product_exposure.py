"""An exposure that is a product, as in a difference in differences."""

import dask.dataframe as dd
import pytest
import statsmodels.formula.api as smf

from bksens import BaronKenny, BksensError, DataWarning, LinearOVB
from bksens.cli import main
from tests.simulated import model, panel, words

DATA = panel().assign(after=lambda d: d.post == 1, group=lambda d: d.treat.map({0: "a", 1: "b"}))
FIXED = {"absorb": ["unit", "year"]}


def fit(formula, data=DATA, **options):
    return model(formula, data, **options).fit("cluster", groups="unit")


def assert_same(results, expected):
    assert results.params.tolist() == pytest.approx(expected.params.tolist(), rel=1e-9)
    assert results.bse.tolist() == pytest.approx(expected.bse.tolist(), rel=1e-6)


@pytest.mark.parametrize(
    ("term", "exposure"),
    [
        ("treat:post", "treat:post"),
        ("treat:post", "post:treat"),
        ("treat:after", "treat:after"),
        ("C(treat):C(post)", "treat:post"),
        ("I(group == 'b'):I(year >= 5)", "I(group == 'b'):I(year >= 5)"),
    ],
)
def test_a_product_is_its_one_column(term, exposure):
    results = fit(f"y ~ {term} + m", exposure=exposure, **FIXED)
    expected = fit("y ~ a + m", **FIXED)
    assert_same(results, expected)
    assert_same(results.standardized(), expected.standardized())
    values = [each.robustness_value()["rv_ci"].tolist() for each in (results, expected)]
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize("data", [DATA, dd.from_pandas(DATA, npartitions=3)], ids=["held", "dask"])
def test_its_factors_are_ordinary_covariates(data):
    results = fit("y ~ treat * post + m", data, exposure="treat:post")
    assert (results.model.covariate_names, results.model.moderator_names) == (["treat", "post"], [])
    total = smf.ols("y ~ treat * post", DATA).fit().params["treat:post"]
    assert results.params["total"] == pytest.approx(total)


def test_longer_products_are_moderators_and_interactions():
    results = fit("y ~ treat:post * (w + m)", exposure="treat:post", **FIXED)
    expected = fit("y ~ a * (w + m)", **FIXED)
    assert_same(results, expected)
    assert_same(results.moderation("w"), expected.moderation("w"))


def test_other_ways_to_build_the_model_take_it_too():
    outcome, mediator = (smf.ols(f, DATA) for f in ("y ~ treat * post + m", "m ~ treat * post"))
    results = BaronKenny.from_models(outcome, mediator, exposure="treat:post").fit("HC1")
    assert results.params["direct"] == pytest.approx(outcome.fit().params["treat:post"])
    predicted = results.outcome_results.predict(DATA.tail(3))
    assert predicted.tolist() == pytest.approx(outcome.fit().predict(DATA.tail(3)).tolist())
    names = ["treat:post", "treat:post:w"]
    single = LinearOVB.from_formula("y ~ treat * post * w", DATA, exposure=names).fit("HC1")
    expected = smf.ols("y ~ treat * post * w", DATA).fit().params[names]
    assert single.params.to_dict() == pytest.approx(expected.to_dict())


def test_the_labels_of_its_factors_name_it():
    results = fit("y ~ treat:post + m", exposure="treat:post", labels={"treat": "Reform"}, **FIXED)
    assert "Reform * post" in words(results.summary())


def test_the_level_of_a_text_factor_that_counts_is_named():
    with pytest.warns(DataWarning, match="'group' counts as 1 where it is 'b'"):
        results = fit("y ~ group:post + m", exposure="group:post", **FIXED)
    assert_same(results, fit("y ~ a + m", **FIXED))


@pytest.mark.parametrize(
    ("exposure", "message"),
    [
        ("treat:C(year)", "must be one column"),
        ("treat:C(year >= 5)", r"condition inside I\(\)"),
        ("treat:m", "holds the mediator 'm'"),
    ],
)
def test_products_that_are_no_exposure_are_refused(exposure, message):
    with pytest.raises(BksensError, match=message):
        model(f"y ~ {exposure} + m", DATA, exposure=exposure)


def test_the_advice_for_conditions_and_for_labels_in_partitions_works():
    parts = dd.from_pandas(DATA, npartitions=2)
    with pytest.raises(BksensError, match="'group' holds labels: compare it with one"):
        model("y ~ group:post + m", parts, exposure="group:post")
    term = "I(group == 'b'):I(post > 0)"
    assert_same(fit(f"y ~ {term} + m", parts, exposure=term), fit("y ~ a + m"))


def test_the_command_asks_for_the_product_as_a_column(tmp_path, capsys):
    DATA.to_csv(path := tmp_path / "panel.csv", index=False)
    assert main([str(path), "--outcome", "y", "--exposure", "treat:post", "--mediators", "m"])
    assert "save it as a column of its own" in capsys.readouterr().err


@pytest.mark.parametrize(("dummies", "options"), [("", FIXED), (" + C(unit) + C(year)", {})])
def test_an_absorbed_exposure_points_to_its_product(dummies, options):
    with pytest.warns(DataWarning, match="only its product is left.*exposure='treat:post'"):
        results = model(f"y ~ treat:post + m{dummies}", DATA, exposure="treat", **options)
    assert "only its product is left" in words(results.fit("HC1").summary())
    with pytest.raises(BksensError, match="no effect of its own.*exposure='treat:post'"):
        model(f"y ~ treat + treat:post + m{dummies}", DATA, exposure="treat", **options)
    model("y ~ treat:post + m", DATA, exposure="treat", absorb="year")
