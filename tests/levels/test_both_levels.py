"""What the levels share: rows, groups, imputations, words, the command, and the warnings."""

import json
import pickle
from functools import cache, partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from bksens import BaronKenny, BksensError, InferenceWarning
from bksens.cli import main
from tests.benchmarks.coverage_levels import Layout, sample
from tests.levels import plain
from tests.simulated import model, with_warnings

# The samples are small, to be quick.
pytestmark = pytest.mark.filterwarnings("ignore:.*is skewed:bksens.InferenceWarning")
DATA, FORMULA = plain.diary(80, (4, 12)), "y ~ a + m + x"
each_level = pytest.mark.parametrize("level", ["within", "between"])


def built(level, data=DATA, **options):
    return model(FORMULA, data, **{level: "g"}, **options)


@cache
def fitted(level, kind="bootstrap"):
    return built(level, labels={"g": "people"}).fit(kind, rng=0)


@each_level
@pytest.mark.parametrize("kind", ["bootstrap", "jackknife"])
def test_imputations_are_pooled_by_the_rules_of_rubin(level, kind):
    noise = np.random.default_rng(0).normal(size=(3, len(DATA))) * (DATA.day == 0).to_numpy()
    tables = [DATA.assign(m=DATA.m + 0.3 * each) for each in noise]
    parts = [built(level, each).fit(kind, rng=0, n_boot=60) for each in tables]
    pooled = built(level, tables).fit(kind, rng=0, n_boot=60)
    params, errors = np.array([(each.params, each.bse) for each in parts]).transpose(1, 0, 2)
    assert_allclose(pooled.params, params.mean(axis=0))
    assert_allclose(pooled.bse**2, (errors**2).mean(axis=0) + 4 / 3 * params.var(axis=0, ddof=1))
    shares = np.mean([each.intraclass_correlations for each in parts], axis=0)
    assert_allclose(pooled.intraclass_correlations, shares)


@each_level
def test_rows_without_a_cluster_or_a_group_are_left_out_and_counted(level):
    data = DATA.assign(g=DATA.g.where(DATA.day != 1), school=DATA.school.where(DATA.g != 7))
    results = built(level, data).fit(groups="school", rng=0)
    complete = built(level, data.dropna()).fit(groups="school", rng=0)
    pd.testing.assert_frame_equal(results.summary_frame(), complete.summary_frame())
    assert results.model.rows.missing == data.isna().any(axis=1).sum()


@each_level
def test_arrays_and_crossed_names_give_the_same_clusters(level):
    arrays = BaronKenny(DATA.y, DATA.a, DATA.m, DATA.x, **{level: DATA.g.to_numpy()}).fit(rng=0)
    assert_allclose(arrays.bse, fitted(level).bse)
    assert f"{level} clusters, a was" in arrays.interpret()
    crossed = model(FORMULA, DATA, **{level: "school:arm"}).fit("jackknife")
    assert_allclose(crossed.bse, fitted(level, "jackknife").bse)


@each_level
@pytest.mark.parametrize("options", [{"strata": "arm"}, {"buckets": 150}])
def test_strata_and_buckets_draw_whole_clusters(level, options):
    own = built(level, plain.diary(400))
    assert_allclose(own.fit(rng=0, **options).bse, own.fit("jackknife").bse, rtol=0.2)


@each_level
@pytest.mark.parametrize("kind", ["bootstrap", "jackknife"])
def test_results_without_their_rows_keep_their_numbers(level, kind):
    results = fitted(level, kind)
    small = pickle.loads(stored := pickle.dumps(results.remove_data()))
    pd.testing.assert_frame_equal(small.benchmark("x"), results.benchmark("x"))
    assert small.summary().as_text() == results.summary().as_text()
    assert DATA.g.to_numpy()[:20].tobytes() not in stored


def test_without_rows_a_jackknife_of_single_rows_keeps_the_error_of_a_coefficient():
    results = built("between", plain.diary(100, (1, 12))).fit("jackknife")
    with pytest.warns(InferenceWarning, match="would give the rows away"):
        assert_allclose(results.remove_data().bse["direct"], results.bse["direct"], rtol=1e-6)


@each_level
def test_every_output_names_the_level(level):
    results, words = fitted(level), f"{level} the clusters of people"
    texts = (results.summary().as_text(), results.table().as_text(), results.interpret())
    for text in (" ".join(each.lower().split()) for each in texts):
        assert words in text
        assert f"remaining {level}-cluster variance" in text
    for plot in ("plot_paths", "plot_robustness", "plot_contour", "plot_benchmarks"):
        assert words in " ".join(getattr(results, plot)(ax=Figure().subplots()).get_label().split())
    assert results.robustness_value().attrs["level"] == level
    summary, shares = " ".join(texts[0].split()), results.intraclass_correlations
    assert f"80 clusters of 4 to 12 rows (median {DATA.groupby('g').size().median():g})" in summary
    assert f"{shares['m']:.2f} for m and {shares['y']:.2f} for y" in summary
    assert ("Slope covariance" in summary) == (level == "within")


