"""Counts, risks and survival times, against the saved output of R's glm, coxph and survreg."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bksens import LinearOVB
from tests.simulated import model

pytestmark = pytest.mark.filterwarnings("ignore::bksens.InferenceWarning")
FOLDER = Path(__file__).parent
R = json.loads((FOLDER / "outcomes.json").read_text(encoding="utf-8"))
DATA = pd.read_csv(FOLDER / "outcomes.csv")
MODELS = {
    "rate": ("count", {"link": "log", "offset": "np.log(years)"}),
    "risk": ("ill", {"link": "log"}),
    "cox": ("time", {"link": "cox", "event": "died"}),
    "entry": ("time", {"link": "cox", "event": "died", "entry": "entry"}),
    "weibull": ("time", {"link": "weibull", "event": "died"}),
}
# The options of the fit, and statsmodels' small-sample factor, which R's functions leave out.
ERRORS = {
    "nonrobust": ({"cov_type": "nonrobust"}, 1.0),
    "HC0": ({"cov_type": "HC0"}, 1.0),
    "cluster": ({"cov_type": "cluster", "groups": "unit"}, 40 / 39 * 319 / 316),
    "survey": ({"cov_type": "cluster", "groups": "unit", "strata": "stratum"}, 319 / 316),
}


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("name", MODELS)
def test_coefficients_and_errors(name, weights, kind):
    (outcome, options), (errors, factor) = MODELS[name], ERRORS[kind]
    formula, theirs = f"{outcome} ~ a + m + x", R["weighted" if weights else "unweighted"][name]
    expected = [theirs["estimate"], np.sqrt(factor) * np.array(theirs[kind])]

    mediation = model(formula, DATA, weights=weights, **options).fit(**errors)
    table = mediation.summary_frame(effects=["direct", "b[m]"])
    np.testing.assert_allclose(table[["estimate", "std_err"]].T, expected, rtol=1e-6)
    one = LinearOVB.from_formula(formula, DATA, exposure=["a", "m"], weights=weights, **options)
    np.testing.assert_allclose([(r := one.fit(**errors)).params, r.bse], expected, rtol=1e-6)
    if options["link"] == "log" or (options["link"] == "cox" and not weights):
        regression = mediation.outcome_results
        places = [regression.model.exog_names.index(term) for term in "am"]
        shown = np.array([regression.params, regression.bse])[:, places]
        np.testing.assert_allclose(shown, expected, rtol=1e-6)
