"""The covariate that each effect of a summary is set against, and what its like could do."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from bksens.analyses import benchmarks, covariates
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.effects import Selection
from bksens.effects.effect import sign_of

# Wald's multiple is worth stating if it is below this share of the percentile one.
_MUCH_SOONER = 0.8


@dataclass(frozen=True)
class Benchmark:
    """One covariate's partial R², the worst case at that strength, and the multiples to reach 0.

    ``k_interval`` is for percentile limits. ``k_wald`` is for Wald's, where they fail much sooner.
    Its strengths may be no more than noise would have, or one of them may be much inflated by it.
    """

    covariate: str
    r2: dict[str, float]
    worst: float
    k_interval: float
    k_estimate: float
    is_noise: bool
    is_inflated: bool
    k_wald: float | None = None


def against(cache: AnalysisCache, selection: Selection, j: Any) -> dict[str, list[Benchmark]]:
    """Each effect against the user's covariates, or against its own strongest."""
    if not selection or (j is None and not cache.view.ranks_covariates):
        return {}
    groups = [(j, list(selection.items))]
    if j is None:
        strongest = cache.strongest(selection)
        names = dict.fromkeys(strongest.values())
        groups = [(n, [label for label in strongest if strongest[label] == n]) for n in names]
    by_effect: dict[str, list[Benchmark]] = {}
    for covariate, labels in groups:
        for label, each in _benchmarks(selection.among(labels), covariate, cache.alpha):
            by_effect.setdefault(label, []).append(each)
    return by_effect


def _benchmarks(selection: Selection, j: Any, alpha: float) -> Iterator[tuple[str, Benchmark]]:
    view = selection.view
    chosen, _ = covariates.choose(view, j)
    noise, used = covariates.noise_in(view, chosen), covariates.blocks_used(view.randomized)
    is_all, is_much = noise.is_all(used).tolist(), noise.is_much(used).tolist()
    worst = covariates.worst_estimates(selection, chosen, used)
    table = benchmarks.breakdown(selection, j, 1, None, None, "estimated", alpha)
    cases = product(enumerate(selection.items), enumerate(chosen))
    for ((i, label), (c, (name, _))), row in zip(cases, table.itertuples(), strict=True):
        r2 = dict(zip(covariates.STRENGTH_COLUMNS, noise.strengths[c].tolist(), strict=True))
        value = sign_of(row.observed) * float(worst[i, c])
        yield label, Benchmark(name, r2, value, row.k_ci, row.k_estimate, is_all[c], is_much[c])


def with_wald_multiple(
    selection: Selection, j: Any, benchmark: Benchmark, alpha: float
) -> Benchmark:
    """Add the multiple at which one effect's Wald interval fails, if that is much sooner.

    Without it, the percentile multiple would make the printed interval look safer than it is.
    """
    view, ((_, effect),) = selection.view, selection
    (name, columns), *_ = covariates.choose(view, benchmark.covariate if j is None else j)[0]
    k = benchmark.k_interval
    if k < math.inf:
        probe = max(_MUCH_SOONER * k, float(k > 1)) * covariates.blocks_used(view.randomized)
        region = covariates.in_sample(view, [(name, columns)]).times(probe)
        towards_zero = effect.times(sign_of(effect.observed))
        if view.interval(alpha).minimize(region, towards_zero, "auto").value[0] > 0:
            return benchmark
    group = {name: [view.names.columns[column] for column in columns]}
    fixed = benchmarks.breakdown(selection, group, 1, None, None, "fixed", alpha)["k_ci"].item()
    return replace(benchmark, k_wald=fixed) if fixed < k else benchmark
