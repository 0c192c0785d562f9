"""Panels: draws without a treated unit, the advice to cluster, and reliabilities within levels."""

import re

import numpy as np
import pytest
import statsmodels.formula.api as smf

from bksens import BksensError, InferenceWarning
from tests.simulated import model, panel, trial, with_warnings

BOTH = ["unit", "year"]


def unbalanced(data):
    rng = np.random.default_rng(1)
    weights = rng.uniform(0.3, 3, 50)[data.unit]
    return data.assign(weight=weights)[rng.random(len(data)) < 0.85]


def three_arms(data):
    return data.assign(a=np.select([data.a == 1, (data.unit > 30) & (data.year > 3)], [1, 2], 0))


# The data, the model's options, the absorbed sets, and the fit's options.
FEW_TREATED = {
    "two treated": (panel(treated=2), {}, BOTH, {"groups": "unit"}),
    "two untreated": (panel(treated=48), {}, BOTH, {"groups": "unit"}),
    "years alone": (panel(treated=3), {}, ["year"], {"groups": "unit"}),
    "unbalanced": (unbalanced(panel(treated=2)), {"weights": "weight"}, BOTH, {"groups": "unit"}),
    "a rare arm": (three_arms(panel(treated=2)), {"control": 0}, BOTH, {"groups": "unit"}),
    "rows": (panel(treated=1, years=4), {}, ["year"], {}),
    "buckets": (panel(150, 4, 2), {}, BOTH, {"groups": "unit", "buckets": 100}),
}


@pytest.mark.filterwarnings("ignore::bksens.InferenceWarning")
@pytest.mark.parametrize("name", FEW_TREATED)
def test_absorbed_years_lose_the_draws_that_year_dummies_lose(name):
    data, options, absorbed, errors = FEW_TREATED[name]
    dummies = model("y ~ a + m + C(year)", data, absorb=absorbed[:-1] or None, **options)
    expected = dummies.fit(rng=0, **errors)
    results = model("y ~ a + m", data, absorb=absorbed, **options).fit(rng=0, **errors)
    assert results.n_boot_dropped == expected.n_boot_dropped > 20
    # The draws that are left keep the sample's year effects, which errs on the wide side.
    assert (results.bse / expected.bse).between(0.9, 1.3).all()


@pytest.mark.filterwarnings("ignore::bksens.InferenceWarning")
def test_given_draws_without_a_treated_unit_are_left_out():
    data = panel(treated=2)
    drawn = np.random.default_rng(0).integers(50, size=(100, 50))
    resamples = (10 * drawn[:, :, None] + np.arange(10)).reshape(100, -1)
    results = model("y ~ a + m", data, absorb=BOTH).fit(groups="unit", resamples=resamples)
    assert results.n_boot_dropped == (drawn.min(axis=1) >= 2).sum() > 0


@pytest.mark.parametrize("cov_type", ["bootstrap", "HC1", "nonrobust"])
@pytest.mark.parametrize(("years", "treated"), [(6, 25), (24, 25), (24, 2)])
def test_dependent_residuals_bring_the_advice_to_cluster(cov_type, years, treated):
    data = panel(years=years, treated=treated, memory=0.9)
    for built in (model("y ~ a + m", data, absorb=BOTH), model("y ~ a + m + C(unit) + post", data)):
        with pytest.warns(InferenceWarning, match="correlated within .* groups='unit'"):
            built.fit(cov_type, n_boot=100, rng=0)
        clustered = with_warnings(lambda built=built: built.fit("cluster", groups="unit"))[1]
        assert "correlated within" not in clustered


def test_independent_residuals_seldom_do():
    panels = (panel(years=years, seed=seed) for seed in range(30) for years in (4, 24))
    fits = (
        with_warnings(lambda d=d: model("y ~ a + m", d, absorb=BOTH).fit("HC1")) for d in panels
    )
    assert sum(bool(text) for _, text in fits) <= 2


def diary(between):
    data, rng = trial(4000)
    data["person"] = np.arange(4000) // 20
    data["m"] += between * rng.normal(size=200)[data.person] + 0.65 * rng.normal(size=4000)
    return data


def corrected(data, reliability):
    built = model("y ~ a + m + x", data, absorb="person", reliability={"m": reliability})
    return with_warnings(lambda: built.fit("cluster", groups="person"))


def test_a_reliability_within_levels_is_converted():
    data = diary(between=1.2)
    _, text = corrected(data, 0.75)
    converted = float(re.search(r"reliability=\{'m': ([\d.]+)\}", text)[1])
    deviations = data - data.groupby("person").transform("mean")
    cov = deviations[["a", "m", "x", "y"]].cov()
    cov.loc["m", "m"] *= 0.75
    _, b, _ = np.linalg.solve(cov.iloc[:3, :3], cov.iloc[:3, 3])
    expected = smf.ols("m ~ a + x", deviations).fit().params["a"] * b
    assert corrected(data, converted)[0].params["indirect"] == pytest.approx(expected, rel=1e-3)
    assert expected == pytest.approx(0.25, abs=0.04)


def test_dummies_bring_the_same_conversion():
    data = diary(between=1.2)
    built = model("y ~ a + m + x + C(person)", data, reliability={"m": 0.75})
    assert corrected(data, 0.75)[1] in with_warnings(lambda: built.fit("HC1"))[1]


def test_the_two_readings_are_told_apart_only_where_they_differ():
    assert not corrected(diary(between=0), 0.75)[1]
    with pytest.raises(BksensError, match="impossible.*within levels.*state reliability="):
        corrected(diary(between=4), 0.75)
