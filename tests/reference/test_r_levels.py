"""Both levels, against the saved output of lavaan's two-level models and of lme4."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.simulated import model

pytestmark = pytest.mark.filterwarnings("ignore:.*is skewed:bksens.InferenceWarning")
FOLDER = Path(__file__).parent
R = json.loads((FOLDER / "levels.json").read_text(encoding="utf-8"))
DATA = pd.read_csv(FOLDER / "levels.csv")
CHAIN = {"exposure": "arm", "mediators": ["m", "m2"], "serial": True}
MODELS = {
    "1-1-1": ("y ~ a + m + x", {}, "indirect"),
    "2-1-1": ("y ~ arm + m", {"exposure": "arm"}, "indirect"),
    "chain": ("y ~ arm + m + m2", CHAIN, "path[m -> m2]"),
}


def between(name):
    formula, roles, through = MODELS[name]
    return model(formula, DATA, between="cluster", **roles).fit("jackknife"), ["direct", through]


@pytest.mark.parametrize("name", MODELS)
def test_between_is_lavaan_with_clusters_of_one_size(name):
    results, effects = between(name)
    found = results.summary_frame(effects=effects)["estimate"]
    np.testing.assert_allclose(found, R[name]["estimate"], atol=1e-5)


def test_standardized_effects_and_intraclass_correlations_are_those_of_lavaan():
    results, effects = between("1-1-1")
    found, shares = results.standardized().params[effects], results.intraclass_correlations
    np.testing.assert_allclose(found, R["1-1-1"]["standardized"], atol=1e-5)
    np.testing.assert_allclose(shares, pd.Series(R["1-1-1"]["icc"])[shares.index], atol=1e-5)


def test_within_is_within_a_standard_error_of_the_stacked_mixed_model():
    results = model("y ~ a + m + x", DATA, within="cluster").fit("jackknife")
    table = results.summary_frame(effects=list(R["lme4"]))
    assert ((table["estimate"] - pd.Series(R["lme4"])).abs() < table["std_err"]).all()
    assert table.loc["slope_covariance", "ci_lower"] > 0
