"""How often each 95% limit misses the true effect, when a hidden confounder is at its worst.

Each cell draws samples from a large population. A confounder column is built in that population at
the worst point of the region, and least squares with it gives the true effect. The samples never
see the column. The limit away from zero, and the benchmarks' limits, face the population's own
bounds, which some confounder attains in the same way.

Run with `make coverage-study`. Arguments give the samples in a cell, then words that pick cells.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bksens import BaronKenny, InferenceWarning, UnboundedWarning
from tests import oracle

POPULATION, CLUSTER_SIZE, RHO = 400_000, 10, 0.1
BENCHMARKS = {"strong": ["c1"], "weak": ["c2"], "factor": ["c3", "c4", "c5"]}
LIMITS = ["ci_lower", "ci_upper"]
# At this level the limits are the bounds on the estimate.
NO_MARGIN = 1 - 1e-9


@dataclass(frozen=True)
class Cell:
    design: str
    nobs: int
    mediators: int
    cov_type: str

    def __str__(self):
        return f"{self.design} | {self.nobs} | {self.mediators} | {self.cov_type}"

    @property
    def clustered(self):
        return self.design in ("clusters", "few treated", "panel")

    @property
    def randomized(self):
        return self.design in ("clusters", "few treated")


CELLS = [
    Cell(design, nobs, p, cov_type)
    for design, sizes, cov_types in (
        ("normal", (200, 2000), ("bootstrap", "nonrobust")),
        ("weak paths", (200,), ("bootstrap", "HC1")),
        ("skewed", (200, 2000), ("bootstrap", "HC1")),
        ("heteroskedastic", (200, 2000), ("bootstrap", "HC1")),
        ("weights", (200, 2000), ("bootstrap", "HC1")),
        ("clusters", (200, 400, 2000), ("bootstrap", "cluster")),
        ("few treated", (400,), ("bootstrap", "cluster")),
        ("panel", (400,), ("bootstrap", "cluster")),
    )
    for nobs in sizes
    for p in (1, 4)
    for cov_type in cov_types
]


def population(cell):
    rng, p, size = np.random.default_rng(0), cell.mediators, POPULATION
    cluster = np.arange(size) // CLUSTER_SIZE
    c = np.column_stack([rng.standard_normal((size, 2)), np.eye(4)[rng.integers(0, 4, size), 1:]])
    a = c @ [0.3, 0.05, 0.3, 0, -0.2] + rng.standard_normal(size)
    errors = rng.standard_normal((size, p + 1))
    if cell.design == "skewed":
        errors = rng.exponential(size=(size, p + 1)) - 1
    elif cell.design == "heteroskedastic":
        errors *= np.sqrt(0.5 + 0.5 * a**2)[:, None]
    elif cell.clustered:
        errors = 0.9 * errors + 0.45 * rng.standard_normal((cluster[-1] + 1, p + 1))[cluster]
        a = cluster % 2.0 if cell.randomized else a
    blend, path = np.ones(p) / np.sqrt(p), 0.2 if cell.design == "weak paths" else 0.5
    m = np.outer(path * a + c @ [0.4, 0.07, 0.4, -0.2, 0], blend) + errors[:, :p]
    y = 0.4 * a + path * m @ (blend * np.linspace(1.5, 0.5, p)[::-1] if p > 1 else blend)
    y += c @ [0.4, 0.07, 0, 0.4, -0.2] + errors[:, p]
    names = ["y", "a", *(f"m{j + 1}" for j in range(p)), *(f"c{j + 1}" for j in range(5))]
    data = pd.DataFrame(np.column_stack([y, a, m, c]), columns=names)
    # Rows with large errors are sampled more often, so ignoring the weights would be biased.
    return data.assign(group=cluster, weight=np.exp(-0.4 * errors[:, p] - 0.3 * errors[:, 0]))


def sample(cell, data, rng):
    if cell.clustered:
        # Even and odd clusters are the two arms.
        count = cell.nobs // CLUSTER_SIZE
        treated = np.arange(count) < (4 if cell.design == "few treated" else count // 2)
        picks = 2 * rng.choice(POPULATION // CLUSTER_SIZE // 2, count, replace=False) + treated
        return data.iloc[(CLUSTER_SIZE * picks[:, None] + np.arange(CLUSTER_SIZE)).ravel()]
    if cell.design == "weights":
        chances = np.cumsum(1 / data["weight"].to_numpy())
        return data.iloc[np.searchsorted(chances, rng.uniform(0, chances[-1], cell.nobs))]
    return data.iloc[rng.integers(0, POPULATION, cell.nobs)]


def model(cell, data, weighted):
    return BaronKenny(
        data["y"].to_numpy(),
        data["a"].to_numpy(),
        data[oracle.mediators(data)].to_numpy(),
        data[oracle.covariates(data)].to_numpy(),
        randomized=cell.randomized,
        weights=data["weight"].to_numpy() if weighted else None,
        absorb=data["group"].to_numpy() if cell.design == "panel" else None,
    )


def limits(results, alpha, strength="estimated"):
    """(analyses, effects, sides)."""
    rho_a = 0 if results.model.randomized else RHO
    marks = results.benchmark(BENCHMARKS, strength=strength, alpha=alpha)[LIMITS]
    return np.stack(
        [
            results.conf_int(alpha)[:2],
            results.conf_int(alpha, "percentile" if results.n_boot else "wald")[:2],
            results.worst_case(rho_a, RHO, RHO, alpha=alpha, solver="multipliers")[LIMITS],
            *marks.to_numpy().reshape(2, -1, 2).swapaxes(0, 1),
        ]
    )


def true_effects(cell, data):
    results = model(cell, data, weighted=False).fit("HC0")
    truth = limits(results, NO_MARGIN, "fixed")
    if cell.design == "panel":
        data = data - data.groupby("group").transform("mean")
    for i, effect in enumerate(("direct", "indirect")):
        u = results.worst_confounder(
            0 if results.model.randomized else RHO, RHO, RHO, effect=effect
        )
        attained = oracle.least_squares(data, u)[effect]
        assert abs(attained - truth[2, i, 0]) < 1e-7
        truth[2, i, 0] = attained
    return truth


def run(cell, count):
    threadpool_limits(1)
    warnings.simplefilter("ignore", InferenceWarning)
    warnings.simplefilter("ignore", UnboundedWarning)
    data, rng = population(cell), np.random.default_rng([1, CELLS.index(cell)])
    truth, missed, warned = true_effects(cell, data), [], 0
    for _ in range(count):
        rows = sample(cell, data, rng)
        groups = rows["group"].to_numpy() if cell.clustered else None
        results = model(cell, rows, cell.design == "weights").fit(
            cell.cov_type, groups=groups, rng=rng
        )
        missed.append((limits(results, 0.05) - truth) * [1, -1] > 0)
        warned += bool(results.cautions)
    return np.mean(missed, axis=0), warned / count


def main(count, words):
    cells = [cell for cell in CELLS if all(word in str(cell).split(" | ") for word in words)]
    errors = [f"{100 * np.sqrt(rate * (1 - rate) / count):.1f}" for rate in (0.025, 0.05)]
    print(f"Misses in {count:,} samples, in percent: direct lower/upper, indirect lower/upper.")
    print(f"The Monte Carlo error is {errors[0]} at a rate of 2.5, and {errors[1]} at 5.\n")
    print("| Design | Rows | Mediators | `cov_type` | Wald | Percentile | `worst_case` | ", end="")
    print(" | ".join(f"{name.title()} benchmark" for name in BENCHMARKS) + " | Warned |")
    print("|---" * 11 + "|")
    with ProcessPoolExecutor() as pool:
        for cell, (rates, warned) in zip(
            cells, pool.map(run, cells, [count] * len(cells)), strict=True
        ):
            shown = [", ".join("/".join(map(percent, sides)) for sides in each) for each in rates]
            shown[1] = shown[1] if cell.cov_type == "bootstrap" else ""
            print(f"| {cell} | {' | '.join(shown)} | {warned:.0%} |", flush=True)


def percent(rate):
    return f"**{100 * rate:.1f}**" if rate > 0.05 else f"{100 * rate:.1f}"


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000, sys.argv[2:])
