"""The effects that a summary shows, each with its interval, robustness values and benchmarks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import pandas as pd

from bksens.analyses import benchmarks, covariates, estimates, omission
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.e_values import e_values_table, why_no_e_values
from bksens.analyses.effects import (
    CONTRASTS,
    Catalogue,
    Selected,
    Selection,
    estimand,
    is_estimable,
)
from bksens.analyses.estimates import Estimate, as_estimates, estimates_table
from bksens.analyses.view import (
    Change,
    Setting,
    View,
    as_differences,
    as_value,
    changes_of,
    moderation,
    probing_values,
    view_at,
)
from bksens.bounds.robustness import RobustnessValues
from bksens.effects.effect import sign_of
from bksens.effects.estimand import Component
from bksens.errors import Message
from bksens.report.labels import Labels
from bksens.report.wording import Decimals

# Wald's multiple is worth stating if it is below this share of the percentile one.
_MUCH_SOONER = 0.8
SUMMARY_EFFECTS = ("indirect", "direct", "total")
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
# Limits on the rows shown, since more are hard to read and each may take a search.
_MOST_CHANGES, _MOST_LEADING = 4, 3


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


@dataclass(frozen=True)
class Result:
    """One effect's row.

    Attributes
    ----------
    change, at
        How it differs from the view's own effects: as their change along a moderator, or as their
        value at one of its values.
    other_interval
        With the kind of interval that the fit does not use.
    completed, uncorrected
        In the completed model, and without the correction for reliability.
    slopes
        A path's ``a``, ``d`` and ``b``, each with its standard error.
    """

    effect: Selected
    estimate: Estimate
    statistic: float
    p_value: float
    fmi: float | None = None
    change: Change | None = None
    at: Setting | None = None
    other_interval: Estimate | None = None
    completed: Estimate | None = None
    uncorrected: Estimate | None = None
    robustness: RobustnessValues | None = None
    benchmarks: tuple[Benchmark, ...] = ()
    slopes: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def is_far_from_completed(self) -> bool:
        """Whether the two models' estimates are more than a standard error apart."""
        both = (self.estimate, self.completed or self.estimate)
        errors = [each.std_err for each in both if each.std_err > 0]
        return bool(errors) and abs(both[0].value - both[1].value) > min(errors)


@dataclass(frozen=True)
class Findings:
    """A view's estimates and their sensitivity.

    Attributes
    ----------
    asked, j
        The user's effects and benchmarks. None stands for the main effects, and for the strongest
        covariates.
    effects, leading
        The effects with robustness values, and those of them that the answer is about.
    unshown_moderators
        Those with no rows, since there would be too many.
    """

    cache: AnalysisCache
    asked: Any
    j: Any
    effects: Sequence[Result]
    leading: Sequence[Result]
    unshown_moderators: Sequence[str]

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
        return _results(effects, table, other)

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
    def e_values(self) -> dict[str, dict[str, float]]:
        """The rows of `e_values_table`, for the effects that have one."""
        view, effects = self.cache.view, self.asked
        if view.names.mediators:
            own = (each.effect for each in self.effects if not each.change)
            effects = [each.label for each in own if each.kind in CONTRASTS]
            if not effects:
                return {}
        if why_no_e_values(view) or view.scale == "predictor":
            return {}
        table = e_values_table(view, effects, self.cache.alpha)
        return {str(label): dict(row) for label, row in table.iterrows()}

    @cached_property
    def cautions(self) -> list[Message]:
        """The fit's, and those about its link and the benchmarks that are shown."""
        shown = [each for each in self.effects if each.benchmarks and not each.change]
        names = list(dict.fromkeys(each.benchmarks[0].covariate for each in shown))
        view = self.cache.view
        selection = Selection(view, {each.effect.label: each.effect for each in shown})
        excess = shown and omission.caution(selection, names if self.j is None else self.j)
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
        """The indirect effect at some values of each moderator that acts on it."""
        view, results = self.cache.view, []
        indices = (r.change for r in self.effects if r.change and r.effect.kind == "indirect")
        for name in dict.fromkeys(change.name for change in indices):
            is_numeric = not view.scenarios.moderators[name].levels
            for value in probing_values(view, name):
                at = Setting(name, as_value(value), is_quantile=is_numeric)
                there = AnalysisCache(view_at(view, {name: value}, None, None), self.cache.alpha)
                results += [replace(each, at=at) for each in _estimated(there, "indirect")]
        return _by_arm(results)

    @property
    def plotted(self) -> Selection:
        """The leading effects of the view itself, without their changes along a moderator."""
        labels = (each.effect.label for each in self.leading if not each.change)
        return self.cache.select(self.asked or SUMMARY_EFFECTS).among(labels)

    @property
    def benchmarked(self) -> Selection | None:
        """The effects that a report sets against every covariate."""
        if not any(each.benchmarks for each in self.effects):
            return None
        if self.asked is not None or len(self.cache.view.arms) > 1:
            return self.plotted
        # A moderation's summary leaves out the effect that its moderator does not act on.
        shown = {each.effect.label for each in self.effects}
        return self.cache.select([name for name in SUMMARY_EFFECTS[:2] if name in shown])


