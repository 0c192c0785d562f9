"""A plot's title, axis labels and notes, in the words that the tables use."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bksens.analyses.cache import AnalysisCache
from bksens.analyses.effects import CONTRASTS, PARALLEL_MEDIATORS, Selected
from bksens.analyses.estimates import Estimate, unsettled
from bksens.report.labels import Labels, capital
from bksens.report.wording import Decimals, listed, plural

_NAMED_LETTERS = 36


class Captions(Labels):
    """The words for one plot of some effects.

    Attributes
    ----------
    written, completed
        Each effect's estimate by its label, in the model as written and in the completed model.
        ``completed`` is empty if they are the same model.
    held
        The bounds that are fixed. A randomized exposure has ``rho_a`` at 0.
    """

    def __init__(
        self,
        cache: AnalysisCache,
        effects: Any,
        digits: int,
        held: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(cache.view)
        selection, self.alpha, self.held = cache.select(effects), cache.alpha, dict(held or {})
        self.selection = selection
        self.effects, self.written = list(selection.items.values()), cache.estimates(selection)
        completed = replace(selection, view=replace(cache.view, completed=True))
        self.completed = {} if selection.is_complete else cache.estimates(completed)
        self.number = Decimals.suiting(digits, [each.std_err for each in self.written.values()])

    def analysed(self, effect: Selected) -> Estimate:
        """The estimate that confounding starts from."""
        return (self.completed or self.written)[effect.label]

    @property
    def variables(self) -> dict[str, str]:
        """The variables that each bound is about."""
        count = len(self.view.names.mediators)
        is_short = count == 1 or len(self.mediators) <= _NAMED_LETTERS
        mediators = self.mediators if is_short else f"the {count} mediators"
        outcome = self.words.predictor.format(self.outcome)
        if not count:
            outcome = outcome if self.view.family.link else self.variable("outcome")
            return {"rho_a": self.variable("exposure"), "rho_y": outcome}
        return {"rho_a": self.exposure, "rho_m": mediators, "rho_y": outcome}

    def roles(self, names: list[str]) -> str:
        """The variables of some bounds: by name if that is short, and else by their roles."""
        named, count = listed([self.variables[n] for n in names]), len(self.view.names.mediators)
        is_clear = len(names) == 1 or count == 1 or "rho_m" not in names
        if is_clear and (len(named) <= _NAMED_LETTERS or len(names) == 1):
            return named
        roles = {
            "rho_a": "exposure",
            "rho_m": plural("mediator", count),
            "rho_y": self.outcome_role,
        }
        return "the " + listed([roles[name] for name in names])

    def growing(self) -> str:
        return self.roles([name for name in self.variables if name not in self.held])

    def cause(self, arm: str | None = None) -> str:
        """The exposure, with what is compared unless that is any one unit, or 1 against 0."""
        reported = self.reported
        is_plain = (
            reported.per_unit
            and not reported.is_curved
            and not (reported.standardized and reported.in_deviations)
        )
        if is_plain or (reported.treated, reported.control) in (((1,), 0), (("1",), "0")):
            return self.exposure
        return self.contrast(arm)

    def entry(self, effect: Selected) -> str:
        """An effect's name in a legend, with no more than tells it from the others."""
        if not effect.arm or len({each.arm for each in self.effects}) == 1:
            return self.row(effect)
        is_same = len({self.row(each) for each in self.effects}) == 1
        return effect.arm if is_same else f"{effect.arm}: {self.row(effect)}"

    def title(self) -> str:
        return self.with_level(self._subject())

    def _subject(self) -> str:
        effects, first = self.effects, self.effects[0]
        if not self.view.names.mediators:
            return f"Coefficient of {listed([self.row(each) for each in effects], limit=4)}"
        cause = self.cause(first.arm if len({each.arm for each in effects}) == 1 else None)
        ends = f"of {cause} on {self.outcome}"
        if len({self.row(each) for each in effects}) > 1:
            name = f"effects {ends}"
        elif first.kind is None:
            return f"{self.row(first)} (from the effects {ends}) {self.changes()}".strip()
        elif first.kind in ("a", "b", "d"):
            name = self.effect(first).replace(self.exposure, cause, first.kind == "a")
        elif first.mediators:
            name = f"indirect effect {ends} through {self.route(first)}"
        else:
            name = f"{self.effect(first)} {ends}"
        return f"Change in the {name} {self.changes()}" if self.reported.changes else capital(name)

    def quantity(self, case: str = "", *asides: str) -> str:
        """What the values are, for an axis. It has to stand without the title and the note."""
        first, *others = self.effects
        is_one = first.kind and all(self.row(each) == self.row(first) for each in others)
        name = self.effect(first) if is_one else "effect"
        name = name if self.view.names.mediators else "coefficient"
        name = f"change in the {name} {self.changes()}" if self.reported.changes else name
        unit = self.unit(first.kind if is_one else None)
        if all(each.kind in CONTRASTS for each in self.effects):
            unit = self.difference or (self.ratio and f"log {self.ratio}") or unit
        level = self.view.fit.checked.design.level
        aside = ", ".join(filter(None, (f"{level.name} clusters" if level else "", unit, *asides)))
        return capital(name) + case + (f" ({aside})" if aside else "")

    def worst(self) -> str:
        return self.quantity(" in the worst case", "completed model" if self.completed else "")

    def limits(self, strength: str = "fixed") -> str:
        """The name of the interval. An estimated benchmark's is always made of percentiles."""
        return self.interval(self.alpha, "percentile" if strength == "estimated" else None)

    def with_error(self, each: Estimate) -> str:
        number = Decimals.suiting(self.number.digits, [each.std_err])
        return f"{number(each.value)} ({number(each.std_err)})"

    def as_strong(self, covariate: str, k: float = 1) -> str:
        return f"one confounder {'' if k == 1 else f'{k:g} times '}as strong as {self(covariate)}"

    def confounders(self, single: bool = True, proven: Any = True) -> list[str]:
        """What the worst case is taken over. ``proven`` has a flag for each point solved."""
        count = "one confounder" if single else "any number of confounders"
        notes = [f"The worst case is over {count}."]
        held = dict(self.held)
        if held.get("rho_a") == 0:
            notes.append("The exposure is taken to be unconfounded.")
            del held["rho_a"]
        if bounds := [f"{value:g} with {self.roles([name])}" for name, value in held.items()]:
            notes.append(f"The partial R² is at most {listed(bounds)}.")
        if (share := np.mean(proven)) < 0.5:
            notes.append("The worst case is not proven, so the true one may be worse.")
        elif share < 1:
            count = f"{np.sum(proven):,} of the {np.size(proven):,}"
            notes.append(f"It is proven at {count} points solved, and may be worse at the rest.")
        return notes

    def multiples(self, covariate: str, strength: str | None) -> list[str]:
        """What a multiple of a covariate's strength means, and what the limits make of it."""
        notes = [
            f"Strength is partial R² with {self.growing()}, relative to that of {self(covariate)}."
        ]
        if strength == "fixed":
            notes.append("The limits take that strength as known, so they may be too narrow.")
        elif strength:
            notes.append("The limits allow for that strength being estimated.")
        return notes

    def values(self, but: str = "") -> list[str]:
        """The values of the moderators and the held mediators that the effects refer to."""
        varied = {but, *(change.name for change in self.reported.changes if not change.per_unit)}
        uses_held = any(
            each.kind in (None, "controlled_direct", "reference_interaction")
            for each in self.effects
        )
        settings = [
            s
            for s in (*self.reported.at, *(self.reported.held if uses_held else ()))
            if s.name not in varied
        ]
        return [f"Effects are for {self.settings(settings)}."] if settings else []

    def assumptions(self) -> list[str]:
        return [PARALLEL_MEDIATORS] if any(each.assumes_parallel for each in self.effects) else []

    def context(self) -> list[str]:
        """The notes that end every plot of a worst case."""
        notes = self.values()
        if unsettled(self.selection, self.alpha):
            notes.append("A limit is so near 0 at the start that the seed decides where it fails.")
        if self.level:
            notes.append(f"A partial R² is a share of the {self.variance}.")
        if self.completed:
            now, before = (
                listed([self.number(e.value) for e in model.values()])
                for model in (self.completed, self.written)
            )
            notes.append(
                f"Confounding is analysed in the completed model, which adds the terms that a "
                f"regression leaves out and estimates {now} (as written, {before})."
            )
        return notes + self.assumptions()
