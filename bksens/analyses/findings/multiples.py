"""Set effects against covariates: the multiples of their strength that would overturn them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

from bksens.analyses import benchmarks, covariates
from bksens.analyses.findings.inquiry import Inquiry
from bksens.analyses.selection import Selection
from bksens.core.effect import sign_of
from bksens.findings.summary import Benchmark

# Wald's multiple is worth stating if it is below this share of the percentile one.
_MUCH_SOONER = 0.8


def against(inquiry: Inquiry, selection: Selection, j: Any) -> dict[str, list[Benchmark]]:
    """Each effect against the user's covariates, or against its own strongest."""
    if not selection or (j is None and not inquiry.view.benchmark_terms):
        return {}
    groups = [(j, list(selection.items))]
    if j is None:
        strongest = inquiry.strongest(selection)
        names = dict.fromkeys(strongest.values())
        groups = [(n, [label for label in strongest if strongest[label] == n]) for n in names]
    found: dict[str, list[Benchmark]] = {}
    for covariate, labels in groups:
        some = replace(selection, items={label: selection.items[label] for label in labels})
        for label, each in _rows(some, covariate, inquiry.alpha):
            found.setdefault(label, []).append(each)
    return found


def _rows(selection: Selection, j: Any, alpha: float) -> Iterator[tuple[str, Benchmark]]:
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


def with_wald(selection: Selection, j: Any, found: Benchmark, alpha: float) -> Benchmark:
    """Add the multiple at which one effect's Wald interval fails, if that is much sooner.

    Without it, the percentile multiple would make the printed interval look safer than it is.
    """
    view, ((_, effect),) = selection.view, selection
    (name, columns), *_ = covariates.choose(view, found.covariate if j is None else j)[0]
    k = found.k_interval
    if k < math.inf:
        probe = max(_MUCH_SOONER * k, float(k > 1)) * covariates.blocks_used(view.randomized)
        region = covariates.in_sample(view, [(name, columns)]).times(probe)
        towards_zero = effect.times(sign_of(effect.observed))
        if view.interval(alpha).lowest(region, towards_zero, "auto").value[0] > 0:
            return found
    group = {name: [view.names.columns[column] for column in columns]}
    fixed = benchmarks.breakdown(selection, group, 1, None, None, "fixed", alpha)["k_ci"].item()
    return replace(found, k_wald=fixed) if fixed < k else found
