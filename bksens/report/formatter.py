"""The names and the decimals that every sentence and table uses for a view's findings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property

from bksens.analyses.effects import CONTRASTS
from bksens.analyses.estimates import Estimate, least_p_value
from bksens.analyses.view import as_differences
from bksens.report import wording
from bksens.report.findings import Findings, Result
from bksens.report.labels import Labels
from bksens.report.wording import Decimals


class Formatter:
    def __init__(self, findings: Findings, digits: int) -> None:
        self.findings, self.view, self.alpha = findings, findings.cache.view, findings.cache.alpha
        self.names, self.digits = Labels(self.view), digits
        self.interval = self.names.interval(self.alpha)
        own = [each for each in findings.effects if self._is_of_outcome(each)]
        # A path that carries next to nothing would add decimals to all the rest.
        self._of_outcome = self._suiting([each for each in own if not each.is_path] or own)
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
        return not is_path and not result.changes

    def decimals(self, result: Result) -> Decimals:
        return self._of_outcome if self._is_of_outcome(result) else self._suiting([result])

    def number(self, result: Result) -> Callable[[float], str]:
        """For an estimate or a limit."""
        return self.decimals(result).ratio if self.ratio else self.decimals(result)

    def limits(self, result: Result, estimate: Estimate | None = None) -> str:
        shown, number = estimate or result.estimate, self.number(result)
        return f"{number(shown.lower)} to {number(shown.upper)}"

    @cached_property
    def _least_p_value(self) -> float:
        return least_p_value(self.view)

    def p_value(self, result: Result) -> str:
        return wording.p_value(result.p_value, self._least_p_value)

    def name(self, result: Result) -> str:
        """An effect's whole name. An index needs its moderators only where there are several."""
        effect, names = result.effect, self.names
        name = names.effect(effect)
        if result.changes and (index := self.index(result)):
            name = f"index through {names.route(effect)}" if result.is_path else index
            is_known = len({each.changes for each in self.findings.effects} - {()}) == 1
            name += "" if is_known else f" ({names.changes(result.changes)})"
        elif result.changes or self.view.reported.changes:
            name = f"change in the {name} {names.changes(result.changes)}".rstrip()
        if effect.arm:
            is_plain = not (effect.mediators or result.changes)
            name += f" {'of' if is_plain else 'for'} {names.arm(effect.arm)}"
        return f"the {name} with {names.settings(result.at)}" if result.at else f"the {name}"

    def index(self, result: Result) -> str:
        """Hayes's name for a change in an indirect effect, or nothing."""
        count = len(self.view.reported.changes) + len(result.changes)
        is_named = result.is_indirect and count in (1, 2)
        return f"index of {'moderated ' * count}mediation" if is_named else ""

    @property
    def strengths(self) -> list[str]:
        """The columns of a covariate's strength that a confounder is compared with."""
        used = {"r2_a": not self.view.randomized, "r2_m": self.view.names.mediators, "r2_y": True}
        return [name for name in used if used[name]]
