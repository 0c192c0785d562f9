"""How often each 95% limit misses the true effect, when a hidden confounder is at its worst.

A confounder column is built in a large population at the worst point of the region, and the
regressions with it give the true effect. The samples never see the column. The limit away from
zero, and the benchmarks' limits, face the population's own bounds, which some confounder attains in
the same way. Counts, risks, survival times and multilevel data have a confounder of their own: see
`coverage_outcomes` and `coverage_levels`.

`make coverage-study` runs every cell, and `python -m tests.benchmarks.coverage --help` shows how to
run some. Either way the results replace their rows in docs/coverage.csv.
"""

import argparse
import time
import warnings
import zlib
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bksens import BaronKenny, BksensError, BksensWarning
from tests.benchmarks.coverage_cells import BENCHMARKS, CELLS, LEARNERS
from tests.benchmarks.coverage_levels import LEVELS, ClusteredPopulation
from tests.benchmarks.coverage_outcomes import OUTCOMES, ConfoundedPopulation
from tests.benchmarks.coverage_populations import COVARIATES, RANDOMIZED, RHO, Population

GRID = Path(__file__).parents[2] / "docs" / "coverage.csv"
KEY = ["design", "rows", "mediators", "cov_type", "options", "interval", "analysis"]
# At this level the limits are the bounds on the estimate.
NO_MARGIN = 1 - 1e-9


def model(cell, data, dummies=None, more=(), **options):
    mediators = [f"m{j + 1}" for j in range(cell.mediators)]
    rest = [*COVARIATES, *more, *([f"C({dummies})"] if dummies else [])]
    terms = ["a", *mediators, *rest, *["a:m1"] * cell.design.endswith("interaction")]
    if "learner" in options:
        options["learner"] = LEARNERS[options["learner"]]
    elif cell.design == "curved, interaction":  # The product's mean is quadratic in the curves.
        terms += ["(c1 + c2):(c3 + c4 + c5) + c1:c2 + I(c1**2) + I(c2**2)"]
    if cell.design == "moderated":
        mediators = [f"m1 ~ a * c2 + {' + '.join(rest)}"]
        terms += ["a:c2"] * bool(more)  # confounders enter the completed model
    elif cell.design == "chain":
        options["serial"] = True
    return BaronKenny.from_formula(
        f"y ~ {' + '.join(terms)}",
        data,
        exposure="a",
        mediators=mediators,
        randomized=cell.design in RANDOMIZED,
        **options,
    )


def viewed(cell, results):
    """The moderated model's effect is the index of moderated mediation."""
    return results.moderation("c2") if cell.design == "moderated" else results


def bounds(cell):
    return 0 if cell.design in RANDOMIZED else RHO, RHO, RHO


def limits(cell, results, analysis, alpha=0.05, strength="estimated"):
    """(effects, sides)."""
    effects = list(cell.effects)
    if analysis == "conf_int":
        return results.conf_int(alpha, effects=effects).to_numpy()
    if analysis == "worst_case":
        table = results.worst_case(
            *bounds(cell), effects=effects, alpha=alpha, solver="multipliers"
        )
    else:
        group = {analysis: BENCHMARKS[analysis]}
        table = results.benchmark(group, effects=effects, strength=strength, alpha=alpha)
    return table[["ci_lower", "ci_upper"]].to_numpy()


def true_effects(cell, data, way):
    """For each analysis, from the linear model of the population's true values."""
    options = {"weights": way.model.get("weights")}
    options["absorb"] = way.model.get("absorb", way.model.get("dummies"))
    results = viewed(cell, model(cell, data, **options).fit("HC0"))
    truth = {name: limits(cell, results, name, NO_MARGIN, "fixed") for _, name in way.limits}
    for i, effect in enumerate(cell.effects if "worst_case" in truth else ()):
        u = results.worst_confounder(*bounds(cell), effect=effect)
        adjusted = model(cell, data.join(u), more=list(u), **options).fit("HC0")
        attained = viewed(cell, adjusted).conf_int(NO_MARGIN, effects=effect).iloc[0, 0]
        assert np.abs(attained - truth["worst_case"][i]).min() < 1e-5
    return truth


def misses(cell, way, built, truth, number):
    """For each limit: whether the fit warned, and whether each side of each effect missed."""
    skipped = "worst_case" if number >= (cell.searched or cell.samples) else None
    for interval in dict(way.limits):
        try:
            results = viewed(
                cell, built.fit(way.cov_type, rng=number, interval=interval, **way.fit)
            )
        except BksensError:
            return
        for analysis in (name for kind, name in way.limits if kind == interval and name != skipped):
            missed = (limits(cell, results, analysis) - truth[analysis]) * [1, -1] > 0
            yield (interval, analysis), np.r_[bool(results.cautions), missed.ravel()]


def linear_tallies(cell, place, seed):
    population, tallies = Population(*place), defaultdict(list)
    truths = [true_effects(cell, population.data, way) for way in cell.ways]
    for number in range(cell.samples):
        rows, built = population.sample(np.random.default_rng([seed, number])), {}
        for way, truth in zip(cell.ways, truths, strict=True):
            if (name := repr(way.model)) not in built:
                built[name] = model(cell, rows, **way.model)
            for limit, tally in misses(cell, way, built[name], truth, number):
                tallies[(*place, way.cov_type, way.options, *limit)].append(tally)
    return tallies


