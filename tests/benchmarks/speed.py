"""Time bksens beside its peers and baselines, in one run, with 1,000 draws unless stated.

Run with `make bench`. Words as arguments pick the measurements whose names contain them.
"""

import compileall
import contextlib
import io
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.stats.mediation import Mediation

import bksens
from bksens import BaronKenny, datasets
from tests.benchmarks import path_models
from tests.studies import JOBS_FORMULA, framing, iron_model, jobs_model, r_data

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


def process(data, model, **roles):
    """PyProcessMacro's plain bootstrap, which runs as the model is built."""
    from pyprocessmacro import Process

    return Process(data, model, boot=DRAWS, percent=True, suppr_init=True, **roles)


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

    plain = numeric.set_axis([f"v{j}" for j in range(numeric.shape[1])], axis=1)
    x, m, y, *controls = plain.columns[
        numeric.columns.get_indexer(["treat", "job_seek", "depress2", *covariates])
    ]

    def by_process():
        process(plain, 4, x=x, m=[m], y=y, controls=controls)

    ours()
    with warnings.catch_warnings(action="ignore"):  # Their draws lose rare dummies.
        first, second = seconds(by_pingouin, by_statsmodels, repeats=3)
        ten, third = seconds(lambda: [ours() for _ in range(10)], by_process, repeats=7)
    own = ten / 10
    show("JOBS II: faster than PyProcessMacro", third / own, "x", (own, third), least=20)
    show("JOBS II: faster than pingouin", first / own, "x", (own, first), least=10)
    show("JOBS II: faster than statsmodels' Mediation", second / own, "x", (own, second), least=25)


def moderated():
    data, controls = r_data("mediation", "jobs"), ["depress1", "sex", "age"]
    roles = {"x": "treat", "m": ["job_seek"], "y": "depress2", "controls": controls}
    rest = " + " + " + ".join(controls)
    for model, role, outcome, mediator in (
        (7, "w", "treat + job_seek", "treat * econ_hard"),
        (14, "v", "treat + job_seek * econ_hard", "treat"),
    ):

        def ours(outcome=outcome, mediator=mediator):
            BaronKenny.from_formula(
                f"depress2 ~ {outcome}{rest}",
                data,
                exposure="treat",
                mediators=f"job_seek ~ {mediator}{rest}",
                randomized=True,
            ).fit(rng=0).moderation("econ_hard").summary_frame(effects="indirect")

        by_peer = partial(process, data, model, **roles, **{role: "econ_hard"})
        own, peer = seconds(ours, by_peer, repeats=11)
        label = f"Model {model} and its index: faster than PyProcessMacro"
        show(label, peer / own, "x", (own, peer), least=2)


def chain():
    data = r_data("psych", "Tal.Or")
    model = BaronKenny(data["reaction"], data["cond"], data[["import", "pmi"]], serial=True)
    for interval in ("wald", "percentile"):
        results = model.fit(rng=0, interval=interval)
        (own,) = seconds(partial(results.robustness_value, effects="path[import -> pmi]"))
        show(f"Tal.Or: robustness values of a path, {interval}", own, "s", most=1)


def logit():
    data = r_data("mediation", "jobs").assign(works=lambda d: (d["work1"] == "psyemp") * 1.0)
    formula, rng = JOBS_FORMULA.replace("depress2", "works"), np.random.default_rng(0)
    peer = sm.Logit.from_formula(formula, data)

    def ours():
        roles = {"exposure": "treat", "mediators": "job_seek", "randomized": True}
        BaronKenny.from_formula(formula, data, link="logit", **roles).fit(rng=0).robustness_value()

    def refits():
        for rows in rng.integers(len(data), size=(DRAWS, len(data))):
            with contextlib.suppress(np.linalg.LinAlgError):
                sm.Logit(peer.endog[rows], peer.exog[rows]).fit(disp=False)

    with warnings.catch_warnings(action="ignore"):
        own, loop = seconds(ours, refits, repeats=3)
    show("JOBS II, logit: faster than statsmodels' refits", loop / own, "x", (own, loop), least=10)


