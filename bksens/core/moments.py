"""The one value that passes from inference to the analyses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bksens.core.linalg import Array, norm


@dataclass(frozen=True)
class Moments:
    """The covariance of (exposure, mediators, outcome) given the covariates, with replicates.

    Attributes
    ----------
    factors
        (1 + R, k, k) lower Cholesky factors: the sample's, then one for each replicate. Factors
        keep the digits that the covariance of nearly collinear variables would lose.
    scale
        A statistic's variance is this times its replicates' sum of squares about their mean.
    """

    factors: Array
    scale: float


def standardise(values: Array, scale: float) -> Array:
    """Turn (..., 1 + R) values into the estimate, then R terms whose length is its error."""
    result = values - values[..., 1:].mean(axis=-1, keepdims=True)
    result *= np.sqrt(scale)
    result[..., 0] = values[..., 0]
    return result


def without_rounding(values: Array) -> Array:
    """Set to 0, in place, each standardised estimate that is rounding error beside its error.

    A robustness value can be a ratio of two such estimates, and would then be arbitrary.
    """
    values[..., 0] *= np.abs(values[..., 0]) > 1e-10 * norm(values[..., 1:])
    values[..., 0] += 0.0  # No -0.0.
    return values


def percentile(values: Array, share: float, scale: float) -> Array:
    """A percentile of the replicates in (..., 1 + R) values, some of which may be infinite.

    The replicates must be of full size. Where ``scale`` inflates their variance, the percentile
    moves away from the sample's value to match.
    """
    ordered = np.sort(values[..., 1:], axis=-1)
    last = ordered.shape[-1] - 1
    position = share * last
    below, above = ordered[..., int(np.floor(position))], ordered[..., int(np.ceil(position))]
    sample = values[..., 0]
    with np.errstate(invalid="ignore"):
        between = below + (position % 1) * (above - below)
        stretched = sample + np.sqrt(scale * last) * (between - sample)
    infinite = np.where(np.isinf(sample), sample, np.where(np.isinf(below), below, above))
    return np.where(np.isfinite(stretched), stretched, infinite)