def _against(cache: AnalysisCache, selection: Selection, j: Any) -> dict[str, list[Benchmark]]:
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


def _wald_multiple(selection: Selection, j: Any, benchmark: Benchmark, alpha: float) -> Benchmark:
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


def findings_of(
    cache: AnalysisCache, effects: Any = None, j: Any = None, n_benchmarked: int | None = None
) -> Findings:
    """The effects asked for, or else the main ones and their change along each moderator.

    Only the first ``n_benchmarked`` are set against a covariate, which is the slowest step.
    """
    view, asked = cache.view, effects
    is_default = effects is None and bool(view.names.mediators)
    unshown, moderated = _moderated(view) if is_default else ([], [])
    if is_default:
        # The change in an effect that the moderator does not act on is 0 by construction.
        moved = _moved(cache) if view.changes else []
        effects = moved if len(moved) == 1 else SUMMARY_EFFECTS
    results = _assessed(cache, effects, j, n_benchmarked)
    results[0] = _with_wald(cache, effects, j, results[0])
    for changed in (AnalysisCache(each, cache.alpha) for each in moderated):
        if moved := _moved(changed):
            rows = _assessed(changed, moved, j, None if n_benchmarked is None else 0)
            results += [replace(each, change=changes_of(changed.view)[0]) for each in rows]
    first = results[0].effect
    leading = [r for r in results if _unarmed(r.effect) == _unarmed(first) and r.change is None]
    indices = [r for r in results if r.change and r.effect.kind == "indirect"]
    leading += indices if len(leading + indices) <= _MOST_LEADING else []
    return Findings(cache, asked, j, results, leading[:_MOST_LEADING], unshown)


def _with_wald(cache: AnalysisCache, effects: Any, j: Any, result: Result) -> Result:
    is_wald, values = cache.view.fit.interval == "wald", result.robustness
    if not (is_wald and values and 0 < values.interval < 1 and result.benchmarks):
        return result
    first, *others = result.benchmarks
    selection = cache.select(effects).only(result.effect.label)
    if first.k_interval > 0:
        first = _wald_multiple(selection, j, first, cache.alpha)
    return replace(result, benchmarks=(first, *others))


def _unarmed(effect: Selected) -> str:
    return effect.label.removeprefix(f"{effect.arm}: ")


def _moderated(view: View) -> tuple[list[str], list[View]]:
    """The moderators that are left out, and the views of the others' changes."""
    unshown, views = list[str](), list[View]()
    for name, moderator in ({} if view.changes else view.scenarios.moderators).items():
        first, *others = moderator.levels or (None,)
        pairs = [(first, level) for level in others] if len(others) > 1 else [None]
        if len(views) + len(pairs) > _MOST_CHANGES:
            unshown.append(name)
        else:
            views += [moderation(view, name, pair) for pair in pairs]
    return unshown, views


def _moved(changed: AnalysisCache) -> list[str]:
    """Which of the indirect and direct effects the moderator acts on, as the model is written."""
    errors = {
        part: max(each.std_err for each in changed.estimates(part).values())
        for part in SUMMARY_EFFECTS[:2]
        if is_estimable(changed.view, Component(part))
    }
    return [part for part, error in errors.items() if error > 1e-9 * max(errors.values())]


def _other_interval(view: View) -> str:
    return "percentile" if view.fit.interval == "wald" else "wald"


def _results(effects: Iterable[Selected], table: pd.DataFrame, other: pd.DataFrame) -> list[Result]:
    """From tables with the fit's kind of interval, and with the other."""
    own, others, rows = as_estimates(table), as_estimates(other), table.to_dict("index")
    return [
        Result(
            effect,
            own[effect.label],
            (row := rows[effect.label])["t"],
            row["p_value"],
            row.get("fmi"),
            other_interval=others[effect.label],
            slopes={name: (row[name], row[f"{name}_std_err"]) for name in "adb" if name in row},
        )
        for effect in effects
    ]


def _by_arm(results: list[Result]) -> list[Result]:
    arms = list(dict.fromkeys(each.effect.arm for each in results))
    return sorted(results, key=lambda each: arms.index(each.effect.arm))


