"""Time bksens beside its peers and baselines, in one run, with 1,000 draws.

Run with `make bench`. Words as arguments pick the measurements whose names contain them.
"""

import compileall
import os
import platform
import subprocess
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.stats.mediation import Mediation

import bksens
from bksens import BaronKenny, datasets
from tests.studies import JOBS_FORMULA, iron_model, jobs_model, r_data

DRAWS = 1000


def seconds(*works, repeats=5):
    """The median time of each piece of work. They take turns, so a busy moment hits all alike."""
    times = np.empty((repeats, len(works)))
    for repeat, i in np.ndindex(times.shape):
        start = time.perf_counter()
        works[i]()
        times[repeat, i] = time.perf_counter() - start
    return np.median(times, axis=0).tolist()


def show(label, value, unit, times=(), *, least=0.0, most=np.inf):
    target = f">= {least:g}" if least else f"<= {most:g}"
    verdict = "met" if least <= value <= most else "NOT MET"
    detail = " / ".join(f"{each:.3g} s" for each in times)
    print(f"{label:58}{value:8.3g} {unit:3} {target:8}{verdict:8}{detail}", flush=True)


def study(nobs, n_columns):
    """An outcome, an exposure, two mediators and covariates: `n_columns` in all."""
    data = datasets.simulate(nobs, 2, rng=0)
    covariates = np.random.default_rng(1).standard_normal((nobs, n_columns - 4))
    return data["y"].to_numpy(), data["a"].to_numpy(), data[["m1", "m2"]].to_numpy(), covariates


def loop_seconds(y, a, m, c, draws=5):
    """A plain bootstrap: both regressions by lstsq in each draw. A few draws, scaled up."""
    exog, rng = np.column_stack([np.ones(len(y)), a, c, m]), np.random.default_rng(0)

    def draw():
        rows = rng.integers(0, len(y), len(y))
        sample = exog[rows]
        np.linalg.lstsq(sample[:, :-2], sample[:, -2:], rcond=None)
        np.linalg.lstsq(sample, y[rows], rcond=None)

    return DRAWS * seconds(draw, repeats=draws)[0]


def jobs():
    import pingouin

    data = r_data("mediation", "jobs")
    outcome = sm.OLS.from_formula(JOBS_FORMULA, data)
    names = outcome.exog_names
    numeric = pd.DataFrame(outcome.exog, columns=names).assign(depress2=data["depress2"])
    covariates = [name for name in names[1:] if name not in ("treat", "job_seek")]
    without = [name for name in names if name != "job_seek"]

    def ours():
        jobs_model(data).fit(rng=0).robustness_value()

    def by_pingouin():
        pingouin.mediation_analysis(
            numeric, "treat", "job_seek", "depress2", covariates, n_boot=DRAWS, seed=0
        )

    def by_statsmodels():
        Mediation(
            sm.OLS(outcome.endog, outcome.exog),
            sm.OLS(numeric["job_seek"].to_numpy(), numeric[without].to_numpy()),
            [names.index("treat"), without.index("treat")],
            names.index("job_seek"),
        ).fit(method="bootstrap", n_rep=DRAWS)

    ours()
    with warnings.catch_warnings(action="ignore"):  # Its draws lose rare dummies.
        first, second = seconds(by_pingouin, by_statsmodels, repeats=3)
    (own,) = seconds(ours, repeats=21)
    show("JOBS II: faster than pingouin", first / own, "x", (own, first), least=10)
    show("JOBS II: faster than statsmodels' Mediation", second / own, "x", (own, second), least=25)


def iron():
    for label, model in (("randomized", iron_model()), ("not randomized", iron_model(False))):
        (own,) = seconds(lambda model=model: model.fit(rng=0).robustness_value(), repeats=21)
        show(f"Iron: fit and robustness values, {label}", 1000 * own, "ms", most=30)
    results = iron_model().fit(rng=0)
    show("Iron: benchmark() of all covariates", seconds(results.benchmark)[0], "s", most=0.3)


