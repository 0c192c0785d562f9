"""The numbers behind a summary, a paragraph, a table or a report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from bksens.findings.description import Change, Description, Setting


@dataclass(frozen=True)
class NamedEffect:
    """``kind`` is the name before any brackets, or None for the user's own combination."""

    label: str
    kind: str | None
    mediators: tuple[str, ...]
    assumes_parallel: bool
    arm: str | None = None


@dataclass(frozen=True)
class Estimate:
    value: float
    std_err: float
    lower: float
    upper: float

    @property
    def covers_zero(self) -> bool:
        return self.lower <= 0 <= self.upper

    @property
    def is_fixed(self) -> bool:
        """Whether the model leaves out the terms that it would come from."""
        return self.value == self.std_err == 0


@dataclass(frozen=True)
class RobustnessValues:
    interval: float
    estimate: float
    proven: bool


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

    effect: NamedEffect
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
    effects, leading
        The effects with robustness values, and those of them that the answer is about.
    parts, decomposition, conditional
        The indirect effect along each path, the total's four parts, and the effects at some values
        of each moderator.
    is_strongest
        Whether the benchmarks are the strongest covariates, or else the user's choice.
    unshown_moderators
        Those with no rows, since there would be too many.
    """

    description: Description
    alpha: float
    effects: Sequence[Result]
    leading: Sequence[Result]
    parts: Sequence[Result] = ()
    decomposition: Sequence[Result] = ()
    conditional: Sequence[Result] = ()
    is_strongest: bool = True
    unshown_moderators: Sequence[str] = ()
