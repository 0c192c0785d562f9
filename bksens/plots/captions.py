"""The data behind each plot."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from bksens.analyses import estimates
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.description import Description, NamedEffect
from bksens.analyses.effects import Selection
from bksens.report.findings import Estimate
from bksens.report.labels import Labels, capital
from bksens.report.wording import PARALLEL_MEDIATORS, Decimals, listed

_NAMED_LETTERS = 36


@dataclass(frozen=True, kw_only=True)
class Plot:
    """What every plot states.

    Attributes
    ----------
    written, completed
        Each effect's estimate by its label, in the model as written and in the completed model.
        ``completed`` is empty if they are the same model.
    held
        The bounds that are fixed. A randomized exposure has ``rho_a`` at 0.
    single
        Whether the worst case is over one confounder, and not any number.
    marks
        A row for each effect, benchmark covariate and multiple ``k``. ``x`` is the bound on the
        horizontal axis at which the worst estimate is that of the benchmark.
    """

    description: Description
    alpha: float
    effects: tuple[NamedEffect, ...]
    written: dict[str, Estimate]
    completed: dict[str, Estimate]
    held: dict[str, float] = field(default_factory=dict)
    single: bool = True
    proven: bool = True
    marks: pd.DataFrame | None = None

    def analysed(self, effect: NamedEffect) -> Estimate:
        """The estimate that confounding starts from."""
        return (self.completed or self.written)[effect.label]


@dataclass(frozen=True, kw_only=True)
class Benchmarks(Plot):
    """``table`` has a row for each effect and covariate, and omits ``n_weaker`` covariates."""

    table: pd.DataFrame
    k: float
    strength: str
    n_weaker: int


def estimated(selection: Selection, alpha: float) -> dict[str, Estimate]:
    table = estimates.estimates_table(selection, alpha)[
        ["estimate", "std_err", "ci_lower", "ci_upper"]
    ]
    return {
        n: Estimate(*row) for n, row in zip(table.index, table.to_numpy().tolist(), strict=True)
    }


def subject(cache: AnalysisCache, effects: Any) -> dict[str, Any]:
    """The fields that every plot has."""
    selection, alpha = cache.select(effects), cache.alpha
    completed = replace(selection, view=replace(cache.view, completed=True))
    return {
        "description": cache.description,
        "alpha": alpha,
        "effects": cache.named(effects),
        "written": estimated(selection, alpha),
        "completed": {} if selection.is_complete else estimated(completed, alpha),
    }


class Captions(Labels):
    """The words for one plot."""

    def __init__(self, plot: Plot, digits: int) -> None:
        super().__init__(plot.description)
        self.plot = plot
        self.number = Decimals.suiting(digits, [each.std_err for each in plot.written.values()])

    @property
    def variables(self) -> dict[str, str]:
        """The variables that each bound is about."""
        count = len(self.fit.variables.mediators)
        is_short = count == 1 or len(self.mediators) <= _NAMED_LETTERS
        mediators = self.mediators if is_short else f"the {count} mediators"
        outcome = f"latent {self.outcome}" if self.fit.structure.link else self.outcome
        return {"rho_a": self.exposure, "rho_m": mediators, "rho_y": outcome}

    def roles(self, names: list[str]) -> str:
        """The variables of some bounds: by name if that is short, and else by their roles."""
        named, count = listed([self.variables[n] for n in names]), len(self.fit.variables.mediators)
        is_clear = len(names) == 1 or count == 1 or "rho_m" not in names
        if is_clear and (len(named) <= _NAMED_LETTERS or len(names) == 1):
            return named
        outcome = "latent outcome" if self.fit.structure.link else "outcome"
        roles = {"rho_a": "exposure", "rho_m": "mediator" + "s" * (count > 1), "rho_y": outcome}
        return "the " + listed([roles[name] for name in names])

    def growing(self) -> str:
        return self.roles([name for name in self.variables if name not in self.plot.held])

    def cause(self, arm: str | None = None) -> str:
        """The exposure, with what is compared unless that is any one unit, or 1 against 0."""
        focus = self.focus
        is_plain = (
            focus.per_unit
            and not focus.is_curved
            and not (focus.standardized and focus.in_deviations)
        )
        if is_plain or (focus.treated, focus.control) in (((1,), 0), (("1",), "0")):
            return self.exposure
        return self.contrast(arm)

    def entry(self, effect: NamedEffect) -> str:
        """An effect's name in a legend, with no more than tells it from the others."""
        if not effect.arm or len({each.arm for each in self.plot.effects}) == 1:
            return self.row(effect)
        is_same = len({self.row(each) for each in self.plot.effects}) == 1
        return effect.arm if is_same else f"{effect.arm}: {self.row(effect)}"

    def title(self) -> str:
        effects, first = self.plot.effects, self.plot.effects[0]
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
        return f"Change in the {name} {self.changes()}" if self.focus.changes else capital(name)

    def quantity(self, case: str = "", *asides: str) -> str:
        """What the values are, for an axis. It has to stand without the title and the note."""
        first, *others = self.plot.effects
        is_one = first.kind and all(self.row(each) == self.row(first) for each in others)
        name = self.effect(first) if is_one else "effect"
        name = f"change in the {name} {self.changes()}" if self.focus.changes else name
        aside = ", ".join(filter(None, (self.unit(), *asides)))
        return capital(name) + case + f" ({aside})" * bool(aside)

    def worst(self) -> str:
        return self.quantity(" in the worst case", "completed model" * bool(self.plot.completed))

    def limits(self, strength: str = "fixed") -> str:
        """The name of the interval. An estimated benchmark's is always made of percentiles."""
        return self.interval(self.plot.alpha, "percentile" if strength == "estimated" else None)

    def with_error(self, each: Estimate) -> str:
        number = Decimals.suiting(self.number.digits, [each.std_err])
        return f"{number(each.value)} ({number(each.std_err)})"

    def as_strong(self, covariate: str, k: float = 1) -> str:
        return f"one confounder {'' if k == 1 else f'{k:g} times '}as strong as {self(covariate)}"

    def confounders(self) -> list[str]:
        """What the worst case is taken over."""
        count = "one confounder" if self.plot.single else "any number of confounders"
        notes = [f"The worst case is over {count}."]
        held = dict(self.plot.held)
        if held.get("rho_a") == 0:
            notes.append("The exposure is taken to be unconfounded.")
            del held["rho_a"]
        if bounds := [f"{value:g} with {self.roles([name])}" for name, value in held.items()]:
            notes.append(f"The partial R² is at most {listed(bounds)}.")
        unproven = "The worst case is not proven, so the true one may be worse."
        return notes + [unproven] * (not self.plot.proven)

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
        varied = {but, *(change.name for change in self.focus.changes if not change.per_unit)}
        uses_held = any(
            each.kind in (None, "controlled_direct", "reference_interaction")
            for each in self.plot.effects
        )
        settings = [
            s for s in (*self.focus.at, *self.focus.held * uses_held) if s.name not in varied
        ]
        return [f"Effects are for {self.settings(settings)}."] * bool(settings)

    def assumptions(self) -> list[str]:
        return [PARALLEL_MEDIATORS] * any(each.assumes_parallel for each in self.plot.effects)

    def context(self) -> list[str]:
        """The notes that end every plot of a worst case."""
        notes, plot = self.values(), self.plot
        if plot.completed:
            now, before = (
                listed([self.number(e.value) for e in model.values()])
                for model in (plot.completed, plot.written)
            )
            notes.append(
                f"Confounding is analysed in the completed model, which adds the terms that a "
                f"regression leaves out and estimates {now} (as written, {before})."
            )
        return notes + self.assumptions()
