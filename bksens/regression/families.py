"""The distribution of the outcome: its check, its likelihood, and the words for its scale.

Least squares serves a Gaussian outcome. Any other family gives its likelihood and the standard
deviation σ of a latent error, and its regression then counts as a linear one for a latent outcome.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bksens.arguments import one_of
from bksens.design.matrix import Design, factors_of
from bksens.design.syntax import plain_term
from bksens.effects.population import expit
from bksens.effects.system import Regression
from bksens.errors import BksensError, named, option, quoted
from bksens.linalg import Array, Flags
from bksens.regression.basis import Basis
from bksens.regression.latent import LatentOutcome, Separated, span_of
from bksens.regression.likelihood import Derivatives, Likelihood, QuasiPoisson, RowLikelihood
from bksens.regression.survival import CoxLikelihood, WeibullLikelihood

# With fewer, limits begin to miss more than 5% of the time in the coverage study.
FEW_EVENTS_PER_COLUMN = 8
# Past this share of events, an odds or hazard ratio is no longer near the risk ratio.
COMMON = 0.15
# Past this share, a limit under Cox's model comes to miss 5% of the time in the coverage study.
_MANY_EVENTS = 0.45
# A latent error this small is rounding error, and exp() of a larger range of offsets overflows.
_NO_SPREAD, _WIDEST_OFFSETS = 1e-7, 100.0


@dataclass(frozen=True)
class Words:
    """How to speak of a family's effects.

    Attributes
    ----------
    model, scale
        As in "by Cox regression" and "on the log-hazard scale".
    predictor
        What the linear predictor is, with a place for the outcome: "log hazard of {}".
    ratio, mean
        What exp(effect) is, and the outcome's mean, as in "risk difference".
    """

    model: str = "linear"
    scale: str | None = None
    predictor: str = "{}"
    ratio: str | None = None
    mean: str = "mean"


class Family:
    """A Gaussian outcome, and what every family offers."""

    # The value of the argument ``link``, and which of event, entry and offset it takes.
    link: ClassVar[str | None] = None
    takes: ClassVar[tuple[str, ...]] = ()
    # Whether the effects on the linear predictor's mean are the natural effects in every model.
    is_linear: ClassVar[bool] = True
    # Whether `mean` is the outcome's own, so that effects can be its differences and ratios.
    has_mean: ClassVar[bool] = True
    # The scale, if any, that is the same as the link's.
    own_scale: ClassVar[str | None] = "difference"

    def words(self, design: Design) -> Words:
        return Words(mean="risk" if is_binary(design) else "mean")

    def check(self, design: Design) -> None:
        """Refuse an outcome that the family cannot have."""

    def events(self, design: Design) -> Array | None:
        """Each row's number of events, if the outcome has any."""
        return None

    def fit(
        self, design: Design, basis: Basis, regression: Regression, is_completed: bool
    ) -> LatentOutcome | None:
        """The outcome's regression, or None if the basis is that already.

        ``is_completed`` says that it has terms which the user did not write.
        """
        return None

    def mean(self, predictor: Array) -> Array:
        """The outcome's mean at a value of the linear predictor."""
        return predictor

    def predictor(self, mean: Array) -> Array:
        """The inverse of `mean`."""
        return mean

    def log_risk_ratio(self, coefficient: Array, share: float) -> Array | None:
        """An approximation, where a ``share`` of the rows has an event. None if there is none."""
        return None

    def caution(self, design: Design, n_coefficients: int) -> str | None:
        """Why the sample is too small for this family's intervals, if it is."""
        return None

    def caution_on_limits(self, share: float) -> str | None:
        """Why limits under confounding miss too often with this share of events, if they do."""
        return None