def outcomes():
    data = r_data("survival", "rotterdam").assign(large=lambda d: 1 * (d["size"] != "<=20"))
    right, rng = "large + np.log1p(nodes) + age + meno + grade", np.random.default_rng(0)
    exog = sm.OLS.from_formula(f"death ~ {right}", data).exog
    times, died = data["dtime"].to_numpy(float), data["death"].to_numpy(float)

    def ours(table, outcome, link):
        roles = {"exposure": "large", "mediators": "np.log1p(nodes)", "link": link}
        roles |= {} if link == "log" else {"event": "death"}
        BaronKenny.from_formula(f"{outcome} ~ {right}", table, **roles).fit(
            rng=0
        ).robustness_value()

    def cox(rows):
        sm.PHReg(times[rows], exog[rows, 1:], died[rows], ties="efron").fit()

    def poisson(rows):
        sm.GLM(died[rows], exog[rows], sm.families.Poisson()).fit()

    def resampled(nobs):
        """With the times spread out, so that more rows bring more distinct times."""
        table = data.sample(nobs, replace=True, random_state=0)
        return table.assign(dtime=table["dtime"] + rng.random(nobs))

    for outcome, link, refit, count, least in (
        ("dtime", "cox", cox, 5, 20),
        ("death", "log", poisson, 200, 10),
    ):
        draws = rng.integers(len(data), size=(count, len(data)))
        own, some = seconds(partial(ours, data, outcome, link), lambda: [*map(refit, draws)])  # noqa: B023
        loop = some * DRAWS / count
        show(
            f"rotterdam, {link}: faster than statsmodels' refits",
            loop / own,
            "x",
            (own, loop),
            least=least,
        )
    for outcome, link in (("dtime", "cox"), ("dtime", "weibull"), ("death", "log")):
        small, large = (partial(ours, resampled(nobs), outcome, link) for nobs in (10_000, 100_000))
        few, many = seconds(small, repeats=3)[0], seconds(large, repeats=1)[0]
        show(f"{link}: 100,000 rows over 10,000", many / few, "x", (many, few), most=15)
        tracemalloc.start()
        large()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        show(f"{link}: 100,000 rows, peak memory", peak / 1e9, "GB", most=1)


def imputations():
    data, rng = r_data("mediation", "jobs"), np.random.default_rng(0)
    gaps = rng.random(len(data)) < 0.1
    tables = [data.assign(age=data["age"] + gaps * rng.normal(size=len(data))) for _ in range(20)]
    many, one = seconds(
        *(lambda d=d: jobs_model(d).fit(rng=0).robustness_value() for d in (tables, data))
    )
    show("JOBS II: 20 imputations over one table", many / one, "x", (many, one), most=25)


def iron():
    for label, model in (("randomized", iron_model()), ("not randomized", iron_model(False))):
        (own,) = seconds(lambda model=model: model.fit(rng=0).robustness_value(), repeats=21)
        show(f"Iron: fit and robustness values, {label}", 1000 * own, "ms", most=30)
    (own,) = seconds(iron_model().fit(rng=0, interval="percentile").robustness_value)
    show("Iron: percentile robustness values", own, "s", most=0.1)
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
    model = BaronKenny(*arrays)
    rows, buckets = seconds(
        partial(model.fit, rng=0), partial(model.fit, rng=0, buckets=10_000), repeats=3
    )
    show("1,000,000 x 15: buckets faster than rows", rows / buckets, "x", (buckets, rows), least=15)
    del model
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


