"""Refusals and warnings whose advice has to fit the input, and defaults that have to exist."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

from bksens import BksensError, DataWarning, LinearOVB, read_table
from bksens.cli import main
from tests.simulated import model, trial, with_warnings, words

DATA = trial()[0].assign(share=np.random.default_rng(1).uniform(0.02, 0.6, 600))


def stacked(name, numbers=range(1, 4)):
    rng, gaps = np.random.default_rng(0), DATA.index < 40
    parts = [DATA.assign(**{name: i}, m=DATA.m + gaps * rng.normal(size=600)) for i in numbers]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("name", ["Imputation_", ".imp", "_mi_m", "_Imputation_", "imp", "X.imp"])
def test_stacked_imputations_are_warned_of(name):
    long = stacked(name)
    with pytest.warns(DataWarning, match=f"from 3 of them.*imputation='{name}'"):
        results = model("y ~ a + m", long).fit("HC1")
    assert "numbers imputations" in words(results.summary())
    with pytest.warns(DataWarning, match="numbers imputations"):
        LinearOVB.from_formula("y ~ a", long, exposure="a")
    model("y ~ a + m", long, imputation=name)
    model("y ~ a + m", long, subset=long[name] == 2)


def test_a_rating_of_importance_is_no_imputation():
    ratings = np.random.default_rng(0).integers(1, 6, 600)
    assert not with_warnings(lambda: model("y ~ a + m", DATA.assign(imp=ratings)))[1]


@pytest.mark.parametrize("name", ["Imputation_", "imputation"])
def test_the_command_and_partitions_warn_of_a_column_that_they_do_not_read(tmp_path, capsys, name):
    long = stacked(name)
    pyreadstat.write_sav(long, str(path := tmp_path / "long.sav"))
    flags = [str(path), "--outcome", "y", "--exposure", "a", "--mediators", "m", "--seed", "0"]
    for more in ([], ["--imputation", name], ["--where", f"{name}=1"]):
        assert main(flags + more) == 0
        assert (f"pass --imputation {name}" in capsys.readouterr().err) == (not more)
    with pytest.warns(DataWarning, match="may stack several"):
        model("y ~ a + m", dd.from_pandas(long, npartitions=2))


@pytest.mark.parametrize(
    ("formula", "mediators"),
    [
        ("y ~ x + m + [a ~ w]", "m"),
        ("y ~ x + m | v | a ~ w", "m"),
        ("y ~ x + m + (a = w)", "m"),
        ("y ~ a + m | w + m", "m"),
        ("y ~ a + m", ["m", "a ~ w"]),
    ],
)
def test_instruments_are_said_not_to_be_covered(formula, mediators):
    with pytest.raises(BksensError, match="Instruments are not covered"):
        model(formula, DATA, mediators=mediators)


def test_a_negation_is_no_first_stage():
    assert model("y ~ a + m + I(~(x > 0) & ~(v > 0))", DATA).nobs == 600


@pytest.mark.parametrize(
    ("terms", "mediators"), [("bs(m, 4)", "m"), ("bs(m, 4)", "bs(m, 4)"), ("m + I(m**2)", "m")]
)
def test_a_curve_in_a_mediator_gets_advice_that_works(terms, mediators):
    with pytest.raises(BksensError, match="must be linear in each mediator.*pandas.qcut"):
        model(f"y ~ a + {terms}", DATA, mediators=mediators)
    assert model("y ~ a + m", DATA.assign(m=pd.qcut(DATA.m, 4))).fit("HC1").params["indirect"] > 0


@pytest.mark.parametrize("term", ["bs(x, 4, None, 3, False, -1e5, 100000)", "bs(x, knots=[30000])"])
def test_a_knot_or_a_bound_is_no_count_of_columns(term):
    assert model(f"y ~ a + m + {term}", DATA.assign(x=30000 + 5000 * DATA.x)).nobs == 600


@pytest.mark.parametrize("term", ["bs(x, df=100000)", "cr(x, 100000)", "te(cr(x, 99), cr(v, 99))"])
def test_a_vast_spline_is_refused_before_it_is_evaluated(term):
    with pytest.raises(BksensError, match="would make [\\d,]+ columns"):
        model(f"y ~ a + m + {term}", DATA)


def test_the_advice_for_a_labelled_scale_works(tmp_path):
    data = DATA.assign(a=np.arange(600) % 7 + 1.0)

    def labelled(codes):
        labels = {"a": {code: f"agree {code}" for code in codes}}
        pyreadstat.write_sav(data, str(tmp_path / "scale.sav"), variable_value_labels=labels)
        return read_table(tmp_path / "scale.sav")

    model("y ~ a + m", labelled([1, 4, 7]))
    with pytest.warns(DataWarning, match=r"suits a rating scale.*C\(\).*control="):
        model("y ~ a + m", labelled(range(1, 8)))
    assert len(model("y ~ C(a) + m", labelled(range(1, 8)), control=1).fit("HC1").params) == 18


@pytest.mark.parametrize("term", ["site", "C(site, Sum)"])
@pytest.mark.parametrize("level", ["east", "west"])
def test_separation_names_the_level_in_which_the_outcome_is_constant(term, level):
    data = DATA.assign(y=(DATA.y > 0) * 1, site=np.resize(["north", "south"], 600))
    data.loc[:2, ["site", "y"]] = [level, 0]
    with pytest.raises(BksensError, match=f"never varies where 'site' is '{level}' ") as caught:
        model(f"y ~ a + m + {term}", data, link="logit").fit("HC0")
    assert "north" not in str(caught.value)


def test_a_logged_share_changes_per_unit_of_a_short_step():
    results = model("y ~ a * np.log(share) + m", DATA, randomized=True).fit("HC1")
    slope = smf.ols("y ~ a * np.log(share)", DATA).fit().params["a:np.log(share)"]
    low, high = DATA.share.mean() + np.array([-0.05, 0.05])
    expected = slope * np.log(high / low) / 0.1
    assert results.moderation("share").params["total"] == pytest.approx(expected)
    assert f"per unit of share, from {low:.4g} to {high:.4g}" in results.interpret().lower()
    assert results.at({"share": 0.02}).moderation("share").params.notna().all()


def test_a_spline_of_a_small_dose_has_a_default_and_any_stated_contrast():
    results = model("y ~ bs(share, df=4) + m", DATA, exposure="share").fit("HC1")
    predict, mean = smf.ols("y ~ bs(share, df=4)", DATA).fit().predict, DATA.share.mean()
    usual, stated = (
        np.diff(predict(pd.DataFrame({"share": each}))) for each in ([mean, mean + 0.1], [0.1, 0.5])
    )
    assert results.params["total"] == pytest.approx(usual[0] / 0.1)
    assert results.at(treated=0.5, control=0.1).params["total"] == pytest.approx(stated[0])
    assert f"share (per unit, from {mean:.4g} to {mean + 0.1:.4g})" in results.interpret()