class LinkFamily(Family, ABC):
    """A family that is fitted by maximum likelihood."""

    is_linear = False
    own_scale: ClassVar[str | None] = None

    @abstractmethod
    def likelihood(self, design: Design, regressors: Array, weights: Array) -> Likelihood: ...

    @abstractmethod
    def statsmodels_fit(self, design: Design, endog: Any, exog: Any) -> Any:
        """The same regression, for `outcome_results`. ``exog`` starts with the constant."""

    def fit(
        self, design: Design, basis: Basis, regression: Regression, is_completed: bool
    ) -> LatentOutcome:
        labels = (*design.names.columns, *design.names.targets)
        subject = f"The {self.words(design).model} regression of {labels[-1]!r}"
        try:
            outcome = LatentOutcome.fit(
                basis, partial(self.likelihood, design), span_of(basis, regression)
            )
        except Separated as separated:
            where = " once it has every term of the mediators' regressions, which confounding needs"
            raise BksensError(
                f"{subject} has no finite estimates{where if is_completed else ''}: "
                + self.separation(design, [labels[j] for j in separated.columns])
            ) from None
        if outcome.spread < _NO_SPREAD:
            raise BksensError(
                f"{subject} fits it exactly, so no confounder is left to act on it. Remove the "
                f"variable that it is computed from."
            )
        return outcome

    def separation(self, design: Design, columns: list[str]) -> str:
        """The cause and the remedy, where the likelihood rises without end along these columns."""
        occurs = self._occurs(design)
        # Separation in a reference level shows in the dummies of all the others, so ask the rows.
        for factor, levels in factors_of(design):
            shares = np.bincount(factor.codes, occurs) / np.bincount(factor.codes)
            if pure := [levels[code] for code in np.flatnonzero(self._is_separated(shares))]:
                fault = "it never varies" if self.has_mean else "no event occurs"
                return (
                    f"{fault} where {factor.name!r} is {quoted(pure)} (separation). Merge "
                    f"{'each of those levels' if pure[1:] else 'that level'} with another, or "
                    f"leave out {'their' if pure[1:] else 'its'} rows."
                )
        return (
            f"{quoted(columns)} can tell some or all of its values exactly (separation). If the "
            f"outcome never varies, or no event occurs, in some cell of a product, merge that cell "
            f"with another; otherwise take the term out."
        )

    def _is_separated(self, shares: Array) -> Flags:
        """Whether a level with this share of events has an infinite coefficient."""
        return np.asarray(shares == 0)

    def _occurs(self, design: Design) -> Flags:
        """The rows with an event, or else with an outcome above 0."""
        events = self.events(design)
        return np.asarray((design.matrix[:, -1] if events is None else events) > 0)

    def _informative_rows(self, design: Design) -> tuple[int, str]:
        """How many rows limit the coefficients that can be fitted, and what sets them apart."""
        name = (design.auxiliary.get("event") or design.spec.outcomes[0]).name
        return int(self._occurs(design).sum()), f"{name!r} is above 0"

    def caution(self, design: Design, n_coefficients: int) -> str | None:
        count, subject = self._informative_rows(design)
        if count >= FEW_EVENTS_PER_COLUMN * n_coefficients:
            return None
        return (
            f"{subject} in only {count} rows, for {n_coefficients} coefficients. With fewer than "
            f"{FEW_EVENTS_PER_COLUMN} for each, {self.words(design).model} estimates lean away "
            f"from 0, and so do their limits. Take terms out if you can. The intervals that miss "
            f"least are those of {option('cov_type', 'bootstrap')} with "
            f"{option('interval', 'wald')}."
        )