def levels():
    data, formula = (
        r_data("mlmRev", "bdf").rename(columns={"IQ.verb": "iq"}),
        "langPOST ~ ses + langPRET + iq",
    )

    def ours(level):
        roles = {"exposure": "ses", "mediators": "langPRET", level: "schoolNR"}
        BaronKenny.from_formula(formula, data, **roles).fit(rng=0).robustness_value()

    def mixed():
        sm.MixedLM.from_formula(
            formula, data, groups="schoolNR", re_formula="~ ses + langPRET"
        ).fit()

    for level in ("within", "between"):
        with warnings.catch_warnings(action="ignore"):
            own, peer = seconds(partial(ours, level), mixed)
        show(f"bdf, {level}: time over one MixedLM", own / peer, "x", (own, peer), most=1)


def learner():
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.model_selection import KFold, cross_val_predict

    data, boosting = (
        r_data("wooldridge", "k401ksubs"),
        HistGradientBoostingRegressor(random_state=0),
    )
    variables, covariates = ["nettfa", "e401k", "p401k"], ["inc", "age", "fsize", "marr", "male"]
    formula = f"nettfa ~ {' + '.join(variables[1:] + covariates)}"

    def ours(j):
        roles = {"exposure": "e401k", "mediators": "p401k", "learner": boosting}
        BaronKenny.from_formula(formula, data, **roles).fit(rng=0).summary(j=j)

    def fits(j):
        folds = KFold(5, shuffle=True, random_state=0)
        for columns in [covariates, covariates[1:]][: 1 + bool(j)]:
            for name in variables:
                cross_val_predict(boosting, data[columns].to_numpy(), data[name], cv=folds)

    for j, work in ((None, "fit and summary"), ("inc", "with a benchmark")):
        own, base = seconds(partial(ours, j), partial(fits, j), repeats=11)
        show(f"401(k), {work}: over the learner's fits", own / base, "x", (own, base), most=1.2)


def in_a_process(code):
    """The seconds and the peak memory in GB that some code prints."""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    own, peak = map(float, run.stdout.split())
    return own, peak / 1e9


CLUSTERED = """
import resource, time
import numpy as np
from bksens import BaronKenny
rng = np.random.default_rng(0)
clusters = rng.integers(50_000, size=1_000_000)
y, a, m, *c = (rng.normal(size=1_000_000) + rng.normal(size=50_000)[clusters] for _ in range(15))
covariates = dict(zip("cdefghijklno", c))
start = time.perf_counter()
BaronKenny(y + m, a, m + a, covariates, {level}=clusters).fit(rng=0).robustness_value()
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def many_clusters():
    for level in ("within", "between"):
        own, peak = in_a_process(CLUSTERED.format(level=level))
        show(f"1,000,000 x 15 in 50,000 clusters, {level}: peak memory", peak, "GB", [own], most=1)


def many_mediators():
    data = datasets.simulate(5000, 50, rng=0)
    # A clear indirect effect, so that both of its values take the full search.
    data["y"] += data["m50"]
    results = BaronKenny(data["y"], data["a"], data.filter(like="m")).fit(rng=0)
    assert (results.robustness_value()["rv_ci"] > 0).all()
    show("50 mediators: robustness values", seconds(results.robustness_value)[0], "s", most=0.5)


def many_covariates():
    few, many = (BaronKenny(*study(2000, 4 + count)).fit(rng=0) for count in (20, 200))
    small, large, summary = seconds(few.benchmark, many.benchmark, many.summary, repeats=3)
    show("benchmark(): 200 covariates over 20", large / small, "x", (large, small), most=12)
    show("summary() of 200 covariates", summary, "s", most=1.5)


def reports():
    wide, (y, a, m, _) = datasets.simulate(2000, 50, rng=0), study(2000, 4)
    levels = pd.Series(np.random.default_rng(1).integers(200, size=2000), dtype="category")
    cases = {
        "the framing study": (framing(), 1.5),
        "50 mediators": (BaronKenny(wide["y"], wide["a"], wide.filter(like="m")).fit(rng=0), 10),
        "200 covariates": (BaronKenny(*study(2000, 204)).fit(rng=0), 10),
        "a 200-level factor": (BaronKenny(y, a, m, levels).fit(rng=0), 10),
    }
    with tempfile.TemporaryDirectory() as folder:
        for label, (results, target) in cases.items():
            (own,) = seconds(partial(results.report, f"{folder}/report.html"), repeats=3)
            show(f"report() of {label}", own, "s", most=target)


RELEASE = "9a0dec4"
# Each piece of work's label, draws, seconds, and seconds under 0.2.0 when that target was set.
PATH_MODELS = {
    "process_92": ("summary() of PROCESS 92", 5000, 3, 49),
    "process_59": ("report() of PROCESS 59", 5000, 6, 67),
    "arms": ("summary() of three arms and interactions", DRAWS, 3, 17),
    "imputed_chain": ("plot_contour of a chain, arms, imputations", DRAWS, 3, 9.5),
}


def path_model_seconds(name, draws, package, repeats):
    command = [sys.executable, path_models.__file__, name, str(draws), str(repeats)]
    environment = os.environ | {"PYTHONPATH": str(package)}
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def searched_models():
    """Beside 0.2.0, which is taken from the repository's history."""
    here = Path(bksens.__file__).parents[1]
    archive = ["git", "-C", here, "archive", "--format=zip", RELEASE, "bksens"]
    with tempfile.TemporaryDirectory() as released:
        zipped = subprocess.run(archive, capture_output=True, check=True).stdout
        zipfile.ZipFile(io.BytesIO(zipped)).extractall(released)
        for name, (label, draws, target, before) in PATH_MODELS.items():
            own = path_model_seconds(name, draws, here, 3)
            old = path_model_seconds(name, draws, released, 1)
            show(label, own, "s", most=target)
            show(
                "    faster than 0.2.0", old / own, "x", (own, old), least=round(before / target, 1)
            )
    many, few = (path_model_seconds("process_92", draws, here, 3) for draws in (5000, 1000))
    show("PROCESS 92: 5,000 draws over 1,000", many / few, "x", (many, few), most=2)


