"""Small simulated studies, and the usual model of them."""

import warnings

import numpy as np
import pandas as pd

from bksens import BaronKenny


def trial(n=600, seed=0):
    """The table, and the generator that made it, for further columns."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "v", "w"])
    data["a"] = rng.integers(0, 2, n)
    data["m"] = 0.5 * data.a + 0.4 * data.x + rng.normal(size=n)
    data["y"] = 0.2 * data.a + 0.5 * data.m + 0.4 * data.x + rng.normal(size=n)
    return data, rng


def panel(units=50, years=10, treated=25, memory=0.0, seed=0):
    """Some units are treated from the middle year on. ``memory`` is the errors' autocorrelation."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * years), years)
    noise = rng.normal(size=(2, units, years))
    for t in range(1, years):
        noise[..., t] += memory * noise[..., t - 1]
    data = pd.DataFrame({"unit": unit, "year": year, "w": rng.normal(size=len(unit))})
    data["treat"], data["post"] = (unit < treated) * 1, (year >= years // 2) * 1
    data["a"] = data.treat * data.post
    data["m"] = 0.5 * data.a + noise[0].ravel()
    return data.assign(y=0.3 * data.a + 0.5 * data.m + noise[1].ravel())


def model(formula, data, **options):
    return BaronKenny.from_formula(formula, data, **{"exposure": "a", "mediators": "m", **options})


def with_warnings(action):
    """What the action returns, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return action(), " ".join(str(each.message) for each in caught)


def words(shown):
    return " ".join(str(shown).split())
