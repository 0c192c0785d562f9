"""The distribution of the outcome: its check, its likelihood, and the words for its scale.

Least squares serves a Gaussian outcome. Any other family gives its log-likelihood and the standard
deviation σ of a latent error, and its regression then counts as a linear one for a latent outcome.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from bksens.arguments import one_of
from bksens.design.matrix import Design, factors_of
from bksens.effects.system import Regression
from bksens.errors import BksensError, named, option, quoted
from bksens.linalg import Array
from bksens.regression.basis import Basis
from bksens.regression.latent import LatentOutcome, Separated

# With fewer, limits begin to miss more than 5% of the time in the coverage study.
FEW_EVENTS_PER_COLUMN = 8


class Family:
    """A Gaussian outcome, and what every family offers."""

    # The value of the argument ``link``, the name of the effects' scale, and that of exp(effect).
    link: ClassVar[str | None] = None
    scale: ClassVar[str | None] = None
    ratio: ClassVar[str | None] = None
    # Whether exp(effect) is that ratio only where the outcome is rare.
    ratio_needs_rarity: ClassVar[bool] = False

    def check(self, design: Design) -> None:
        """Refuse an outcome that the family cannot have."""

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

    def caution(self, design: Design, n_coefficients: int) -> str | None:
        """Why the sample is too small for this family's intervals, if it is."""
        return None


class LinkFamily(Family, ABC):
    """A family whose log-likelihood is a sum over the rows."""

    # The standard deviation of the latent error.
    spread: ClassVar[float]

    @abstractmethod
    def mean(self, predictor: Array) -> Array: ...

    @abstractmethod
    def log_likelihood(self, predictor: Array, outcome: Array) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, its score, and minus its second derivative."""

    @abstractmethod
    def statsmodels_model(self, endog: Any, exog: Any, weights: Array | None) -> Any:
        """The same regression, for `outcome_results`."""

    def fit(
        self, design: Design, basis: Basis, regression: Regression, is_completed: bool
    ) -> LatentOutcome:
        outcome = design.matrix[:, -1]
        try:
            return LatentOutcome.fit(basis, self.log_likelihood, self.spread, regression, outcome)
        except Separated as separated:
            labels, where = (*design.names.columns, *design.names.targets), ""
            if is_completed:
                where = (
                    " once it has every term of the mediators' regressions, which confounding needs"
                )
            raise BksensError(
                f"The {self.link} regression of {labels[-1]!r} has no finite estimates{where}: "
                + self.separation(design, [labels[j] for j in separated.columns])
            ) from None

    def separation(self, design: Design, columns: list[str]) -> str:
        """The cause and the remedy, where the likelihood rises without end along these columns."""
        return (
            f"{quoted(columns)} can tell some or all of its values exactly (separation). If the "
            f"outcome never varies in some cell of a product, merge that cell with another; "
            f"otherwise take the term out."
        )


class Binary(LinkFamily):
    """An outcome of 0 or 1."""

    def check(self, design: Design) -> None:
        if (outcome := design.names.outcomes[0]) not in design.names.codings:
            raise BksensError(
                f"{option('link', self.link)} is for a binary outcome, but {outcome!r} has other "
                f"values than 0 and 1. Recode it to those, or leave out {option('link')}."
            )

    def caution(self, design: Design, n_coefficients: int) -> str | None:
        ones = int(design.matrix[:, -1].sum())
        events = min(ones, len(design.matrix) - ones)
        if events >= FEW_EVENTS_PER_COLUMN * n_coefficients:
            return None
        return (
            f"The rarer value of {design.names.outcomes[0]!r} occurs in only {events} rows, for "
            f"{n_coefficients} coefficients. With fewer than {FEW_EVENTS_PER_COLUMN} for each, "
            f"{self.link} estimates lean away from 0, and so do their limits. Take terms out if "
            f"you can. The intervals that miss least are those of "
            f"{option('cov_type', 'bootstrap')} with {option('interval', 'wald')}."
        )

    def separation(self, design: Design, columns: list[str]) -> str:
        cause = super().separation(design, columns)
        # Separation in a reference level shows in the dummies of all the others, so ask the rows.
        for factor, levels in factors_of(design):
            shares = np.bincount(factor.codes, design.matrix[:, -1]) / np.bincount(factor.codes)
            if pure := [levels[code] for code in np.flatnonzero(shares % 1 == 0)]:
                cause = (
                    f"it never varies where {factor.name!r} is {quoted(pure)} (separation). Merge "
                    f"{'each of those levels' if pure[1:] else 'that level'} with another, or "
                    f"leave out {'their' if pure[1:] else 'its'} rows."
                )
                break
        return (
            f"{cause} Without {named('link')}, the model is a linear probability model, which has "
            f"no such limit."
        )

    def statsmodels_model(self, endog: Any, exog: Any, weights: Array | None) -> Any:
        """Logit or Probit. These take no weights, so a weighted regression is a GLM."""
        from statsmodels.discrete import discrete_model
        from statsmodels.genmod import families, generalized_linear_model

        name = str(self.link).title()
        if weights is None:
            return getattr(discrete_model, name)(endog, exog, check_rank=False)
        family = families.Binomial(getattr(families.links, name)())
        return generalized_linear_model.GLM(endog, exog, family, var_weights=weights.copy())


class Logit(Binary):
    link, scale, ratio = "logit", "log-odds", "odds ratio"
    ratio_needs_rarity, spread = True, math.pi / math.sqrt(3)

    def mean(self, predictor: Array) -> Array:
        return (1 + np.tanh(predictor / 2)) / 2

    def log_likelihood(self, predictor: Array, outcome: Array) -> tuple[Array, Array, Array]:
        signs = 2 * outcome - 1
        margins = signs * predictor
        # Further out the odds would overflow, and the log-likelihood is a straight line.
        bounded = np.maximum(margins, -80.0)
        odds_against = np.exp(-bounded)
        probability = 1 / (1 + odds_against)
        slope = odds_against * probability
        return np.log(probability) + (margins - bounded), signs * slope, slope * probability


class Probit(Binary):
    link, scale = "probit", "probit"
    spread = 1.0

    def mean(self, predictor: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(predictor)

    def log_likelihood(self, predictor: Array, outcome: Array) -> tuple[Array, Array, Array]:
        from scipy.special import erfcx

        signs = 2 * outcome - 1
        # Further out the ratio would overflow, and the probability is 1 to rounding error.
        bounded = np.minimum(signs * predictor, 9.0)
        ratio = erfcx(-bounded / math.sqrt(2)) / 2
        slope = 1 / (math.sqrt(2 * math.pi) * ratio)
        curvature = np.clip(slope * (slope + bounded), 0.0, 1.0)
        return np.log(ratio) - bounded**2 / 2, signs * slope, curvature


GAUSSIAN = Family()
FAMILIES: dict[str, Family] = {"logit": Logit(), "probit": Probit()}


def family_of(link: Any) -> Family:
    return GAUSSIAN if link is None else FAMILIES[one_of("link", link, list(FAMILIES))]
