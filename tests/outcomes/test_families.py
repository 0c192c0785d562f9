"""The log, Cox and Weibull families: their draws, their input, and the ways in from elsewhere."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from bksens import BaronKenny, BksensError, DataWarning, InferenceWarning, LinearOVB
from bksens.cli import main
from tests.outcomes.plain import OUTCOMES, study
from tests.simulated import model

DATA = study(240).assign(
    day=lambda d: np.ceil(20 * d.time),
    start=lambda d: d.time * (d.weight - 0.5) / 2,
    g=np.arange(240) % 40,
)
RIGHT = "a + m + x"
NEW = pytest.mark.parametrize("link", ["log", "cox", "weibull"])


def built(link, data=DATA, right=RIGHT, **options):
    outcome, more = OUTCOMES[link]
    return model(f"{options.pop('outcome', outcome)} ~ {right}", data, link=link, **more | options)


@pytest.mark.parametrize(
    ("link", "options"),
    [
        ("log", {"weights": "weight"}),
        ("weibull", {"weights": "weight"}),
        ("cox", {"outcome": "day", "weights": "weight"}),
        ("cox", {"entry": "start"}),
    ],
)
def test_each_draw_is_a_fit_to_its_rows_with_its_own_latent_error(link, options):
    draws = np.random.default_rng(0).integers(0, 240, (4, 240))
    moments = built(link, **options).fit(resamples=draws)._view.fit.moments
    refits = [
        built(link, DATA.iloc[rows], **options).fit("HC0")._view.fit.moments for rows in draws
    ]
    assert_allclose(moments.factors[1:], [each.factors[0] for each in refits], rtol=1e-7)
    assert_allclose(moments.variances[1:], [each.variances[0] for each in refits], rtol=1e-7)


@NEW
def test_the_jackknife_goes_most_of_the_way_to_refitting(link):
    results = built(link).fit("jackknife", groups="g")
    refits = [built(link, DATA[DATA.g != g]).fit("nonrobust").params for g in range(40)]
    expected = np.sqrt(39 / 40 * ((np.array(refits) - results.params.to_numpy()) ** 2).sum(axis=0))
    sandwich = built(link).fit("cluster", groups="g").bse * np.sqrt(39 / 40 * 236 / 239)
    assert abs(results.bse - expected).sum() < abs(sandwich - expected).sum() / 2


@NEW
def test_a_survey_bootstrap_is_near_the_sandwich(link):
    design = {"groups": "g", "strata": DATA.g // 2}
    fitted = built(link, weights="weight")
    assert_allclose(fitted.fit(rng=0, **design).bse, fitted.fit("cluster", **design).bse, rtol=0.12)


def test_names_expressions_and_values_are_the_same():
    data = DATA.assign(status=DATA.died + 1, log_years=np.log(DATA.years))
    before = data.copy()
    expected = built("cox", entry="start").fit("HC0").bse
    for event in ("status == 2", data.status == 2, DATA.died.to_numpy()):
        assert_allclose(built("cox", data, event=event, entry=data.start).fit("HC0").bse, expected)
    arrays = BaronKenny(
        *(data[name] for name in ("time", "a", "m", "x")),
        link="cox",
        event=data.died,
        entry=data.start,
    )
    assert_allclose(arrays.fit("HC0").bse, expected)
    for offset in ("log_years", data.log_years + 300):
        assert_allclose(
            built("log", data, offset=offset).fit("HC0").bse, built("log").fit("HC0").bse
        )
    pd.testing.assert_frame_equal(data, before)


def test_values_that_share_a_name_with_a_covariate_stay_apart():
    results = built("cox", right="a + m + start", entry=DATA.start / 2).fit("HC0")
    apart = built("cox", DATA.assign(half=DATA.start / 2), "a + m + start", entry="half").fit("HC0")
    assert_allclose(results.params, apart.params)


def test_missing_events_and_clusters_leave_their_rows_out():
    data = DATA.assign(died=DATA.died.mask(DATA.index < 5), g=DATA.g.mask(DATA.index >= 230))
    expected = built("weibull", DATA[5:230]).fit("cluster", groups="g")
    arrays = BaronKenny(data.time, data.a, data.m, data.x, link="weibull", event=data.died)
    for each in (built("weibull", data), arrays):
        results = each.fit("cluster", groups=data.g)
        assert results.model.rows.missing == 15
        assert_allclose(results.bse, expected.bse)


def test_a_cox_model_without_censoring_has_natural_effects():
    results = built("cox", right="a + b + x", mediators="b", event=np.ones(240)).fit("HC0")
    assert_allclose(results.params, results.on_scale("predictor").params, atol=0.05)


SITE = np.where(DATA.index < 8, "east", np.where(DATA.index % 2, "north", "south"))
QUIET = DATA.assign(
    site=SITE, died=DATA.died * (SITE != "east"), count=DATA["count"] * (SITE != "east")
)
EARLY = DATA.assign(z=1 * (DATA.index < 3), died=DATA.died * (DATA.index >= 3))


@pytest.mark.parametrize(
    ("link", "options", "message"),
    [
        ("log", {"data": DATA.assign(count=DATA["count"] - 1)}, "'count' is negative in"),
        ("log", {"data": DATA.assign(count=0)}, "'count' is constant"),
        ("log", {"data": DATA.assign(pop=1e4 * DATA.years), "offset": "pop"}, r"np.log\(pop\)"),
        ("log", {"offset": "np.log(a)"}, r"'np.log\(a\)' is NaN or infinite"),
        ("log", {"offset": "np.log(yeers)"}, "offset=.*Did you mean 'years'"),
        ("log", {"offset": "grade"}, "offset 'grade' holds labels"),
        ("log", {"data": DATA.assign(count=DATA.years * np.exp(DATA.m))}, "fits it exactly"),
        ("log", {"event": "died"}, "event is for link='cox' or link='weibull'"),
        ("log", {"right": f"{RIGHT} + offset(np.log(years))"}, "pass what is inside it as offset="),
        ("logit", {"offset": "years"}, "offset is for link='log'"),
        ("weibull", {"entry": "start"}, "entry is for link='cox'"),
        ("weibull", {"data": DATA.assign(time=DATA.day - 1)}, "'time' is 0 in"),
        ("cox", {"outcome": "Surv(time, died)"}, "time alone on the left.*event="),
        ("cox", {"event": None}, "needs event="),
        ("cox", {"event": "dead"}, "event='dead' is not a column.*'died'"),
        ("cox", {"event": DATA.died[:9]}, "event has 9 values"),
        ("cox", {"data": DATA.assign(died=DATA.died + 1)}, "'died' is neither 0 nor 1.*died == 2"),
        ("cox", {"data": DATA.assign(died=DATA.arm)}, "event 'died' holds labels"),
        ("cox", {"data": DATA.assign(died=0)}, "no events: 'died'"),
        ("cox", {"data": DATA.assign(time=DATA.time - 0.1)}, "'time' is negative"),
        ("cox", {"entry": "years"}, "'years' is not before the time 'time'"),
        ("cox", {"entry": "I(start - 1)"}, "is negative"),
        ("cox", {"outcome": "ill"}, "'ill' is binary"),
        ("cox", {"right": f"{RIGHT} + died"}, "event 'died' is also"),
        ("cox", {"absorb": "g"}, "cannot be combined with absorb"),
        ("cox", {"data": DATA.assign(x=-np.log(DATA.time))}, "no finite estimates: 'x'"),
        (
            "cox",
            {
                "data": EARLY.assign(time=DATA.time + 1 - EARLY.z * (DATA.time + 0.5)),
                "right": "a + m + z",
            },
            "no finite estimates: 'z'",
        ),
        *(
            (link, {"data": QUIET, "right": "a + m + site"}, "where 'site' is 'east'")
            for link in ("log", "cox", "weibull")
        ),
    ],
)
def test_bad_input_names_its_column(link, options, message):
    with pytest.raises(BksensError, match=message):
        built(link, **options).fit("HC0")


@NEW
@pytest.mark.filterwarnings("ignore:Only|The .* rests|.* draws hold")
def test_draws_with_no_event_in_a_level_are_left_out(link):
    data = QUIET.copy()
    data.loc[0, ["died", "count"]] = 1
    draws = [np.r_[1:240, 9], *(np.r_[:240, row] for row in range(10, 14))]
    with pytest.warns(InferenceWarning, match="1 of 5 bootstrap draws"):
        assert built(link, data, "a + m + site").fit(resamples=draws).n_boot_dropped == 1


def test_few_events_are_pointed_out():
    with pytest.warns(InferenceWarning, match="'died' is above 0 in only 2[0-9] rows"):
        built("cox", DATA.assign(died=DATA.died * (DATA.died.cumsum() <= 25))).fit("HC0")


@pytest.mark.parametrize(("link", "options"), [("weibull", {}), ("cox", {"weights": "weight"})])
def test_a_regression_that_statsmodels_lacks_is_refused(link, options):
    results = built(link, **options).fit("HC0")
    with pytest.raises(BksensError, match="fit LinearOVB"):
        _ = results.outcome_results
    assert results.mediator_results["m"].params["a"] == pytest.approx(results.paths()["a"].item())


def from_models(outcome, mediator=None):
    return BaronKenny.from_models(outcome, mediator or smf.ols("m ~ a + x", DATA), exposure="a")


@pytest.mark.parametrize(
    "outcome",
    [
        lambda: smf.poisson(f"count ~ {RIGHT}", DATA, exposure=DATA.years).fit(
            disp=0, cov_type="HC0"
        ),
        lambda: smf.glm(
            f"count ~ {RIGHT}",
            DATA,
            family=sm.families.Poisson(),
            offset=DATA.w / 9,
            exposure=DATA.years,
        ).fit(cov_type="HC0"),
        lambda: smf.glm(f"years ~ {RIGHT}", DATA, family=sm.families.Tweedie(var_power=1)).fit(),
        lambda: smf.glm(f"ill ~ {RIGHT}", DATA, family=sm.families.Binomial()).fit(),
        lambda: smf.glm(f"years ~ {RIGHT}", DATA).fit(),
        lambda: smf.phreg(f"day ~ {RIGHT}", DATA, status="died", ties="efron").fit(),
        lambda: smf.phreg(
            f"time ~ {RIGHT}", DATA, status=DATA.died.to_numpy(), entry="start"
        ).fit(),
        lambda: smf.phreg(f"time ~ {RIGHT}", DATA).fit(),
    ],
)
def test_statsmodels_fits_keep_their_coefficient_and_error(outcome):
    theirs = outcome()
    ours, place = from_models(theirs).fit(), theirs.model.exog_names.index("a")
    expected = np.array([theirs.params, theirs.bse])[:, place]
    assert_allclose([ours.params["direct"], ours.bse["direct"]], expected, rtol=1e-5)


def test_statsmodels_fits_bring_their_weights_clusters_gaps_and_binary_mediators():
    def glm(formula):
        return smf.glm(formula, DATA, family=sm.families.Binomial(), var_weights=DATA.weight)

    ours = from_models(glm("ill ~ a + b + x"), glm("b ~ a + x")).fit("HC0")
    expected = built("logit", right="a + b + x", mediators="b", weights="weight").fit("HC0")
    assert_allclose(ours.bse, expected.bse)

    clustered = smf.phreg(f"time ~ {RIGHT}", DATA, status="died").fit(groups=DATA.g)
    assert_allclose(from_models(clustered).fit().bse, built("cox").fit("cluster", groups="g").bse)

    gaps = DATA.assign(x=DATA.x.mask(DATA.index < 7))
    models = smf.phreg(f"time ~ {RIGHT}", gaps, status="died"), smf.ols("m ~ a + x", gaps)
    assert_allclose(from_models(*models).fit("HC0").bse, built("cox", gaps).fit("HC0").bse)


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (lambda: [smf.phreg(f"day ~ {RIGHT}", DATA, status="died")], "Efron's method"),
        (
            lambda: [
                smf.phreg(f"day ~ {RIGHT}", DATA, status="died", entry=DATA.day // 2, ties="efron")
            ],
            "enter at the very time",
        ),
        (lambda: [smf.ols("years ~ a + b", DATA), smf.logit("b ~ a", DATA)], "by least squares"),
    ],
)
def test_a_refit_that_differs_is_announced(models, message):
    with pytest.warns(DataWarning, match=message):
        from_models(*models())


@pytest.mark.filterwarnings("ignore:unknown kwargs|Negative binomial|The Log link")
@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (lambda f: smf.glm(f, DATA, family=sm.families.NegativeBinomial()), "link='log'"),
        (
            lambda f: smf.glm(f, DATA, family=sm.families.Binomial(sm.families.links.Log())),
            "link='log'",
        ),
        (lambda f: smf.negativebinomial(f, DATA), "link='log'"),
        (
            lambda f: smf.glm(f, DATA, family=sm.families.Binomial(), freq_weights=DATA.g + 1),
            "Repeat each row",
        ),
        (
            lambda f: smf.glm(f, DATA, family=sm.families.Binomial(), weights=DATA.weight).fit(),
            "ignores",
        ),
        (lambda f: smf.logit(f, DATA, freq_weights=DATA.g + 1), "freq_weights, which .* ignores"),
        (lambda f: smf.poisson(f, DATA, var_weights=DATA.weight), "var_weights, which .* ignores"),
        (lambda f: smf.phreg(f"time ~ {RIGHT}", DATA, status="died", strata="arm"), "has strata"),
        (lambda f: smf.phreg(f"time ~ {RIGHT}", DATA, status="died", offset="w"), "has an offset"),
    ],
)
def test_statsmodels_fits_that_would_change_are_refused(outcome, message):
    with pytest.raises(BksensError, match=message):
        from_models(outcome(f"ill ~ {RIGHT}"))


def test_one_regression_leads_with_its_ratio():
    fitted = LinearOVB.from_formula(f"time ~ {RIGHT}", DATA, exposure="m", link="cox", event="died")
    results = fitted.fit("HC0")
    text = " ".join(str(results.summary()).split())
    assert text.startswith("Cox regression")
    assert f"is a hazard ratio of {np.exp(results.params['m']):.3f}" in text


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (
            ["time", "--link", "cox", "--event", "died", "--entry", "start"],
            lambda: built("cox", entry="start").fit("HC0"),
        ),
        (["time", "--link", "weibull", "--event", "died > 0"], lambda: built("weibull").fit("HC0")),
        (
            ["count", "--link", "log", "--offset", "np.log(years)", "--scale", "difference"],
            lambda: built("log").fit("HC0").on_scale("difference"),
        ),
    ],
)
def test_the_command(flags, expected, tmp_path, capsys):
    DATA.to_csv(file := tmp_path / "study.csv", index=False)
    usual = [
        "--exposure",
        "a",
        "--mediators",
        "m",
        "--covariates",
        "x",
        "--cov-type",
        "HC0",
        "--json",
        "--outcome",
    ]
    assert main([str(file), *usual, *flags]) == 0
    answer, results = json.loads(capsys.readouterr().out), expected()
    assert_allclose([each["estimate"] for each in answer["effects"].values()], results.params)
    if "weibull" not in flags:
        assert_allclose(pd.DataFrame(answer["e_values"]).T, results.e_values())
    assert main([str(file), *usual, "time", "--link", "cox"]) == 2
    assert "--link cox needs --event" in capsys.readouterr().err
