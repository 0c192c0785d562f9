"""A new family, standard error, adjuster or constant needs no change outside its own seam."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from bksens import BaronKenny, BksensError, combinations
from bksens.analyses import bounds, effects, estimates
from bksens.inference.cov_types import COV_TYPES, CovType
from bksens.regression import adjust, checked
from bksens.regression.families import FAMILIES, LinkFamily, Words
from bksens.regression.likelihood import RowLikelihood

FORMULA = "y ~ a + m + x"
ROLES = {"exposure": "a", "mediators": "m"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 2)), columns=["a", "x"])
    frame["m"] = 0.5 * frame.a + 0.4 * frame.x + rng.normal(size=400)
    frame["y"] = rng.poisson(np.exp(0.2 * frame.a + 0.3 * frame.m + 0.2 * frame.x))
    return frame.assign(site=np.arange(400) % 40)


class Counts(LinkFamily):
    link = "toy"

    def words(self, design):
        return Words("toy", "log-rate", "log rate of {}", "rate ratio", "rate")

    def check(self, design):
        if (design.matrix[:, -1] < 0).any():
            raise BksensError("A count is negative.")

    def mean(self, predictor):
        return np.exp(predictor)

    def predictor(self, mean):
        return np.log(mean)

    def likelihood(self, design, regressors, weights):
        def terms(predictor, outcome):
            mean = self.mean(predictor)
            return outcome * predictor - mean, outcome - mean, mean

        return RowLikelihood(regressors, weights, terms, design.matrix[:, -1], spread=1.0)

    def statsmodels_fit(self, design, endog, exog):
        return sm.GLM(endog, exog, sm.families.Poisson(), var_weights=design.weights).fit()


@pytest.fixture
def counts(monkeypatch, data):
    monkeypatch.setitem(FAMILIES, "toy", Counts())
    return BaronKenny.from_formula(FORMULA, data, link="toy", **ROLES)


@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "cluster"])
def test_a_new_family_has_the_errors_of_statsmodels(counts, data, kind):
    clusters = {"cov_kwds": {"groups": data.site}} if kind == "cluster" else {}
    peer = smf.glm(FORMULA, data, family=sm.families.Poisson()).fit(cov_type=kind, **clusters)
    results = counts.fit(kind, **clusters)
    assert_allclose(results.params["direct"], peer.params["a"], rtol=1e-7)
    assert_allclose(results.bse["direct"], peer.bse["a"], rtol=1e-5)
    assert_allclose(results.outcome_results.bse[peer.bse.index], peer.bse, rtol=1e-5)


def test_a_new_family_is_refitted_in_each_draw(counts, data):
    draws = np.random.default_rng(1).integers(len(data), size=(5, len(data)))
    refits = [smf.poisson(FORMULA, data.iloc[rows]).fit(disp=False).params["a"] for rows in draws]
    assert_allclose(counts.fit(resamples=draws).bse["direct"], np.std(refits, ddof=1), rtol=1e-6)


def test_a_new_family_has_its_check_and_its_words(counts, data):
    results = counts.fit(rng=0)
    text = " ".join(results.summary().as_text().split())
    for words in ("on the log-rate scale", "by toy regression", "Rate ratio", "Robustness value"):
        assert words in text
    assert f"a rate ratio of {math.exp(results.params['indirect']):.3f}" in results.interpret()
    assert "odds" not in text.lower()
    with pytest.raises(BksensError, match="negative"):
        BaronKenny.from_formula(FORMULA, data.assign(y=data.y - 1), link="toy", **ROLES)


@pytest.mark.parametrize("link", ["logit", "probit", "log"])
def test_the_mean_function_is_that_of_statsmodels(link):
    predictor, peer = np.linspace(-6, 6, 13), getattr(sm.families.links, link.title())()
    assert_allclose(FAMILIES[link].mean(predictor), peer.inverse(predictor), rtol=1e-12)


def test_a_new_standard_error_is_a_row_of_the_table(monkeypatch, data):
    toy = CovType("doubled", "doubled sandwich", "sandwich", lambda sampling, df: 4.0)
    monkeypatch.setitem(COV_TYPES, "doubled", toy)
    model = BaronKenny.from_formula(FORMULA, data, **ROLES)
    results, peer = model.fit("doubled"), smf.ols(FORMULA, data).fit(cov_type="HC0")
    assert_allclose(results.bse["direct"], 2 * peer.bse["a"], rtol=1e-6)
    assert_allclose(results.outcome_results.bse[peer.bse.index], 2 * peer.bse)
    assert "doubled sandwich, by the delta method" in results.summary().as_text()
    with pytest.raises(BksensError, match="cov_type='doubled' would ignore groups"):
        model.fit("doubled", groups="site")


def test_an_unknown_kind_cannot_fall_through_to_another(monkeypatch, data):
    model = BaronKenny.from_formula(FORMULA, data, **ROLES)
    with pytest.raises(BksensError, match="cov_type='HC2' is unknown"):
        model.fit("HC2")
    with pytest.raises(TypeError, match="method.*factor"):
        CovType("HC2", "heteroskedasticity-consistent (HC2)")
    monkeypatch.setitem(COV_TYPES, "HC2", replace(COV_TYPES["HC0"], name="HC2", method="leverage"))
    with pytest.raises(KeyError, match="leverage"):
        model.fit("HC2")


def test_a_new_adjuster_is_its_residuals_and_their_cost(monkeypatch, data):
    trend = np.column_stack([np.ones(len(data)), np.arange(len(data))])

    class Detrended(adjust.Adjuster):
        def residuals(self, columns, progress=None):
            return columns - trend @ np.linalg.lstsq(trend, columns, rcond=None)[0]

        def n_parameters(self, clusters=()):
            return 1

    monkeypatch.setattr(checked, "adjuster_of", Detrended)
    results = BaronKenny.from_formula(FORMULA, data, **ROLES).fit("nonrobust")
    peer = smf.ols(f"{FORMULA} + t", data.assign(t=trend[:, 1])).fit()
    assert_allclose(results.params["direct"], peer.params["a"])
    assert_allclose(results.bse["direct"], peer.bse["a"], rtol=1e-6)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ a * m + x"])
def test_a_constant_and_a_factor_act_in_every_replicate(data, formula):
    """Twice the indirect effect plus the outcome's mean, whose draws are known."""
    draws = np.random.default_rng(1).integers(len(data), size=(5, len(data)))
    results = BaronKenny.from_formula(formula, data, **ROLES).fit(resamples=draws)
    plain = effects.select(results._view, "indirect")
    (selected,) = plain.items.values()
    terms = tuple(
        each._replace(factor=lambda _: np.full(1, 2.0)) for each in selected.estimand.terms
    )
    estimand = replace(
        selected.estimand, terms=terms, constant=lambda fitted: fitted.moments.means[:, -1]
    )
    moved = replace(plain, items={"indirect": replace(selected, estimand=estimand)})

    indirect = results._view.estimator.replicates(selected.estimand)
    expected = 2 * indirect + [data.y.mean(), *data.y.to_numpy()[draws].mean(axis=1)]
    row = estimates.estimates_table(moved, 0.05).iloc[0]
    assert_allclose(row[["estimate", "std_err"]], [expected[0], expected[1:].std(ddof=1)])
    rhos = {"rho_a": 0.0, "rho_m": 0.1, "rho_y": 0.1}
    before, after = (bounds.worst_case_table(each, rhos, None, 0.05) for each in (plain, moved))
    assert_allclose(after["lower"], 2 * before["lower"] + data.y.mean())


def test_the_manual_lists_every_refused_combination():
    page = (Path(__file__).parents[1] / "docs" / "combinations.md").read_text(encoding="utf-8")
    rows = [line.split(" | ") for line in page.splitlines() if line.startswith("| ")][1:]
    listed = {(first[2:].strip("`"), second.strip("`")): why[:-2] for first, second, why in rows}
    assert listed == {pair: reason for pair, (reason, _) in combinations.REFUSED.items()}