class Binary(LinkFamily):
    """An outcome of 0 or 1."""

    # The standard deviation of the latent error.
    spread: ClassVar[float]

    @abstractmethod
    def log_likelihood(self, predictor: Array, outcome: Array) -> Derivatives:
        """Each row's log-likelihood, its score, and minus its second derivative."""

    def likelihood(self, design: Design, regressors: Array, weights: Array) -> Likelihood:
        return self.likelihood_of(design.matrix[:, -1], regressors, weights)

    def events(self, design: Design) -> Array:
        return design.matrix[:, -1]

    def likelihood_of(self, outcome: Array, regressors: Array, weights: Array) -> Likelihood:
        return RowLikelihood(regressors, weights, self.log_likelihood, outcome, self.spread)

    def check(self, design: Design) -> None:
        if not is_binary(design):
            raise BksensError(
                f"{option('link', self.link)} is for a binary outcome, but "
                f"{design.names.outcomes[0]!r} has other values than 0 and 1. Recode it to those, "
                f"or leave out {option('link')}."
            )

    def separation(self, design: Design, columns: list[str]) -> str:
        return (
            f"{super().separation(design, columns)} Without {named('link')}, the model is a linear "
            f"probability model, which has no such limit."
        )

    def _is_separated(self, shares: Array) -> Flags:
        return np.asarray(shares % 1 == 0)

    def _informative_rows(self, design: Design) -> tuple[int, str]:
        ones, name = int(self._occurs(design).sum()), design.names.outcomes[0]
        return min(ones, len(design.matrix) - ones), f"The rarer value of {name!r} occurs"

    def statsmodels_fit(self, design: Design, endog: Any, exog: Any) -> Any:
        """Logit or Probit. These take no weights, so a weighted regression is a GLM."""
        from statsmodels.discrete import discrete_model
        from statsmodels.genmod import families, generalized_linear_model

        name = str(self.link).title()
        if design.weights is None:
            model = getattr(discrete_model, name)(endog, exog, check_rank=False)
        else:
            family, weights = families.Binomial(getattr(families.links, name)()), design.weights
            model = generalized_linear_model.GLM(endog, exog, family, var_weights=weights.copy())
        return model.fit(method="newton", maxiter=100, disp=False)


class Logit(Binary):
    link, spread = "logit", math.pi / math.sqrt(3)

    def words(self, design: Design) -> Words:
        return Words("logit", "log-odds", "log odds of {}", "odds ratio", "risk")

    def mean(self, predictor: Array) -> Array:
        return expit(predictor)

    def predictor(self, mean: Array) -> Array:
        return np.log(mean / (1 - mean))

    def log_risk_ratio(self, coefficient: Array, share: float) -> Array:
        """VanderWeele's square root of the odds ratio, for a common outcome."""
        return coefficient / 2 if share > COMMON else coefficient

    def log_likelihood(self, predictor: Array, outcome: Array) -> Derivatives:
        signs = 2 * outcome - 1
        margins = signs * predictor
        # Further out the odds would overflow, and the log-likelihood is a straight line.
        bounded = np.maximum(margins, -80.0)
        odds_against = np.exp(-bounded)
        probability = 1 / (1 + odds_against)
        slope = odds_against * probability
        return np.log(probability) + (margins - bounded), signs * slope, slope * probability