def contour():
    from matplotlib.figure import Figure

    for label, model in (("randomized", iron_model()), ("not randomized", iron_model(False))):
        results = model.fit(rng=0)
        (own,) = seconds(lambda r=results: r.plot_contour(ax=Figure().subplots()))
        show(f"Iron: plot_contour, {label}", own, "s", most=1)


def large_bootstrap():
    arrays = study(100_000, 25)
    rng = np.random.default_rng(0)
    counts = rng.poisson(1.0, (DRAWS, 100_000)).astype(float)
    products = rng.standard_normal((100_000, 26 * 27 // 2))  # With the constant, one triangle.
    own, floor = seconds(lambda: BaronKenny(*arrays).fit(rng=0), lambda: counts @ products)
    loop = loop_seconds(*arrays)
    show("100,000 x 25: faster than the loop", loop / own, "x", (own, loop), least=20)
    show("100,000 x 25: time over the floor", own / floor, "x", (own, floor), most=2.5)


def huge_bootstrap():
    arrays, tenth = study(1_000_000, 15), study(100_000, 15)
    own, small = seconds(
        lambda: BaronKenny(*arrays).fit(rng=0), lambda: BaronKenny(*tenth).fit(rng=0), repeats=3
    )
    loop = loop_seconds(*arrays)
    show("1,000,000 x 15: faster than the loop", loop / own, "x", (own, loop), least=40)
    show("1,000,000 x 15: time over 100,000 x 15", own / small, "x", (own, small), most=12)
    tracemalloc.start()
    BaronKenny(*arrays).fit(rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    show("1,000,000 x 15: peak memory beyond the data", peak / 1e9, "GB", most=1)


def sandwich():
    arrays = y, a, m, c = study(1_000_000, 15)
    exog = np.column_stack([np.ones(len(y)), a, m, c])
    clustered = {"cov_kwds": {"groups": np.random.default_rng(0).integers(0, 500, len(y))}}
    for cov_type, options in (("HC1", {}), ("cluster", clustered)):
        own, peer = seconds(
            lambda t=cov_type, o=options: BaronKenny(*arrays).fit(t, **o).robustness_value(),
            lambda t=cov_type, o=options: sm.OLS(y, exog).fit(cov_type=t, **o),
        )
        label = f"1,000,000 x 15, {cov_type}: time over statsmodels' OLS"
        show(label, own / peer, "x", (own, peer), most=1)
    drawn, delta = seconds(
        lambda: BaronKenny(*arrays).fit(rng=0, **clustered),
        lambda: BaronKenny(*arrays).fit("cluster", **clustered),
    )
    show("500 clusters: bootstrap over the cluster fit", drawn / delta, "x", (drawn, delta), most=2)


def absorb():
    arrays = study(1_000_000, 15)
    levels = np.random.default_rng(0).integers(0, 50_000, 1_000_000)
    (own,) = seconds(
        lambda: BaronKenny(*arrays, absorb=levels).fit(groups=levels, rng=0), repeats=3
    )
    show("1,000,000 x 15, 50,000 absorbed levels, bootstrap", own, "s", most=10)


def many_mediators():
    data = datasets.simulate(5000, 50, rng=0)
    # A clear indirect effect, so that both of its values take the full search.
    data["y"] += data["m50"]
    results = BaronKenny(data["y"], data["a"], data.filter(like="m")).fit(rng=0)
    assert (results.robustness_value()["rv_ci"] > 0).all()
    show("50 mediators: robustness values", seconds(results.robustness_value)[0], "s", most=0.5)


def importing():
    def fresh(modules):
        return lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)

    compileall.compile_dir(bksens.__path__[0], quiet=1)  # As pip does for all of them.
    own, base = seconds(fresh("bksens"), fresh("numpy, pandas, patsy"), repeats=11)
    show("import: time over numpy, pandas and patsy", own / base, "x", (own, base), most=1.3)


MEASUREMENTS = (
    jobs,
    iron,
    contour,
    large_bootstrap,
    huge_bootstrap,
    sandwich,
    absorb,
    many_mediators,
    importing,
)

if __name__ == "__main__":
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for measure in MEASUREMENTS:
        if not sys.argv[1:] or any(word in measure.__name__ for word in sys.argv[1:]):
            measure()
