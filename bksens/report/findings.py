"""The effects that a summary shows, each with its interval and what would overturn it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from bksens.analyses import covariates, estimates, moderators, omission
from bksens.analyses.bounds import PAIRS
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.e_values import e_values_table, why_no_e_values
from bksens.analyses.effects import (
    CONTRASTS,
    DIRECT,
    INDIRECT,
    TOTAL,
    Catalogue,
    Selected,
    Selection,
    estimand,
    is_estimable,
    select_components,
)
from bksens.analyses.estimates import Estimate, as_estimates, estimates_table
from bksens.analyses.view import (
    Change,
    Setting,
    View,
    as_differences,
    as_value,
    changes_of,
    view_at,
)
from bksens.bounds.robustness import RobustnessValues
from bksens.effects.estimand import Component
from bksens.errors import Message
from bksens.progress import tracked
from bksens.report.benchmarks import Benchmark, against, with_wald_multiple

_FOUR_PARTS = (
    "controlled_direct",
    "reference_interaction",
    "mediated_interaction",
    "pure_indirect",
)
_LATE_ENTRY = (
    "With delayed entry, the mediators' regressions are among those who lived to enter. Where many "
    "did not, that biases the indirect effect: by a third, in a simulation where half did not."
)
_MOSTLY_COVARIANCE = (
    "Most of the indirect effect is the covariance of the clusters' slopes, which the bounds hold "
    "fixed. A confounder whose own slopes differ between clusters could produce it, and so could "
    "outliers or a curved slope on the mediator."
)
# More paths than these get no rows of their own among the effects, since each may take a search.
MOST_PATHS = 8
_MOST_PLOTTED = 4


@dataclass(frozen=True, eq=False)
class Result:
    """One effect's row. Its sensitivity is found when it is first asked for.

    Attributes
    ----------
    cache
        That of the view in which it is an ordinary effect.
    changes, at
        How that differs from the summary's view: by changes along moderators, or by their values.
    other_interval
        With the kind of interval that the fit does not use.
    slopes
        A path's ``a``, ``d`` and ``b``, each with its standard error.
    """

    cache: AnalysisCache
    effect: Selected
    estimate: Estimate
    statistic: float
    p_value: float
    other_interval: Estimate
    fmi: float | None = None
    changes: tuple[Change, ...] = ()
    at: tuple[Setting, ...] = ()
    slopes: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def selection(self) -> Selection:
        return selection_of([self])

    @property
    def is_indirect(self) -> bool:
        """Whether it runs through the mediators, or through some of them."""
        return self.effect.kind in ("indirect", "path")

    @property
    def is_path(self) -> bool:
        return self.is_indirect and bool(self.effect.mediators)

    def _in(self, view: View) -> Estimate:
        return self.cache.estimates(replace(self.selection, view=view))[self.effect.label]

    @cached_property
    def completed(self) -> Estimate | None:
        is_complete = self.selection.is_complete
        return None if is_complete else self._in(replace(self.cache.view, completed=True))

    @cached_property
    def uncorrected(self) -> Estimate | None:
        """Without the correction for reliability."""
        fit = self.cache.view.fit.uncorrected
        return None if fit is None else self._in(replace(self.cache.view, fit=fit))

    @property
    def completion_gap(self) -> float:
        """How many standard errors apart the two models' estimates are."""
        both = (self.estimate, self.completed or self.estimate)
        error = min((each.std_err for each in both if each.std_err > 0), default=math.inf)
        return abs(both[0].value - both[1].value) / error

    @property
    def differs_when_completed(self) -> bool:
        """Whether completing the model changes the estimate much, or the conclusion."""
        covers_zero = (self.completed or self.estimate).covers_zero
        return self.completion_gap > 0.5 or covers_zero != self.estimate.covers_zero

    @property
    def holds(self) -> bool:
        """Whether its interval excludes 0, as written and completed."""
        both = (self.estimate, self.completed or self.estimate)
        return all(each.lower > 0 for each in both) or all(each.upper < 0 for each in both)

    @property
    def is_at_risk(self) -> bool:
        """Whether it holds, and confounding could overturn it."""
        return self.holds and self.robustness.interval < 1

    def _values(self, cache: AnalysisCache, **held: float) -> RobustnessValues:
        held = {"rho_a": 0.0} | held if cache.view.randomized else held
        (row,) = cache.robustness(self.selection, held).itertuples()
        proofs = row.global_optimum, getattr(row, "estimate_proven", row.global_optimum)
        return RobustnessValues(row.rv_estimate, row.rv_ci, *proofs)

    @cached_property
    def robustness(self) -> RobustnessValues:
        return self._values(self.cache)

    @cached_property
    def pairs(self) -> dict[str, RobustnessValues]:
        """For confounders of each pair of roles alone, where there are more roles than two."""
        if self.cache.view.randomized or not self.cache.view.names.mediators:
            return {}
        return {pair: self._values(self.cache, **{bound: 0.0}) for pair, bound in PAIRS.items()}

    @property
    def extreme(self) -> RobustnessValues:
        """In one regression, for confounders that explain all that is left of the outcome."""
        return self._values(self.cache, rho_y=1.0)

    @cached_property
    def highest_by_seed(self) -> float:
        """The most that rv_ci could be, if it is 0 for some seeds and not for others. Else 0."""
        alpha = estimates.unsettled(self.selection, self.cache.alpha).get(self.effect.label)
        return self._values(AnalysisCache(self.cache.view, alpha)).interval if alpha else 0.0


