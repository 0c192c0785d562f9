"""The robustness value of one path's estimate, in closed form.

A product is 0 as soon as one of its slopes is, and the largest bias of a single slope is known. One
confounder attains it, so it serves for any number.
"""

from __future__ import annotations

import math

import numpy as np

from bksens.bounds.roots import root
from bksens.effects.general import GeneralEffect
from bksens.linalg import Array


def share_left(slope: GeneralEffect, bounds: Array) -> float:
    """What confounders within the three bounds must leave of a slope, as a share of it."""
    rho_a, rho_m, rho_y = bounds.tolist()
    _, second, third, fourth = slope.gradient
    by_exposure = np.linalg.norm(third) * math.sqrt(rho_a / (1 - rho_a))
    if slope.is_in_chain:
        by_mediators = np.linalg.norm(fourth + fourth.T) / math.sqrt(2)
        bias = _in_chain(float(by_mediators), float(by_exposure), rho_m)
    else:
        by_outcome = np.linalg.norm(second) * math.sqrt(rho_y / (1 - rho_m))
        bias = float(by_exposure + by_outcome) * math.sqrt(rho_m)
    return 1 - bias / abs(slope.unconfounded)


def _in_chain(by_mediators: float, by_exposure: float, rho: float) -> float:
    """The largest bias in a mediator's regression on earlier ones.

    Let s be the confounders' partial R² with that mediator, given the earlier ones. They can then
    move its whitened slopes on those by √(s(ρ − s)/(1 − ρ)), and that on the exposure by a further
    |α|√(s(1 − s)/(1 − ρ)). The sum is concave in s, with its peak between those of its terms.
    """

    def rise(s: float) -> float:
        return by_mediators * (rho - 2 * s) * math.sqrt(1 - s) + by_exposure * (
            1 - 2 * s
        ) * math.sqrt(rho - s)

    low, high = rho / 2, min(rho, 0.5)
    s = root(rise, (low, rise(low)), (high, rise(high)), 1e-12) if rho else 0.0
    parts = by_mediators * math.sqrt(rho - s) + by_exposure * math.sqrt(1 - s)
    return parts * math.sqrt(s / (1 - rho))