def confounded_tallies(cell, place, seed):
    """A worst case meets the confounder with each sign, and each limit counts its worse one."""
    by_sign = defaultdict(lambda: defaultdict(list))
    kind = ConfoundedPopulation if cell.design in OUTCOMES else ClusteredPopulation
    for sign in (0, 1, -1):
        population = kind(cell.design, sign)
        rhos, truth = sign and population.bounds(), cache(population.effects)
        for number in range(cell.samples):
            try:
                built = population.sampled(np.random.default_rng([seed, number]), cell.nobs)
            except BksensError:
                continue
            for way in cell.ways:
                for limit, missed in confounded_misses(way, built, rhos, truth, number):
                    by_sign[(*place, way.cov_type, way.options, *limit)][sign].append(missed)
    tallies = {}
    for key, own in by_sign.items():
        every = np.array([each[: min(map(len, own.values()))] for each in own.values()])
        worse = every.mean(axis=1).argmax(axis=0)
        tallies[key] = np.take_along_axis(every, worse[None, None], 0)[0]
    return tallies


def confounded_misses(way, built, rhos, truth, number):
    """Worst cases where there is a confounder, and plain intervals where there is none."""
    for interval in dict(way.limits):
        try:
            results = built.fit(way.cov_type, rng=number, interval=interval, **way.fit)
        except BksensError:
            return
        for analysis in (name for kind, name in way.limits if kind == interval):
            name, _, scale = analysis.partition(", ")
            if (name == "worst_case") == bool(rhos):
                shown = results.on_scale(scale or "link")
                yield (interval, analysis), outcome_misses(shown, rhos, truth(scale))


def outcome_misses(results, rhos, truth):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if rhos:
            found = results.worst_case(*rhos, solver="multipliers")[["ci_lower", "ci_upper"]]
        else:
            found = results.conf_int(effects=["direct", "indirect"])
    missed = (found.to_numpy() - truth[:, None]) * [1, -1] > 0
    return np.r_[bool(results.cautions or caught), missed.ravel()]


def run(cell):
    """The cell's rows of the grid. A sample that a fit refuses is not counted for it."""
    threadpool_limits(1)
    warnings.simplefilter("ignore", BksensWarning)
    started, place = time.process_time(), (cell.design, cell.nobs, cell.mediators)
    count = confounded_tallies if cell.design in OUTCOMES | LEVELS else linear_tallies
    tallies = count(cell, place, zlib.crc32(repr(place).encode()))
    found = []
    for key, tally in tallies.items():
        warned, *missed = 100 * np.mean(tally, axis=0)
        for effect, sides in zip(cell.effects, np.reshape(missed, (-1, 2)), strict=True):
            error = np.sqrt(sides.max() * (100 - sides.max()) / len(tally))
            found.append((*key, effect, len(tally), *sides, error, warned))
    columns = [*KEY, "effect", "samples", "miss_lower", "miss_upper", "mc_error", "warned"]
    return pd.DataFrame(found, columns=columns).round(1), time.process_time() - started


def read_grid():
    return pd.read_csv(GRID, keep_default_na=False)


def merge(found):
    grid = pd.concat([read_grid(), found]).drop_duplicates([*KEY, "effect"], keep="last")
    order = {design: i for i, design in enumerate(dict.fromkeys(cell.design for cell in CELLS))}
    grid = grid.assign(order=grid["design"].map(order)).sort_values(["order", *KEY[1:], "effect"])
    grid.drop(columns="order").to_csv(GRID, index=False)


def unrecorded(cell):
    """The cell with only those limits that the grid lacks."""
    recorded = set(read_grid()[KEY].itertuples(index=False, name=None))
    ways = []
    for way in cell.ways:
        key = (cell.design, cell.nobs, cell.mediators, way.cov_type, way.options)
        ways.append(
            replace(way, limits=[each for each in way.limits if key + each not in recorded])
        )
    return replace(cell, ways=[way for way in ways if way.limits])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help="the designs to run; by default, all")
    parser.add_argument("--rows", type=int, help="only the cells of this size")
    parser.add_argument("--samples", type=int, help="in place of each cell's own number")
    parser.add_argument("--new", action="store_true", help="only the limits that the grid lacks")
    parser.add_argument("--dry-run", action="store_true", help="print, and leave the grid as it is")
    parser.add_argument("--jobs", type=int, help="processes; by default, one for each core")
    given = parser.parse_args()
    if unknown := set(given.designs) - {cell.design for cell in CELLS}:
        parser.error(f"unknown designs: {sorted(unknown)}")
    cells = [
        replace(unrecorded(cell) if given.new else cell, samples=given.samples or cell.samples)
        for cell in CELLS
        if cell.design in (given.designs or [cell.design]) and given.rows in (None, cell.nobs)
    ]
    with ProcessPoolExecutor(given.jobs) as pool:
        for found, seconds in pool.map(run, [cell for cell in cells if cell.ways]):
            print(f"{found.to_string(index=False)}\n{seconds:.0f} s\n", flush=True)
            if not given.dry_run:
                merge(found)


if __name__ == "__main__":
    main()
