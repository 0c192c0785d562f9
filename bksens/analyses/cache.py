"""The analyses that summaries and plots ask for, each run once however many of them show it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses import bounds, covariates, omission
from bksens.analyses.benchmarks import benchmark
from bksens.analyses.effects import Selected, Selection, select, select_coefficients, steep_mediator
from bksens.analyses.estimates import Estimate, as_estimates, estimates_table
from bksens.analyses.view import View
from bksens.errors import Message
from bksens.linalg import Array, Positions

_MOST_COVARIATES = 20


class AnalysisCache:
    """One view at one confidence level, with the answers found so far."""

    def __init__(self, view: View, alpha: float) -> None:
        self.view, self.alpha, self.critical = view, alpha, view.fit.reference.critical(alpha)
        self._answers: dict[str, Any] = {}

    def _each(self, compute: Callable[..., Any], effects: Any, *arguments: Any) -> list[Any]:
        """An answer for each effect."""
        selection, answers = self.select(effects), []
        for label, each in selection.items.items():
            key = repr((compute.__name__, label, each.kind or _weights(each), arguments))
            if key not in self._answers:
                self._answers[key] = compute(selection.only(label), *arguments)
            answers.append(self._answers[key])
        return answers

    def select(self, effects: Any) -> Selection:
        if isinstance(effects, Selection):
            return effects
        if not self.view.names.mediators:
            return select_coefficients(self.view, effects)
        return select(self.view, effects, quiet=True)

    def estimates(self, effects: Any) -> dict[str, Estimate]:
        return as_estimates(estimates_table(self.select(effects), self.alpha))

    @property
    def cautions(self) -> tuple[Message, ...]:
        """The fit's, any for a steep mediator, and any for too few draws at this level."""
        fit, steep = self.view.fit, steep_mediator(self.view)
        cautions = (*fit.cautions, *([Message(steep)] if steep else []))
        # A benchmark's limits are percentiles under either kind of interval.
        if fit.interval == "wald" and not self.view.benchmark_terms:
            return cautions
        return (*cautions, *fit.short_tail(fit.reference.tail(self.alpha)))

    def warn(self, effects: Any, j: Any, randomized: bool | None = None) -> None:
        """Give the warnings that an analysis of these effects and benchmarks would."""
        replace(self.select(effects), quiet=False).warn()
        used = covariates.blocks_used(self.view.is_randomized(randomized))
        covariates.warn_of_noise(self.view, j, used)
        if j is not None:
            omission.warn_of_excess(self.select(effects), j)

    def benchmarks(
        self, effects: Any, j: Any, k: float, randomized: bool, strength: str
    ) -> tuple[pd.DataFrame, int]:
        """`benchmark` for ``j``, or else for the strongest covariates; and how many are weaker."""
        selection, weaker = self.select(effects), []
        if j is None:
            ranked = self.ranked(selection, randomized)
            j, weaker = ranked[:_MOST_COVARIATES], ranked[_MOST_COVARIATES:]
        key = repr(("benchmarks", list(selection.items), j, k, randomized, strength))
        if key not in self._answers:
            self._answers[key] = benchmark(selection, j, k, {}, randomized, strength, self.alpha)
        return self._answers[key], len(weaker)

    def robustness(
        self, effects: Any, held: Mapping[str, float], n_confounders: int | None = None
    ) -> pd.DataFrame:
        """`robustness_value` with only the bounds in ``held`` fixed, randomized or not."""
        return pd.concat(self._each(self._robustness, effects, held, n_confounders))

    def _robustness(self, effect: Selection, held: Mapping[str, float], count: Any) -> pd.DataFrame:
        rhos = {name: held.get(name) for name in bounds.bound_names(self.view)}
        return bounds.robustness_table(effect, rhos, count, self.alpha)

    def ranked(self, effects: Any, randomized: bool | None = None) -> list[str]:
        """Covariates, sorted by the largest bias that an equally strong confounder could cause.

        Strengths are adjusted for degrees of freedom. Fixed effects, clusters and strata come last.
        """
        places = np.vstack(self._each(self._places, effects, self.view.is_randomized(randomized)))
        # Each effect's strongest covariate comes before any effect's second.
        terms = list(self.view.benchmark_terms)
        return [terms[i] for i in np.lexsort((places.sum(axis=0), places.min(axis=0)))]

    def strongest(self, effects: Any) -> dict[str, str]:
        """Each effect's own strongest covariate."""
        selection = self.select(effects)
        return {label: self.ranked(selection.only(label))[0] for label in selection.items}

    @cached_property
    def _real_shares(self) -> Array:
        return covariates.noise_in(self.view, list(self.view.benchmark_terms.items())).real_shares

    def _places(self, effect: Selection, randomized: bool) -> Positions:
        chosen, _ = covariates.choose(self.view, list(self.view.benchmark_terms))
        multiples = self._real_shares * covariates.blocks_used(randomized)
        (worst,) = covariates.worst_estimates(effect, chosen, multiples)
        passed_over = [term in self.view.fit.design_terms for term, _ in chosen]
        return np.argsort(np.lexsort((worst, passed_over)))


def _weights(effect: Selected) -> list[Any]:
    """What tells a combination from another of the same label."""
    return [(weight, part, on and on.label) for weight, part, on, _ in effect.estimand.terms]