def _estimated(cache: AnalysisCache, effects: Any) -> list[Result]:
    selection = cache.select(effects)
    table = estimates_table(selection, cache.alpha).assign(
        **estimates.missing_information(selection)
    )
    other = estimates_table(selection, cache.alpha, _other_interval(cache.view))
    return _by_arm(_results(selection.items.values(), table, other))


def _assessed(
    cache: AnalysisCache, effects: Any, j: Any, n_benchmarked: int | None
) -> list[Result]:
    """The estimates, those of the models that they are set beside, and their sensitivity."""
    view, selection = cache.view, cache.select(effects)
    others = {} if selection.is_complete else {"completed": replace(view, completed=True)}
    if uncorrected := view.fit.uncorrected:
        others["uncorrected"] = replace(view, fit=uncorrected)
    beside = {
        name: AnalysisCache(each, cache.alpha).estimates(effects) for name, each in others.items()
    }
    values = cache.robustness(effects, {"rho_a": 0.0} if view.randomized else {}).to_dict("index")
    estimated, results = _estimated(cache, effects), []
    # The total is not at stake in a question about mediation, unless it is asked for.
    at_stake = [
        r.effect.label
        for r in estimated
        if effects is not SUMMARY_EFFECTS or r.effect.kind != "total"
    ]
    marks = _against(cache, selection.among(at_stake[:n_benchmarked]), j)
    for result in estimated:
        label, row = result.effect.label, values[result.effect.label]
        extra: dict[str, Any] = {name: rows[label] for name, rows in beside.items()}
        extra["robustness"] = RobustnessValues(
            row["rv_estimate"], row["rv_ci"], row["global_optimum"]
        )
        results.append(replace(result, benchmarks=tuple(marks.get(label, ())), **extra))
    return results


class Formatter:
    """Findings with the names and the decimals that every sentence and table uses for them."""

    def __init__(self, findings: Findings, digits: int) -> None:
        self.findings, self.view, self.alpha = findings, findings.cache.view, findings.cache.alpha
        self.names, self.digits = Labels(self.view), digits
        self.interval = self.names.interval(self.alpha)
        self._of_outcome = self._suiting([r for r in findings.effects if self._is_of_outcome(r)])
        self.share, self.percent = self._of_outcome.share, self._of_outcome.percent
        self.multiple = self._of_outcome.multiple
        kinds = {each.effect.kind for each in findings.effects if self.view.names.mediators}
        # What the numbers are, where they are shown as ratios; and the value of no effect.
        self.ratio = self.names.ratio if kinds <= set(CONTRASTS) else None
        self.null = "1" if self.ratio else "0"

    def for_parts(self) -> Formatter:
        """For the four parts of the total effect, on a scale where they add up."""
        parts = copy(self)
        parts.view = as_differences(self.view)
        parts.names, parts.ratio, parts.null = Labels(parts.view), None, "0"
        if parts.view is not self.view:
            parts._of_outcome = self._suiting(self.findings.decomposition)
        return parts

    def _suiting(self, results: Sequence[Result]) -> Decimals:
        return Decimals.suiting(self.digits, (each.estimate.std_err for each in results))

    def _is_of_outcome(self, result: Result) -> bool:
        """Whether it is in the units of the direct effect."""
        is_path = result.effect.kind in (None, "a", "b", "d") or not self.view.names.mediators
        return not is_path and result.change is None

    def decimals(self, result: Result) -> Decimals:
        return self._of_outcome if self._is_of_outcome(result) else self._suiting([result])

    def number(self, result: Result) -> Callable[[float], str]:
        """For an estimate or a limit."""
        return self.decimals(result).ratio if self.ratio else self.decimals(result)

    def limits(self, result: Result, estimate: Estimate | None = None) -> str:
        shown, number = estimate or result.estimate, self.number(result)
        return f"{number(shown.lower)} to {number(shown.upper)}"

    def name(self, result: Result) -> str:
        """An effect's whole name, with its arm."""
        arm = result.effect.arm
        name = f"the {self.names.effect(result.effect)}"
        if arm:
            name += f" {'for' if result.effect.mediators else 'of'} {self.names.arm(arm)}"
        if result.change:
            name = f"the change in {name} {self.names.change(result.change)}"
        elif self.view.reported.changes:
            name = f"the change in {name}"
        if result.at:
            name += f" with {self.names.setting(result.at)}"
        return name

    def is_index(self, result: Result) -> bool:
        n_changes = len(self.view.reported.changes) + bool(result.change)
        return n_changes == 1 and result.effect.kind in ("indirect", "path")

    @property
    def strengths(self) -> list[str]:
        """The columns of a covariate's strength that a confounder is compared with."""
        used = {"r2_a": not self.view.randomized, "r2_m": self.view.names.mediators, "r2_y": True}
        return [name for name in used if used[name]]
