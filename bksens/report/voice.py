"""The names and the decimals that a set of findings has in every sentence and table."""

from __future__ import annotations

from collections.abc import Sequence

from bksens.findings.summary import Estimate, Findings, Result
from bksens.report.names import Names
from bksens.report.numbers import Decimals


class Voice:
    """Findings with the names and the decimals that every sentence and table uses for them."""

    def __init__(self, found: Findings, digits: int) -> None:
        self.found, self.fit, self.names = found, found.description, Names(found.description)
        self.digits, self.interval = digits, self.names.interval(found.alpha)
        self._of_outcome = self._suiting([r for r in found.effects if self._is_of_outcome(r)])
        self.share, self.percent = self._of_outcome.share, self._of_outcome.percent
        self.multiple = self._of_outcome.multiple

    def _suiting(self, results: Sequence[Result]) -> Decimals:
        return Decimals.suiting(self.digits, (each.estimate.std_err for each in results))

    def _is_of_outcome(self, result: Result) -> bool:
        """Whether it is in the units of the direct effect."""
        is_path = result.effect.kind in (None, "a", "b", "d") or not self.fit.variables.mediators
        return not is_path and result.change is None

    def decimals(self, result: Result) -> Decimals:
        return self._of_outcome if self._is_of_outcome(result) else self._suiting([result])

    def limits(self, result: Result, estimate: Estimate | None = None) -> str:
        shown, number = estimate or result.estimate, self.decimals(result)
        return f"{number(shown.lower)} to {number(shown.upper)}"

    def name(self, result: Result) -> str:
        """An effect's whole name, with its arm."""
        arm = result.effect.arm
        name = f"the {self.names.effect(result.effect)}"
        name += f" {'for' if result.effect.mediators else 'of'} {self.names.arm(arm)}" * bool(arm)
        if result.change:
            name = f"the change in {name} {self.names.change(result.change)}"
        elif self.fit.focus.changes:
            name = f"the change in {name}"
        if result.at:
            name += f" with {self.names.setting(result.at)}"
        return name

    def is_index(self, result: Result) -> bool:
        n_changes = len(self.fit.focus.changes) + bool(result.change)
        return n_changes == 1 and result.effect.kind in ("indirect", "path")

    @property
    def strengths(self) -> list[str]:
        """The columns of a covariate's strength that a confounder is compared with."""
        used = {"r2_a": not self.fit.randomized, "r2_m": self.fit.variables.mediators, "r2_y": True}
        return [name for name in used if used[name]]
