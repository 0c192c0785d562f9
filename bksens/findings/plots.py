"""The data behind each plot."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from bksens.findings.description import Change, Description
from bksens.findings.summary import Estimate, NamedEffect

Array = NDArray[Any]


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
class Curves(Plot):
    """``values`` is (effects, 2, strengths): the worst estimate, and the limit that faces 0.

    ``crossings`` is (effects, 2): the strengths at which those reach 0, or inf for never.
    """

    strengths: Array
    values: Array
    crossings: Array


@dataclass(frozen=True, kw_only=True)
class Robustness(Curves):
    """The strengths are bounds on partial R²."""


@dataclass(frozen=True, kw_only=True)
class Breakdown(Curves):
    """The strengths are multiples of a covariate's."""

    covariate: str
    strength: str


@dataclass(frozen=True, kw_only=True)
class Benchmarks(Plot):
    """``table`` has a row for each effect and covariate, and omits ``n_weaker`` covariates."""

    table: pd.DataFrame
    k: float
    strength: str
    n_weaker: int


@dataclass(frozen=True, kw_only=True)
class Surface(Plot):
    """One effect's worst case over the bounds on the mediators (x) and on the outcome (y).

    ``estimate``, ``limit`` (the one that faces 0) and ``t`` are (y, x). Unless it is held, the
    bound on the exposure equals x. ``fails_as_written`` is for a model that leaves terms out,
    whose own interval does not exclude 0 on the completed estimate's side.
    """

    x: Array
    y: Array
    estimate: Array
    limit: Array
    t: Array | None
    critical: float
    fails_as_written: bool


@dataclass(frozen=True, kw_only=True)
class Conditional(Plot):
    """Effects along a moderator.

    Attributes
    ----------
    values
        Its levels if ``is_discrete``, and else a fine grid.
    tables
        For each effect, a row for each value: ``estimate``, ``ci_lower``, ``ci_upper``, and with a
        worst case ``observed``, ``worst_estimate``, ``worst_lower`` and ``worst_upper``.
    ranges
        For each effect, where its interval excludes 0, and then where its worst case does.
    covariate
        The benchmark, with its multiple ``k``. Without one the worst case is within ``held``.
    """

    moderator: str
    values: tuple[Any, ...]
    is_discrete: bool
    quantiles: tuple[float, ...]
    tables: list[pd.DataFrame]
    ranges: list[list[list[tuple[float, float]]]]
    covariate: str | None
    k: float
    strength: str


@dataclass(frozen=True)
class Coefficient:
    """A path's slope, or with ``change`` how a moderator changes it. ``arm`` is None if shared."""

    estimate: Estimate
    arm: str | None = None
    change: Change | None = None


@dataclass(frozen=True)
class Arrow:
    """A path. The exposure is variable 0, the mediators follow, and the outcome is last."""

    start: int
    end: int
    coefficients: list[Coefficient]
    moderators: list[str]


@dataclass(frozen=True, kw_only=True)
class Diagram(Plot):
    """``mediators`` has a factor's dummies one by one, and ``products`` each path's effects."""

    mediators: list[str]
    arrows: list[Arrow]
    products: dict[tuple[int, ...], list[Coefficient]]
    assumes_parallel: bool