@each_level
@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda level: built(level).fit("HC1"), "would take the rows as independent"),
        (lambda level: built(level).fit("cluster"), "cov_type='cluster' cannot be combined"),
        (lambda level: built(level).fit(groups="day"), "lie in several groups='day'"),
        (lambda level: built(level).fit(resamples=[np.arange(9)] * 2), "resamples whole clusters"),
        (lambda level: fitted(level).outcome_results, "Use paths"),
        (lambda level: built(level, DATA.assign(y=DATA.y > 0), link="logit"), "only a linear"),
        (lambda level: built(level, dd.from_pandas(DATA, npartitions=2)), "stay in their part"),
        (lambda level: built(level, DATA.assign(g=DATA.index)), "a cluster of its own"),
        (lambda level: built(level, DATA.assign(g=1)), "Too few clusters"),
        (lambda level: model(FORMULA, DATA, **{level: "gg"}), "not a column.*'g'"),
        (lambda level: model(FORMULA, DATA, **{level: ["g", "day"]}), "must be one column"),
    ],
)
def test_what_both_refuse(level, action, words):
    with pytest.raises(BksensError, match=words):
        action(level)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (FORMULA, {"within": "g", "between": "g"}, "Fit a model for each"),
        (FORMULA, {"random_slopes": True}, "needs within="),
        (FORMULA, {"within": "g", "random_slopes": "m"}, "not True or False"),
        ("y ~ a + m + (1 + m | g)", {}, "within=.*between="),
    ],
)
def test_mistaken_requests(formula, options, words):
    with pytest.raises(BksensError, match=words):
        model(formula, DATA, **options)


def test_mixed_models_point_to_the_levels():
    outcome, mediator = (smf.mixedlm(each, DATA, groups="g") for each in (FORMULA, "m ~ a"))
    with pytest.raises(BksensError, match="MixedLM.*within=.*between="):
        BaronKenny.from_models(outcome, mediator, exposure="a")


@pytest.fixture
def run(tmp_path, capsys):
    def run(flags):
        DATA.to_csv(file := tmp_path / "diary.csv", index=False)
        roles = "--outcome y --exposure a --mediators m --covariates x --seed 0 --json"
        status = main([str(file), *f"{roles} {flags}".split()])
        output, problem = capsys.readouterr()
        return problem if status else json.loads(output)

    return run


@each_level
def test_the_command(run, level):
    found, results = run(f"--{level} g"), fitted(level)
    assert_allclose(found["effects"]["indirect"]["estimate"], results.params["indirect"])
    assert_allclose(found["intraclass_correlations"]["m"], results.intraclass_correlations["m"])
    assert ("slope_covariance" in found["effects"]) == (level == "within")


def test_the_command_has_a_flag_for_common_slopes(run):
    assert "Pass --common-slopes," in run("--within g --interaction")
    assert "total_direct" in run("--within g --interaction --common-slopes")["effects"]
    assert "needs --within" in run("--common-slopes")


def cautions(formula, data, options, **fit):
    return " ".join(with_warnings(lambda: model(formula, data, **options).fit(**fit))[0].cautions)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"absorb": "g"}, "pass within='g' in place of absorb."),
        ({"absorb": ["day", "g"]}, "make the other sets covariates with C()"),
        ({"within": "g", "random_slopes": False}, "leave out random_slopes=False"),
    ],
)
def test_common_slopes_warn_of_a_covariance(options, remedy):
    data = plain.diary(400)
    text = cautions(FORMULA, data, options, cov_type="cluster", groups="g")
    assert remedy in text
    stated = float(text.split("covariance of about ")[1].split(". ")[0])
    assert_allclose(stated, plain.within(data)[-1], rtol=0.15)


@pytest.mark.parametrize(
    ("formula", "options", "observed"),
    [
        ("y ~ a + climate + m + x", {"mediators": ["climate", "m"]}, False),
        ("y ~ a + m + x", {"weights": "weight"}, True),
        ("y ~ a * m + x", {}, True),
    ],
)
def test_clustered_fits_warn_of_slopes_that_differ_by_level(formula, options, observed):
    data = plain.diary(200).assign(a=lambda d: d.arm, weight=lambda d: 1 + d.day % 2)
    data["y"] -= data.groupby("g").m.transform("mean")
    for given in (data, [data, data.assign(x=data.x + 0.01 * data.v)]):
        text = cautions(formula, given, options, cov_type="cluster", groups="g")
        assert "slope on 'm' is" in text and "between='g'" in text
        assert ("observed means" in text) == observed


@pytest.mark.parametrize(
    ("options", "words"), [({}, "between="), ({"absorb": "cluster"}, "within=")]
)
def test_the_warnings_are_rare_where_nothing_is_wrong(options, words):
    """At a true rate of 1%, more than 5 of 200 has a chance of 1.6%."""
    count = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        data = sample(Layout("within", 40, (3, 12), 0.0), rng)
        if not options:
            data["a"] = data.cluster % 2
            data["y"] = (
                0.4 * data.m + rng.normal(size=40)[data.cluster] + rng.normal(size=len(data))
            )
        arrays = data.y, data.a, data.m, data.x
        own = BaronKenny(*arrays, absorb=data.cluster if options else None)
        count += words in str(with_warnings(partial(own.fit, "cluster", groups=data.cluster))[1])
    assert count <= 5
