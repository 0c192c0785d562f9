"""What was fitted, to which rows, how its errors were found, and what its effects compare."""

from __future__ import annotations

from dataclasses import dataclass, field

from bksens.errors import Message

Value = str | float


@dataclass(frozen=True)
class LevelCount:
    """A variable that divides the rows into clusters, strata or absorbed levels."""

    name: str
    size: int


@dataclass(frozen=True)
class Variables:
    """``codings`` has the levels that count as 0 and 1. One regression has no mediators.

    ``passed_over`` are the covariates that were no candidates for the strongest.
    """

    exposures: tuple[str, ...]
    mediators: tuple[str, ...]
    outcomes: tuple[str, ...]
    covariates: tuple[str, ...]
    dropped: tuple[str, ...]
    absorbed: tuple[LevelCount, ...]
    codings: dict[str, tuple[str, str]]
    formula: str | None
    labels: dict[str, str] = field(default_factory=dict)
    passed_over: tuple[str, ...] = ()


@dataclass(frozen=True)
class Structure:
    """How the model differs from linear regressions on parallel mediators.

    Attributes
    ----------
    interacts
        Whether the outcome's regression has a product of the exposure and a mediator.
    regressions
        Each regression's terms, without the covariates that all of them share. A term is a tuple
        of its factors. It is empty for parallel mediators with no products.
    added
        The terms that completing the model adds to each regression.
    prevalence
        With a link, the share of the outcomes that are 1.
    """

    interacts: bool = False
    is_chain: bool = False
    regressions: dict[str, list[tuple[str, ...]]] = field(default_factory=dict)
    added: dict[str, list[tuple[str, ...]]] = field(default_factory=dict)
    link: str | None = None
    prevalence: float | None = None
    reliability: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Setting:
    """A moderator's or a mediator's value. An averaged factor has none: it is at its shares."""

    name: str
    value: Value | None
    is_mean: bool = False
    is_quantile: bool = False


@dataclass(frozen=True)
class Change:
    """A moderator's move from one value to another."""

    name: str
    start: Value
    end: Value
    per_unit: bool = False


@dataclass(frozen=True)
class Focus:
    """What a view's effects compare.

    Attributes
    ----------
    treated, control
        The arms, or the exposure's values. ``per_unit`` effects are divided by their distance.
    is_curved
        Whether the effect of one unit depends on where it starts.
    at, held
        The moderators' values, and the mediators' for the controlled direct effect.
    changes
        The effects are differences over these.
    in_deviations
        Whether standardized effects are also per standard deviation of the exposure.
    variable
        What stated values are values of: ``p``, where the exposure is ``np.log(p)``.
    """

    treated: tuple[Value, ...] = ()
    control: Value | None = None
    per_unit: bool = True
    is_curved: bool = False
    at: tuple[Setting, ...] = ()
    held: tuple[Setting, ...] = ()
    changes: tuple[Change, ...] = ()
    standardized: bool = False
    in_deviations: bool = False
    variable: str | None = None


@dataclass(frozen=True)
class Sample:
    """``left_out`` counts rows by reason, and is None for a covariance matrix."""

    nobs: int
    left_out: dict[str, int] | None = None
    weights: str | None = None
    n_imputations: int | None = None


@dataclass(frozen=True)
class Inference:
    """``n_draws`` is None for the delta method, and ``df`` for the normal distribution.

    ``dropped`` counts the draws left out, by reason. ``n_empty`` counts the strata's clusters, or
    else their rows, that have no part in the estimates but do in the variance.
    """

    cov_type: str
    n_draws: int | None
    dropped: dict[str, int]
    seed: int | None
    groups: LevelCount | None
    strata: LevelCount | None
    df: float | None
    interval: str = "wald"
    other_groups: LevelCount | None = None
    n_buckets: int | None = None
    n_empty: int = 0


@dataclass(frozen=True)
class Description:
    """``warnings`` are about the data, and ``cautions`` about the inference."""

    variables: Variables
    randomized: bool
    sample: Sample
    inference: Inference
    warnings: tuple[Message, ...]
    cautions: tuple[Message, ...]
    structure: Structure = field(default_factory=Structure)
    focus: Focus = field(default_factory=Focus)
