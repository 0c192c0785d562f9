"""Time one piece of work on a path model, whose effects all take a search.

`make bench` runs this file under today's package and under 0.2.0, so it uses only what both have.
Its arguments are the work's name, the draws and the repeats. It prints the median seconds.
"""

import importlib
import sys
import tempfile
import timeit
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from bksens import BaronKenny

ROWS, IMPUTATIONS = 400, 5


def study(seed=0):
    """Every path and moderation is clear, so that no effect is spared its search."""
    rng = np.random.default_rng(seed)
    x, z, w, *errors = rng.standard_normal((8, ROWS))
    arm = rng.integers(3, size=ROWS)
    a = 0.3 * x + errors[0]
    dose = a + 1.2 * (arm == 1) + 2 * (arm == 2)
    m1 = (0.5 + 0.2 * w) * dose + 0.3 * x + errors[1]
    m2 = (0.3 + 0.15 * w) * dose + (0.4 + 0.15 * w) * m1 + 0.2 * z + errors[2]
    grade = np.digitize(0.7 * dose + errors[3], [0.2, 1.3])
    y = (0.3 + 0.15 * w) * dose + (0.4 + 0.15 * w) * (m1 + m2) + 0.5 * grade + 0.2 * x + errors[4]
    labels = {"arm": np.array(["control", "low", "high"])[arm], "grade": np.array([*"CBA"])[grade]}
    return pd.DataFrame({"y": y, "a": a, "m1": m1, "m2": m2, "w": w, "x": x, "z": z, **labels})


def model(data, outcome, *mediators, **roles):
    mediators = [f"{each} + x + z" for each in mediators]
    return BaronKenny.from_formula(f"{outcome} + x + z", data, mediators=mediators, **roles)


def process_92(data):
    formulas = "y ~ (a + m1 + m2) * w", "m1 ~ a * w", "m2 ~ (a + m1) * w"
    return model(data, *formulas, exposure="a")


def process_59(data):
    return model(data, "y ~ (a + m1) * w", "m1 ~ a * w", exposure="a")


def arms(data):
    formulas = "y ~ arm * (m1 + grade)", "m1 ~ arm", "grade ~ arm"
    return model(data, *formulas, exposure="arm", control="control")


def imputed_chain(data):
    rng = np.random.default_rng(1)
    gaps = rng.random(ROWS) < 0.1
    tables = [data.assign(m1=data["m1"] + gaps * rng.normal(size=ROWS)) for _ in range(IMPUTATIONS)]
    formulas = "y ~ arm + m1 + m2", "m1 ~ arm", "m2 ~ arm + m1"
    return model(tables, *formulas, exposure="arm", control="control")


def summary(results):
    return str(results.summary())


def report(results):
    with tempfile.TemporaryDirectory() as folder:
        results.report(f"{folder}/report.html")


def contour(results):
    return results.plot_contour(effect="high: path[m1 -> m2]")


WORK = {
    "process_92": (process_92, summary),
    "process_59": (process_59, report),
    "arms": (arms, summary),
    "imputed_chain": (imputed_chain, contour),
}


def prepared(name, draws, seed=0):
    """The work, on a fit of its own."""
    build, work = WORK[name]
    results = build(study(seed)).fit(rng=0, n_boot=draws, interval="percentile")
    return lambda: work(results)


def main(name, draws, repeats):
    # Loading these takes a second or two, and only once in a session.
    for module in ("scipy.interpolate", "statsmodels.formula.api"):
        importlib.import_module(module)
    plt.switch_backend("agg")
    warnings.simplefilter("ignore")
    print(np.median([timeit.timeit(prepared(name, draws), number=1) for _ in range(repeats)]))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