def selection_of(results: Sequence[Result]) -> Selection:
    """Some results of one view."""
    items = {each.effect.label: each.effect for each in results}
    return Selection(results[0].cache.view, items, quiet=True)


@dataclass(frozen=True)
class Findings:
    """A view's estimates and their sensitivity.

    Attributes
    ----------
    asked, j
        The user's effects and benchmarks. None stands for the main effects, and for the strongest
        covariates.
    effects
        The rows of the main table.
    unshown_moderators
        Those with no rows, since there would be too many.
    n_benchmarked
        How many effects are set against a covariate, which is the slowest step. None is all.
    """

    cache: AnalysisCache
    asked: Any
    j: Any
    effects: Sequence[Result]
    unshown_moderators: Sequence[str]
    n_benchmarked: int | None

    def solve(self) -> None:
        """Find the robustness values of every row, which take most of a summary's time."""
        rows = [each for each in (*self.effects, *self.conditional) if each.holds]
        for each in tracked(rows, "Robustness values", self.cache.view.fit.progress):
            _ = each.robustness

    @cached_property
    def at_stake(self) -> list[Result]:
        """The effects whose sensitivity is put in words, the `leading` ones first.

        The total is not at stake in a question about mediation, unless it is asked for.
        """
        rest = [r for r in self.effects if self.asked is not None or r.effect.kind != "total"]
        return list(dict.fromkeys([*self.leading, *rest]))

    @cached_property
    def leading(self) -> list[Result]:
        """The effects that the answer is about: the first in each arm, its paths and indices."""
        first = self.effects[0]
        if self.asked is None and first.is_indirect:
            return [each for each in self.effects if each.is_indirect]
        return self.like(first)

    def like(self, result: Result) -> list[Result]:
        """The same effect in every arm."""
        own = (each for each in self.effects if each.cache is result.cache)
        return [each for each in own if _unarmed(each.effect) == _unarmed(result.effect)]

    @cached_property
    def featured(self) -> Result | None:
        """The first effect that could be overturned, whose sensitivity is told in full."""
        return next((each for each in self.at_stake if each.is_at_risk), None)

    @cached_property
    def benchmarks(self) -> dict[Result, list[Benchmark]]:
        """Those of the effects at risk. A single path has one only if it is featured or asked."""
        at_risk = [each for each in self.at_stake if each.is_at_risk]
        if self.asked is None:
            at_risk = [each for each in at_risk if each is self.featured or not each.is_path]
        chosen, found = at_risk[: self.n_benchmarked], dict[Result, list[Benchmark]]()
        for cache in dict.fromkeys(each.cache for each in chosen):
            own = [each for each in chosen if each.cache is cache]
            by_label = against(cache, selection_of(own), self.j)
            found |= {each: by_label[each.effect.label] for each in own if by_label}
        if found and self.cache.view.fit.interval == "wald":
            marks, selection = found[chosen[0]], chosen[0].selection
            if marks[0].k_interval > 0:
                marks[0] = with_wald_multiple(selection, self.j, marks[0], self.cache.alpha)
        return {each: found[each] for each in self.effects if each in found}

    @property
    def agrees_with_completed(self) -> bool:
        return not any(each.differs_when_completed for each in self.effects)

    @cached_property
    def slopes(self) -> list[Result]:
        """Each a, d and b that the model has. One that the arms share comes once."""
        view = self.cache.view
        parts = [each for each in Catalogue(view).slopes if is_estimable(view, each)]
        results = _estimated(self.cache, select_components(view, parts))
        distinct = {(r.effect.kind, r.effect.mediators, r.estimate): r for r in reversed(results)}
        kept = [r for r in results if r in distinct.values() and not r.estimate.is_fixed]
        return sorted(kept, key=lambda each: "adb".index(each.effect.kind or ""))

    @cached_property
    def paths(self) -> list[Result]:
        """The indirect effect along each path, with its slopes."""
        view, alpha = self.cache.view, self.cache.alpha
        if not view.names.mediators:
            return []
        table, other = (
            estimates.paths(view, alpha, method).rename(columns={"indirect": "estimate"})
            for method in (None, _other_interval(view))
        )
        is_parallel, effects = Catalogue(view).has_parallel_mediators, []
        for label, (arm, path) in estimates.routes(view).items():
            through = tuple(view.mediator_columns[j] for (j,) in path.steps)
            own, shown = estimand(view, [(1.0, arm, path)]), arm if len(view.arms) > 1 else None
            effects.append(Selected(label, own, "path", through, shown, is_parallel))
        return _results(self.cache, effects, table, other)

    @cached_property
    def proportions(self) -> dict[str | None, Estimate]:
        """The proportion mediated, in each arm where it is a share of a total that is not 0."""
        view = self.cache.view
        if self.asked is not None or view.changes or not view.names.mediators:
            return {}
        own = {
            (r.effect.arm, r.effect.kind): r
            for r in self.effects
            if not r.changes + r.effect.mediators
        }
        shares = {}
        for arm in view.arms:
            shown = arm if len(view.arms) > 1 else None
            if all(own[shown, kind].holds for kind in ("indirect", "total")):
                alone = replace(view, arms={arm: view.arms[arm]})
                ((value, lower, upper),) = estimates.proportion_mediated(
                    alone, self.cache.alpha
                ).to_numpy()
                if 0 < value < 1 and math.isfinite(lower):
                    shares[shown] = Estimate(value, math.nan, lower, upper)
        return shares

    @cached_property
    def decomposition(self) -> list[Result]:
        """The total effect's four parts, where the exposure interacts with a mediator."""
        if self.asked is not None or not self.cache.view.interacts:
            return []
        view = as_differences(self.cache.view)
        total = () if view.scale == self.cache.view.scale else ("total",)
        return _estimated(AnalysisCache(view, self.cache.alpha), (*_FOUR_PARTS, *total))

    @cached_property
    def slope_covariance(self) -> list[Result]:
        is_shown = self.asked is None and self.cache.view.has_random_slopes
        return _estimated(self.cache, "slope_covariance") if is_shown else []

    @cached_property
    def e_values(self) -> dict[Result, dict[str, float]]:
        """The rows of `e_values_table`, for the effects that hold and have one."""
        view, effects = self.cache.view, self.asked
        own = [each for each in self.effects if each.holds and not each.changes]
        if view.names.mediators:
            own = [each for each in own if each.effect.kind in CONTRASTS]
            effects = [each.effect.label for each in own]
        if not own or why_no_e_values(view) or view.scale == "predictor":
            return {}
        rows = e_values_table(view, effects, self.cache.alpha).to_dict("index")
        return {each: rows[each.effect.label] for each in own}

    @cached_property
    def cautions(self) -> list[Message]:
        """The fit's, and those about its link and the benchmarks that are shown."""
        shown = [each for each in self.benchmarks if not each.changes]
        names = list(dict.fromkeys(self.benchmarks[each][0].covariate for each in shown))
        view = self.cache.view
        excess = shown and omission.caution(
            selection_of(shown), names if self.j is None else self.j
        )
        entry = _LATE_ENTRY if "entry" in view.fit.checked.design.auxiliary else ""
        on_limits = view.family.caution_on_limits(view.fit.checked.event_share)
        texts = (
            excess,
            entry if view.names.mediators else "",
            on_limits,
            self._mostly_covariance(),
            learning.overfitting if (learning := view.fit.checked.learning) else "",
        )
        return [*self.cache.cautions, *(Message(text) for text in texts if text)]

    def _mostly_covariance(self) -> str:
        if not self.cache.view.has_random_slopes:
            return ""
        indirect, covariance = self.cache.estimates(["indirect", "slope_covariance"]).values()
        is_most = not indirect.covers_zero and covariance.value / indirect.value > 0.5
        return _MOSTLY_COVARIANCE if is_most else ""

    @cached_property
    def conditional(self) -> list[Result]:
        """Each indirect effect that has an index, at some values of its moderators.

        Two moderators that act together are crossed.
        """
        view, results = self.cache.view, []
        indices = [each for each in self.effects if each.changes and each.is_indirect]
        along = {tuple(change.name for change in each.changes): None for each in indices}
        joint = [names for names in along if len(names) > 1]
        crossed = joint if len(joint) == 1 else []
        alone = [names for names in along if len(names) == 1 and names[0] not in sum(crossed, ())]
        for names in (*crossed, *alone):
            labels = [r.effect.label for r in indices if r.changes[0].name in names]
            for values in moderators.probed(view, names):
                at = tuple(
                    Setting(
                        name, as_value(x), is_quantile=not view.scenarios.moderators[name].levels
                    )
                    for name, x in values.items()
                )
                there = AnalysisCache(view_at(view, values, None, None), self.cache.alpha)
                selection = select_components(there.view, _parts(view)).among(labels)
                results += [replace(each, at=at) for each in _estimated(there, selection)]
        order = [each.effect.label for each in indices]
        return sorted(results, key=lambda each: order.index(each.effect.label))

    @property
    def plotted(self) -> list[Result]:
        """The featured effect or else the first, in the arms that one figure can hold."""
        first = self.featured or self.effects[0]
        own = self.like(first)
        kept = sorted(own, key=lambda each: not each.holds)[:_MOST_PLOTTED]
        return [each for each in own if each in kept]

    @property
    def benchmarked(self) -> list[Result]:
        """The effects that a report sets against every covariate."""
        plotted = self.plotted
        if self.j is None and not self.cache.view.ranks_covariates:
            return []
        if self.asked is not None or len(self.cache.view.arms) > 1:
            return plotted
        own = [each for each in self.at_stake if each.cache is plotted[0].cache]
        return [each for each in own if each in plotted or not each.is_path]