WIDE = """
import resource, time
from bksens import BaronKenny, datasets
data = datasets.simulate(1000, 200, rng=0)
start = time.perf_counter()
BaronKenny(data["y"], data["a"], data.filter(like="m")).fit(rng=0).summary()
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def wide():
    """In a process of its own, and first, because a process inherits its parent's peak memory."""
    own, peak = in_a_process(WIDE)
    show("200 mediators: fit and summary", own, "s", most=8)
    show("200 mediators: peak memory", peak, "GB", most=1)


def importing():
    def fresh(modules):
        return lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)

    compileall.compile_dir(bksens.__path__[0], quiet=1)  # As pip does for all of them.
    own, base = seconds(fresh("bksens"), fresh("numpy, pandas, patsy"), repeats=11)
    show("import: time over numpy, pandas and patsy", own / base, "x", (own, base), most=1.3)
    with tempfile.TemporaryDirectory() as folder:
        datasets.load_chong().to_csv(file := f"{folder}/iron.csv", index=False)
        flags = "--outcome gradesq34 --exposure anemic --mediators wii_total --covariates male"
        command = [sys.executable, "-m", "bksens", file, *flags.split(), "--seed", "0"]
        run = partial(subprocess.run, command, check=True, capture_output=True)
        own, base = seconds(run, fresh("numpy, pandas, patsy"), repeats=11)
    show("The command on a small file, over those imports", own / base, "x", (own, base), most=2)


MEASUREMENTS = (
    wide,
    many_clusters,
    jobs,
    moderated,
    chain,
    searched_models,
    logit,
    outcomes,
    imputations,
    iron,
    contour,
    large_bootstrap,
    huge_bootstrap,
    sandwich,
    absorb,
    levels,
    learner,
    many_mediators,
    many_covariates,
    reports,
    importing,
)

if __name__ == "__main__":
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for measure in MEASUREMENTS:
        if not sys.argv[1:] or any(word in measure.__name__ for word in sys.argv[1:]):
            measure()
