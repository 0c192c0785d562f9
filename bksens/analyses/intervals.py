"""Percentile and BCa intervals from the bootstrap's draws."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bksens.analyses.fitting import Fit
from bksens.core.linalg import Array
from bksens.core.moments import percentile
from bksens.errors import BksensError
from bksens.inference.bootstrap import Bootstrap


def resampled(fit: Fit, statistic: Callable[[Array], Array], alpha: float, method: str) -> Array:
    """(effects, 2) limits for a map from (N, k, k) Cholesky factors to (effects, N) values."""
    from scipy.special import ndtr, ndtri

    draws = fit.replicates
    if not isinstance(draws, Bootstrap):
        raise BksensError(
            f"method={method!r} needs bootstrap draws, and this fit has cov_type={fit.cov_type!r}. "
            f"Use method='wald', or fit the rows with cov_type='bootstrap'."
        )
    values = statistic(draws.moments.factors)
    z = np.tile([-1.0, 1.0], (len(values), 1)) * fit.reference.critical(alpha)
    if method == "bca":
        below = (np.sign(values[:, :1] - values[:, 1:]).mean(axis=1, keepdims=True) + 1) / 2
        acceleration = draws.acceleration(statistic)[:, None]
        bias = ndtri(below)
        if not np.isfinite(bias).all() or (acceleration * (bias + z) >= 1).any():
            raise BksensError(
                "method='bca' has no answer here: the draws are too lopsided about the estimate. "
                "Use more draws, or method='percentile'."
            )
        z = bias + (bias + z) / (1 - acceleration * (bias + z))
    scale = draws.moments.scale
    pairs = zip(values, ndtr(z), strict=True)
    return np.array([[percentile(each, share, scale) for share in both] for each, both in pairs])
