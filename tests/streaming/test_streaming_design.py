"""Levels, transforms, warnings and errors on partitions are those of the table in memory."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from bksens import BaronKenny, BksensError, LinearOVB, limits, seed_constants
from bksens.design.inputs import Distribution
from tests.streaming.tables import ROLES, assert_same_fit, cut, models, parts, warnings_of


def halves(data):
    return cut(data, (0, 400))


def build(formula, table, **options):
    return BaronKenny.from_formula(formula, table, **(ROLES | options))


@pytest.mark.parametrize(
    "formula",
    [
        "standardize(y, ddof=2) ~ a + m + a:center(np.log(z)) + standardize(center(x) ** 2)",
        "y ~ a + m + bs(x, df=6, degree=2) + cr(w, 3, constraints='center')"
        " + cc(z, 4, constraints='center')",
        "y ~ a + m + te(cr(x, 3), cr(z, 3), constraints='center')",
        "y ~ a + m + C(w, Sum) + C(g, levels=['west', 'south', 'north']):x"
        " + I(x > z) + gap.fillna(0)",
        "y ~ a + m + pd.cut(z, [0, 0.6, 2, 50]) + word.isna()"
        " + g.map({'north': 1, 'south': 2, 'west': 7})",
    ],
)
def test_terms_make_the_same_columns(data, formula):
    data = data.sort_values("z", ignore_index=True)
    data["gap"] = data.dose.mask(data.index < 400)
    data["word"] = data.arm.astype(object).mask(data.index < 400, None)
    pair = models(formula, data, halves(data), eval_env={"pd": pd})
    held, streamed = assert_same_fit(*pair, cov_type="HC1")
    pd.testing.assert_frame_equal(streamed.reference_r2(), held.reference_r2(), rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x > x.median())",
        "x.rank()",
        "pd.qcut(x, 3, labels=False)",
        "x.clip(upper=x.quantile(0.999))",
        "gap.fillna(gap.mean())",
        "I(x + half - half.mean())",
        "own.cat.codes",
    ],
)
def test_a_term_that_looks_at_other_rows_is_refused(data, term):
    data["gap"], data["half"] = data.x.mask(data.index == 7), (data.index >= 400) * 1.0
    data["own"] = data.g.mask((data.index < 400) & (data.g == "north"), "west")
    table = parts([part.astype({"own": "category"}) for part in (data[:400], data[400:])])
    with pytest.raises(BksensError, match="depends on other rows than its own"):
        build(f"y ~ a + m + {term}", table, eval_env={"pd": pd})


def test_categories_keep_a_declared_order_and_are_otherwise_sorted(data):
    data["a"] = np.where(data.a == 1, "shown", "hidden")
    data = data.sort_values("a", ascending=False)
    arms = [part.astype({"a": "category"}) for _, part in data.groupby("a", sort=False)]
    assert build("y ~ a + m", parts(arms)).codings["a"] == ("hidden", "shown")
    kind = pd.CategoricalDtype(["shown", "unused", "hidden"])
    declared = [part.astype({"a": kind}) for part in arms[::-1]]
    assert build("y ~ a + m", parts(declared)).codings["a"] == ("shown", "hidden")


def test_a_third_value_in_one_row_makes_an_exposure_continuous(data):
    data["a"] = data.a.mask(data.index == 777, 0.5) * 4
    held, streamed = assert_same_fit(*models("y ~ a * m", data), cov_type="HC1")
    assert streamed.model.codings == held.model.codings == {}


def test_rows_are_counted_by_reason_and_a_subset_is_the_tables_own_expression(data):
    data.loc[::13, "arm"], data.loc[::7, "x"], data.loc[::11, "wt"] = None, np.nan, 0
    options = {"exposure": "arm", "treated": "high", "control": "placebo"}
    lazy = cut(data.rename_axis("person"))
    held = build("y ~ arm + m + x", data, subset=data.z > 1, weights=data.wt * 2, **options)
    streamed = build("y ~ arm + m + x", lazy, subset=lazy.z > 1, weights=lazy.wt * 2, **options)
    assert all(vars(streamed.rows).values())
    assert_same_fit(held, streamed, cov_type="HC1")
    by_index = streamed.fit("cluster", groups="person")
    assert_allclose(by_index.bse, streamed.fit("cluster", groups=lazy.z).bse, rtol=1e-9)


def _spoilt(data):
    data.loc[[3, 500], "w"], data.loc[700, "wt"], data.loc[800, "g"] = 99, 9999, "n/a"
    data["a_x_dose"] = data.a * data.dose
    data["text"] = data.z.round().astype(str).mask(data.index == 600, "?")
    data["when"] = pd.to_datetime(data.year.astype(str))
    data["same"], data["id"] = 4.0, "p" + data.index.astype(str)
    data["gaps"], data["swapped"] = data.x.mask(data.z > 4), np.where(data.a, "drug", "placebo")
    return data


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + m + w + g", {"weights": "wt"}),
        ("y ~ a + m + a_x_dose", {}),
        ("y ~ year + m", {"exposure": "year", "treated": 2001, "control": 2002}),
        ("y ~ swapped + m", {"exposure": "swapped"}),
    ],
)
def test_the_warnings_are_the_same_and_come_once(data, formula, options):
    data = _spoilt(data)
    held, streamed = (
        warnings_of(lambda table=table: build(formula, table, **options))
        for table in (data, halves(data))
    )
    assert held and streamed == held


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + m + text", {}),
        ("y ~ a + m + when", {}),
        ("y ~ a + m + id", {}),
        ("y ~ a + m + incme", {}),
        ("y ~ same + m", {"exposure": "same"}),
        ("y ~ arm + m", {"exposure": "arm"}),
        ("y ~ arm + m", {"exposure": "arm", "treated": "medium", "control": "low"}),
        ("y ~ dose + m", {"exposure": "dose", "control": 1}),
        ("y ~ a + m + gaps", {"missing": "raise"}),
        ("y ~ a + m + I(2 * m2) + m2", {"mediators": ["m", "m2"]}),
        ("y ~ a + m + bs(x, df=2)", {}),
    ],
)
def test_the_errors_are_the_same(data, formula, options):
    data, messages = _spoilt(data), []
    for table in (data, halves(data)):
        with pytest.raises(BksensError) as caught:
            build(formula, table, **options)
        messages.append(str(caught.value))
    assert messages[1] == messages[0]


def test_a_fault_in_the_rows_names_its_partition(data):
    data.loc[500, "z"], data.loc[501, "x"] = 0, np.inf
    for term, fault in (("center(np.log(z))", "is NaN or infinite"), ("x", "is infinite in 1 ")):
        with pytest.raises(BksensError, match=f"Partition 1: .*{fault}") as caught:
            build(f"y ~ a + m + {term}", halves(data))
        assert pickle.loads(pickle.dumps(caught.value)).arguments == caught.value.arguments != ()
    with pytest.raises(BksensError, match="Too few rows: 0 of the 0 given"):
        build("y ~ a + m", parts([data[:0], data[:0]]))
    mixed = parts([data[:400], data[400:].astype({"w": str, "firm": str})])
    with pytest.raises(BksensError, match="'w' is of the type number in some partitions"):
        build("y ~ a + m + w", mixed)
    with pytest.raises(BksensError, match="'firm' holds labels of several types"):
        build("y ~ a + m", mixed).fit(groups="firm")


def test_what_needs_the_rows_says_so_by_name(data):
    table = halves(data)
    model = build("y ~ a + m + x", table)
    results = model.fit(rng=0, n_boot=20)
    actions = {
        "absorb": lambda: build("y ~ a + m", table, absorb="g"),
        "link='logit'": lambda: LinearOVB.from_formula("a ~ x", table, exposure="x", link="logit"),
        "imputed data": lambda: build("y ~ a + m", [table, table]),
        "cov_type='HC3'": lambda: model.fit("HC3"),
        "cov_type='jackknife'": lambda: model.fit("jackknife", groups="firm"),
        "resamples": lambda: model.fit(resamples=[np.arange(900)] * 2),
        "outcome_results": lambda: results.outcome_results,
        "worst_confounder": lambda: results.worst_confounder(0.1, 0.1, 0.1),
        "method='bca'": lambda: results.conf_int(method="bca"),
    }
    for name, action in actions.items():
        with pytest.raises(
            BksensError, match=f"{name} (cannot be combined with .*: it )?needs the rows"
        ):
            action()
    for argument in ("weights", "subset"):
        with pytest.raises(BksensError, match=f"{argument} is a Series, which cannot be matched"):
            build("y ~ a + m", table, **{argument: data.wt > 1})
    with pytest.raises(BksensError, match="subset must be true or false"):
        build("y ~ a + m", table, subset="a")
    with pytest.raises(BksensError, match="groups is a ndarray"):
        model.fit(groups=data.firm.to_numpy())
    with pytest.raises(BksensError, match="Did you mean 'firm'"):
        model.fit(groups="frim")
    own = {"own": patsy.stateful_transform(type("Own", (patsy.state.Center,), {}))}
    with pytest.raises(BksensError, match="'own.x.' has a transform that learns"):
        build("y ~ a + m + own(x)", table, eval_env=own)


def test_sizes_are_refused_before_they_are_reached(data, monkeypatch):
    model = build("y ~ a + m", halves(data))
    for name in ("COVARIATE_COLUMNS", "STREAMED_CLUSTERS", "BUCKET_CELLS", "STREAMED_PAIRS"):
        monkeypatch.setattr(limits, f"MAX_{name}", 10)
    actions = {
        "more than 10 levels": lambda: build("y ~ a + m + C(year)", halves(data)),
        "more than 10 values": lambda: build(
            "y ~ z + m", halves(data), exposure="z", treated=1, control=2
        ),
        "more than 10 clusters": lambda: model.fit(groups="firm"),
        "each of 900 buckets": model.fit,
        "covariance of 12 moments": lambda: model.fit("HC1"),
    }
    for words, action in actions.items():
        with pytest.raises(BksensError, match=words):
            action()


@pytest.mark.parametrize("options", [{"cov_type": "HC1"}, {"buckets": 100}, {"groups": "firm"}])
def test_data_that_changed_since_the_model_was_built_are_refused(data, options):
    frames = [data[:400], data[400:]]
    model = build("y ~ a + m", parts(frames))
    for other in (data[401:], data[400:].assign(y=data.y + 1)):
        frames[1] = other
        with pytest.raises(BksensError, match="other rows than when it was last read"):
            model.fit(**options)


def test_pooled_percentiles_are_within_a_bin_and_keep_ties_and_extremes(monkeypatch):
    monkeypatch.setattr(seed_constants, "BINS", 200)
    numbers = np.maximum(np.random.default_rng(0).standard_t(2, 40_000), 0)
    found, *others = map(Distribution.of, np.split(numbers, 8))
    for other in others:
        found = found.merged(other)
    assert len(found.values) <= 402
    assert found.at_ranks([1, 16_000, 40_000]).tolist() == [0, 0, numbers.max()]
    ranks = np.arange(21_000, 40_000, 500)
    assert np.abs(np.searchsorted(np.sort(numbers), found.at_ranks(ranks)) - ranks).max() < 200