def findings_of(
    cache: AnalysisCache, effects: Any = None, j: Any = None, n_benchmarked: int | None = None
) -> Findings:
    """The effects asked for, or else the main ones, each path, and their changes."""
    view = cache.view
    if j is not None:
        covariates.choose(view, j)  # A wrong name is an error even if no effect needs a benchmark.
    if effects is not None or not view.names.mediators:
        return Findings(cache, effects, j, _estimated(cache, effects), [], n_benchmarked)
    parts = [*_parts(view), TOTAL]
    if view.changes and (moved := moderators.moved(view, parts[:-1])):
        parts = [*moved, TOTAL] if {DIRECT, INDIRECT} <= set(moved) else moved
    results = _estimated(cache, select_components(view, parts))
    singles, unshown = moderators.single_changes(view)
    for changed in (*singles, *moderators.joint_changes(singles)):
        if moved := moderators.moved(changed, _parts(view)):
            rows = _estimated(
                AnalysisCache(changed, cache.alpha), select_components(changed, moved)
            )
            results += [replace(each, changes=changes_of(changed)) for each in rows]
    return Findings(cache, None, j, results, unshown, n_benchmarked)


def _parts(view: View) -> list[Component]:
    """The indirect effect, each of several paths, and the direct effect."""
    paths = Catalogue(view).paths
    return [INDIRECT, *(paths if 1 < len(paths) <= MOST_PATHS else []), DIRECT]


