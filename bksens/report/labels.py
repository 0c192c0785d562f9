"""Variables, contrasts and effects in the user's words."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from bksens.analyses.effects import Selected
from bksens.analyses.view import Change, Setting, Value, View
from bksens.errors import Message, option
from bksens.report.wording import level, listed, plural, setting

_NAMED_MEDIATORS = 4
_FACTOR = re.compile(r"C\(([^(),]+)(,.*)?\)")
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?")
_DUMMY = re.compile(r"(.+)\[T\.(.+)\]")
_KINDS = {
    "total_direct": "total natural direct effect",
    "pure_indirect": "pure natural indirect effect",
    "controlled_direct": "controlled direct effect",
    "reference_interaction": "reference interaction",
    "mediated_interaction": "mediated interaction",
    "slope_covariance": "slope covariance",
}


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _short_step(start: Value, end: Value) -> str:
    """The range of an effect per unit, where the formula allows no step of a whole unit."""
    is_short = float(end) - float(start) < 0.5
    return f", from {setting(start, False)} to {setting(end, False)}" if is_short else ""


class Labels:
    """The words for a fit's variables and for a view's effects."""

    def __init__(self, view: View) -> None:
        self.view, self.reported = view, view.reported
        self.exposure = self(view.reported.variable or view.names.exposures[0])
        design = view.fit.checked.design
        self.words, outcome = view.family.words(design), view.names.outcomes[0]
        # A positive log hazard is more of the event, and so less of the time.
        if self.words.mean == "hazard":
            event, labels = design.auxiliary["event"].name, view.names.labels
            outcome = outcome if outcome in labels and event not in labels else event
        self.outcome = self.coded(outcome)

    def __call__(self, name: str) -> str:
        """A variable's label, or else its name. A factor loses its ``C()``."""
        labels, factor = self.view.names.labels, _FACTOR.fullmatch(name)
        if name not in labels and (dummy := _DUMMY.fullmatch(name)):
            return f"{self(dummy[1])} ({dummy[2]})"
        if name in labels or not (factor and self.view.fit.checked.design.spec.formula):
            return labels.get(name, name)
        return labels.get(factor[1], factor[1])

    def coded(self, name: str) -> str:
        """With the level that counts as 1, if it has two, since the signs depend on that."""
        zero, one = self.view.names.codings.get(name, ("0", "1"))
        return self(name) + (f" ({one} versus {zero})" if (zero, one) != ("0", "1") else "")

    def every(self, names: Iterable[str], limit: int = 30) -> str:
        return listed([self(name) for name in names], limit=limit)

    def term(self, term: str, times: str = " × ") -> str:
        return times.join(map(self, self.view.names.factors.get(term, (term,))))

    @property
    def mediators(self) -> str:
        names = self.view.names.mediators
        return self.every(names) if len(names) <= _NAMED_MEDIATORS else f"{len(names)} mediators"

    @property
    def outcome_role(self) -> str:
        """What a partial R² with the outcome refers to."""
        return self.words.predictor.format(self.outcome) if self.view.family.link else "outcome"

    @property
    def level(self) -> str:
        """Such as "within the clusters of person", or nothing."""
        if (level := self.view.fit.checked.design.level) is None:
            return ""
        is_unnamed = level.clusters.name == level.name
        return f"{level.name} " + (
            "clusters" if is_unnamed else f"the clusters of {self(level.clusters.name)}"
        )

    @property
    def variance(self) -> str:
        """What a partial R² is a share of."""
        level = self.view.fit.checked.design.level
        return f"remaining {level.name}-cluster variance" if level else "remaining variance"

    @property
    def model(self) -> str:
        """The outcome's kind of regression."""
        return "partially linear" if self.view.fit.checked.learning else self.words.model

    def no_benchmark(self, j: object) -> list[Message]:
        """Under a learner, how to ask for a benchmark, unless ``j`` does."""
        terms = self.view.benchmark_terms
        if j is not None or not terms or self.view.ranks_covariates:
            return []
        text = (
            f"No covariate is a benchmark by default, since each needs the learner to be fitted "
            f"again. Name one, as in {option('j', next(iter(terms)))}."
        )
        return [Message(text)]

    def with_level(self, title: str) -> str:
        return f"{title}, {self.level}" if self.level else title

    @property
    def ratio(self) -> str | None:
        """What exp(effect) is, if it is a ratio that has a name."""
        view = self.view
        if view.scale == "ratio":
            return f"{self.words.mean} ratio"
        is_link = view.scale == "link" and not (view.standardized or view.fit.why_not_natural)
        return self.words.ratio if is_link else None

    @property
    def difference(self) -> str | None:
        """Such as "risk difference", unless the effects are plainly in the outcome's units."""
        view = self.view
        is_risk = not (view.family.link or view.standardized) and self.words.mean == "risk"
        return f"{self.words.mean} difference" if is_risk or view.scale == "difference" else None

    def confounded(self, several: str = "") -> list[str]:
        """The roles that a confounder may act on. ``several`` follows each that is plural."""
        names = self.view.names
        roles = {"exposure": names.exposures, "mediator": names.mediators}
        roles[self.outcome_role] = names.outcomes
        return [
            f"the {plural(role, len(members))}{several if members[1:] else ''}"
            for role, members in list(roles.items())[self.view.randomized :]
            if members
        ]

    def variable(self, role: str) -> str:
        """The exposure, the mediator or the outcome by name, or several by their role."""
        names = self.view.names
        members = {"exposure": names.exposures, "mediator": names.mediators}.get(
            role, names.outcomes
        )
        if members[1:]:
            return f"the {role}s"
        if role != "outcome":
            return self.exposure if role == "exposure" else self(members[0])
        return f"the {self.outcome_role}" if self.view.family.link else self(members[0])

    def versus(self, arm: str | None = None) -> str:
        """What is compared: one arm, or every arm, against the control."""
        treated = [arm] if arm else [setting(each) for each in self.reported.treated]
        each = ", each" if len(treated) > 1 else ""
        return f"{listed(treated, limit=6)}{each} versus {setting(self.reported.control or 0)}"

    def arm(self, arm: str | None) -> str:
        """One arm against the control. Numbers alone would not say what they are values of."""
        levels = (self.reported.control, arm or "")
        is_number = any(_NUMBER.fullmatch(str(each)) for each in levels)
        return f"{self.exposure} {self.versus(arm)}" if is_number else self.versus(arm)

    def contrast(self, arm: str | None = None) -> str:
        """The exposure with what is compared, such as "arm (drug versus placebo)"."""
        reported = self.reported
        if not reported.per_unit:
            return f"{self.exposure} ({self.versus(arm)})"
        if (
            not reported.in_deviations
        ):  # It has two values, and effects are divided by their distance.
            return f"{self.exposure} ({self.versus(arm)}, per unit)"
        unit = "one-SD" if reported.standardized else "one-unit"
        start = f" (from {setting(reported.control or 0, False)})" if reported.is_curved else ""
        if over := _short_step(reported.control or 0, reported.treated[0]):
            return f"{self.exposure} (per {unit.removeprefix('one-')}{over})"
        return f"a {unit} increase in {self.exposure}{start}"

    def unit(self, kind: str | None = None) -> str:
        """What effects of a kind are measured in, where that is not the response's own unit."""
        scale = None if kind in ("a", "d") else self.words.scale
        if self.reported.standardized:
            level = self.view.fit.checked.design.level
            of = level and {"within": " over all rows", "between": " of latent means"}[level.name]
            return "standard deviations" + (" of the latent outcome" if scale else of or "")
        if self.view.scale in ("difference", "ratio") and kind not in ("a", "b", "d"):
            scale = self.difference or f"log {self.ratio}"
        return f"on the {scale} scale" if scale else ""

    def in_units(self, kind: str | None = None) -> str:
        """`unit`, to follow "effects are"."""
        if self.difference and not self.view.family.link:
            return f"{self.difference}s"
        return f"in {self.unit(kind)}" if self.reported.standardized else self.unit(kind)

    def not_products(self) -> str:
        """The note for effects through the mediators that are no products of their slopes."""
        view = self.view
        if view.has_random_slopes:
            return "The slopes are means, and an indirect effect is a × b plus their covariance."
        if not (view.is_natural and (view.interacts or view.discrete or view.scale != "link")):
            return ""
        parts = " They need not add up exactly." if view.mediator_columns[1:] else ""
        return f"Indirect effects are natural ones, not a × b.{parts}"

    def setting(self, each: Setting) -> str:
        if each.value is None:
            return f"{self(each.name)} averaged over its levels"
        if each.is_mean:
            return f"{self(each.name)} at its mean ({setting(each.value, False)})"
        return f"{self(each.name)} at {setting(each.value)}"

    def settings(self, settings: Sequence[Setting], limit: int = 3) -> str:
        """Many that are at their means are only counted."""
        stated = [each for each in settings if not each.is_mean]
        if len(settings) <= limit or len(settings) - len(stated) < 2:
            return listed([self.setting(each) for each in settings])
        noun = "other moderators" if stated else "moderators"
        rest = f"{len(settings) - len(stated)} {noun} at their averages"
        return listed([*map(self.setting, stated), rest])

    def at(self, settings: Sequence[Setting]) -> str:
        """Such as "w = 2, z = high"."""
        return ", ".join(f"{self(s.name)} = {setting(s.value or 0, False)}" for s in settings)

    def change(self, change: Change) -> str:
        if change.per_unit:
            return f"per unit of {self(change.name)}{_short_step(change.start, change.end)}"
        return f"as {self(change.name)} goes from {setting(change.start)} to {setting(change.end)}"

    def changes(self, changes: Sequence[Change] | None = None) -> str:
        """By default, the view's own."""
        return " and ".join(map(self.change, self.reported.changes if changes is None else changes))

    def route(self, effect: Selected, then: str = " then ") -> str:
        """The mediators that an effect passes through."""
        steps = then.join(map(self, effect.mediators))
        alone = effect.kind == "path" and len(effect.mediators) == 1
        return f"{steps} alone" if alone and self.view.links else steps

    def effect(self, effect: Selected) -> str:
        """An effect's name in a sentence, without its arm."""
        kind, ends = effect.kind, [self(name) for name in effect.mediators]
        if not self.view.names.mediators:
            return f"coefficient of {self.row(effect, ' on ')}"
        if kind is None:
            return self.row(effect)
        if kind in ("a", "b", "d"):
            cause, response = {"a": [self.exposure, *ends], "b": [*ends, self.outcome]}.get(
                kind, ends
            )
            return f"effect of {cause} on {response}"
        if ends:
            return f"indirect effect through {self.route(effect)}"
        natural = "natural " if self.view.interacts and kind != "total" else ""
        return _KINDS.get(kind, f"{natural}{kind} effect")

    def row(self, effect: Selected, on: str = " → ") -> str:
        """An effect's name in a table or a legend, without its arm."""
        if not self.view.names.mediators:
            outcome, _, exposure = effect.label.rpartition(" ~ ")
            return f"{self(exposure)}{on}{self(outcome)}" if outcome else self(exposure)
        if effect.kind is None:
            return effect.label.removeprefix(f"{effect.arm}: ")
        if effect.kind in ("indirect", "path") and effect.mediators:
            return f"Through {self.route(effect, ' → ')}"
        return capital(self.effect(effect).removesuffix("" if effect.mediators else " effect"))

    def short_row(self, effect: Selected) -> str:
        """`row` without the word "natural", for a table whose notes have it."""
        is_main = effect.kind in ("direct", "indirect")
        return capital(self.row(effect).removeprefix("Natural ")) if is_main else self.row(effect)

    def interval(self, alpha: float, kind: str | None = None) -> str:
        """Such as "95% Wald CI"."""
        fit = self.view.fit
        name = "Monte Carlo" if fit.n_boot is None else "percentile"
        return f"{level(alpha)} {'Wald' if (kind or fit.interval) == 'wald' else name} CI"

    def other_interval(self, alpha: float) -> str:
        return self.interval(alpha, "percentile" if self.view.fit.interval == "wald" else "wald")