class Probit(Binary):
    link, spread = "probit", 1.0

    def words(self, design: Design) -> Words:
        return Words("probit", "probit", "probit of {}", None, "risk")

    def mean(self, predictor: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(predictor)

    def predictor(self, mean: Array) -> Array:
        from scipy.special import ndtri

        return ndtri(mean)

    def log_likelihood(self, predictor: Array, outcome: Array) -> Derivatives:
        from scipy.special import erfcx

        signs = 2 * outcome - 1
        # Further out the ratio would overflow, and the probability is 1 to rounding error.
        bounded = np.minimum(signs * predictor, 9.0)
        ratio = erfcx(-bounded / math.sqrt(2)) / 2
        slope = 1 / (math.sqrt(2 * math.pi) * ratio)
        curvature = np.clip(slope * (slope + bounded), 0.0, 1.0)
        return np.log(ratio) - bounded**2 / 2, signs * slope, curvature


class Log(LinkFamily):
    """Any outcome from 0 up whose mean is log-linear: a count, a cost, or 0 and 1."""

    link, takes, own_scale = "log", ("offset",), "ratio"

    def words(self, design: Design) -> Words:
        mean = "rate" if "offset" in design.auxiliary else super().words(design).mean
        return Words("quasi-Poisson", f"log-{mean}", f"log {mean} of {{}}", f"{mean} ratio", mean)

    def check(self, design: Design) -> None:
        _refuse_rows(
            f"The outcome {design.names.outcomes[0]!r} is negative",
            design.matrix[:, -1] < 0,
            f"Under {option('link', 'log')} it must be 0 or more. If those are codes for missing "
            f"values, make them missing; otherwise leave out {option('link')}.",
        )
        offset = design.auxiliary.get("offset")
        if offset is not None and np.ptp(offset.values) > _WIDEST_OFFSETS:
            logged = option("offset", f"np.log({plain_term(offset.name).code})")
            raise BksensError(
                f"The offset {offset.name!r} runs from {offset.values.min():g} to "
                f"{offset.values.max():g}, too far for a logarithm. For a time at risk or a "
                f"population, pass {logged}."
            )

    def events(self, design: Design) -> Array | None:
        outcome = design.matrix[:, -1]
        is_count = "offset" in design.auxiliary and not (outcome % 1).any()
        return outcome if is_count or is_binary(design) else None

    def likelihood(self, design: Design, regressors: Array, weights: Array) -> Likelihood:
        offset = auxiliary(design, "offset")
        offset = np.zeros(len(weights)) if offset is None else offset
        return QuasiPoisson(regressors, weights, design.matrix[:, -1], offset)

    def mean(self, predictor: Array) -> Array:
        return np.exp(predictor)

    def predictor(self, mean: Array) -> Array:
        return np.log(mean)

    def log_risk_ratio(self, coefficient: Array, share: float) -> Array:
        return coefficient

    def statsmodels_fit(self, design: Design, endog: Any, exog: Any) -> Any:
        from statsmodels.genmod import families, generalized_linear_model

        weights = None if design.weights is None else design.weights.copy()
        model = generalized_linear_model.GLM(
            endog, exog, families.Poisson(), auxiliary(design, "offset"), var_weights=weights
        )
        return model.fit(scale="X2", tol=1e-11, tol_criterion="params")


class Survival(LinkFamily):
    """A time, which ends in an event or in censoring."""

    takes: ClassVar[tuple[str, ...]] = ("event",)
    has_mean = False

    def events(self, design: Design) -> Array:
        return np.asarray(design.auxiliary["event"].values, float)

    def check(self, design: Design) -> None:
        name, times, asked = (
            design.names.outcomes[0],
            design.matrix[:, -1],
            option("link", self.link),
        )
        if "event" not in design.auxiliary:
            raise BksensError(
                f"{asked} needs {option('event')}, the column that is 1 where {name!r} ends in "
                f"the event and 0 where it is censored. If none is censored, give a column of 1s."
            )
        if is_binary(design):
            raise BksensError(
                f"{asked} takes a time as the outcome, and {name!r} is binary. Make the time the "
                f"outcome, and pass the indicator as {option('event')}."
            )
        _refuse_rows(f"The time {name!r} is negative", times < 0, _CHECK_TIMES)
        event = design.auxiliary["event"]
        example = option("event", f"{plain_term(event.name).code} == {event.values.max():g}")
        _refuse_rows(
            f"The event {event.name!r} is neither 0 nor 1",
            ~np.isin(event.values, (0, 1)),
            f"Say which value is the event, as in {example}: the others then count as censored.",
        )
        if not event.values.any():
            raise BksensError(
                f"There are no events: {event.name!r} is 0 in every row used. It must be 1 for an "
                f"event, so check its coding, and which rows were left out."
            )


class Cox(Survival):
    link, takes = "cox", ("event", "entry")

    def words(self, design: Design) -> Words:
        return Words("Cox", "log-hazard", "log hazard of {}", "hazard ratio", "hazard")

    def check(self, design: Design) -> None:
        super().check(design)
        if (entry := design.auxiliary.get("entry")) is not None:
            _refuse_rows(f"The entry {entry.name!r} is negative", entry.values < 0, _CHECK_TIMES)
            _refuse_rows(
                f"The entry {entry.name!r} is not before the time {design.names.outcomes[0]!r}",
                entry.values >= design.matrix[:, -1],
                f"Both must be on one clock, such as age. Leave out rows that are never at risk "
                f"with {option('subset')}.",
            )

    def likelihood(self, design: Design, regressors: Array, weights: Array) -> Likelihood:
        times, entry = design.matrix[:, -1], auxiliary(design, "entry")
        return CoxLikelihood(regressors, weights, times, self.events(design), entry)

    def mean(self, predictor: Array) -> Array:
        """The risk by the time at which the baseline's cumulative hazard is 1."""
        return -np.expm1(-np.exp(np.minimum(predictor, 700.0)))

    def predictor(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def caution_on_limits(self, share: float) -> str | None:
        if share <= _MANY_EVENTS:
            return None
        return (
            f"With an event in {share:.0%} of the rows, a confounder also shrinks hazard ratios "
            f"towards 1, which the bounds leave out. So the limit further from the null misses "
            f"more often than it should. The nearer limit and the robustness values hold. "
            f"{option('link', 'weibull')} has less of this fault."
        )

    def log_risk_ratio(self, coefficient: Array, share: float) -> Array:
        """VanderWeele's conversion, for a common outcome."""
        if share <= COMMON:
            return coefficient
        treated, control = (1 - 0.5 ** np.exp(sign * coefficient / 2) for sign in (1, -1))
        return np.asarray(np.log(treated / control))

    def statsmodels_fit(self, design: Design, endog: Any, exog: Any) -> Any:
        from statsmodels.duration.hazard_regression import PHReg

        if design.weights is not None:
            raise _no_results("its Cox model takes no weights")
        entry = auxiliary(design, "entry")
        # statsmodels has a row at risk at the very time of its entry.
        entry = None if entry is None else np.nextafter(entry, np.inf)
        return PHReg(endog, exog.iloc[:, 1:], self.events(design), entry, ties="efron").fit()


class Weibull(Survival):
    """An accelerated failure time. Its effects are on the mean of the time's logarithm."""

    link, is_linear = "weibull", True

    def words(self, design: Design) -> Words:
        return Words("Weibull", "log-time", "log of {}", "time ratio", "time")

    def check(self, design: Design) -> None:
        super().check(design)
        _refuse_rows(
            f"The time {design.names.outcomes[0]!r} is 0",
            design.matrix[:, -1] == 0,
            f"A Weibull model takes its logarithm. Give those rows half the least time that could "
            f"be recorded, or use {option('link', 'cox')}.",
        )

    def likelihood(self, design: Design, regressors: Array, weights: Array) -> Likelihood:
        return WeibullLikelihood(regressors, weights, design.matrix[:, -1], self.events(design))

    def statsmodels_fit(self, design: Design, endog: Any, exog: Any) -> Any:
        raise _no_results("it has no Weibull model")


_CHECK_TIMES = "Check how it was computed, and make any codes for missing values missing."
GAUSSIAN, LOGIT = Family(), Logit()
FAMILIES: dict[str, Family] = {
    str(family.link): family for family in (LOGIT, Probit(), Log(), Cox(), Weibull())
}


def family_of(link: Any) -> Family:
    return GAUSSIAN if link is None else FAMILIES[one_of("link", link, list(FAMILIES))]


def check_outcome(design: Design) -> None:
    """Refuse an argument that the family would ignore, or an outcome that it cannot have."""
    family = family_of(design.spec.link)
    for argument in design.auxiliary:
        if argument not in family.takes:
            links = (option("link", link) for link, f in FAMILIES.items() if argument in f.takes)
            model = option("link", family.link) if family.link else "a linear model"
            raise BksensError(
                f"{named(argument)} is for {' or '.join(links)}, and {model} would ignore it. "
                f"Change the link, or leave {named(argument)} out."
            )
    family.check(design)


def is_binary(design: Design) -> bool:
    return all(name in design.names.codings for name in design.names.outcomes)


def auxiliary(design: Design, argument: str) -> Array | None:
    column = design.auxiliary.get(argument)
    return None if column is None else np.array(column.values, float)


def _refuse_rows(fault: str, rows: Flags, remedy: str) -> None:
    if count := int(rows.sum()):
        raise BksensError(f"{fault} in {count:,} row{'s' if count > 1 else ''}. {remedy}")


def _no_results(reason: str) -> BksensError:
    return BksensError(
        f"outcome_results is a regression from statsmodels, and {reason}. For the outcome's "
        f"coefficients and their errors, fit LinearOVB with the terms as {named('exposure')}."
    )