def _unarmed(effect: Selected) -> str:
    return effect.label.removeprefix(f"{effect.arm}: ")


def _other_interval(view: View) -> str:
    return "percentile" if view.fit.interval == "wald" else "wald"


def _results(
    cache: AnalysisCache, effects: Iterable[Selected], table: pd.DataFrame, other: pd.DataFrame
) -> list[Result]:
    """From tables with the fit's kind of interval, and with the other."""
    own, others, rows = as_estimates(table), as_estimates(other), table.to_dict("index")
    return [
        Result(
            cache,
            effect,
            own[effect.label],
            (row := rows[effect.label])["t"],
            row["p_value"],
            others[effect.label],
            row.get("fmi"),
            slopes={name: (row[name], row[f"{name}_std_err"]) for name in "adb" if name in row},
        )
        for effect in effects
    ]


def _estimated(cache: AnalysisCache, effects: Any) -> list[Result]:
    """Arm by arm."""
    selection = cache.select(effects)
    table = estimates_table(selection, cache.alpha).assign(
        **estimates.missing_information(selection)
    )
    other = estimates_table(selection, cache.alpha, _other_interval(cache.view))
    results = _results(cache, selection.items.values(), table, other)
    arms = list(dict.fromkeys(each.effect.arm for each in results))
    return sorted(results, key=lambda each: arms.index(each.effect.arm))
