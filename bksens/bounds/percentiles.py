"""The strength at which a worst-case percentile limit falls to 0.

That limit is no minimum over confounders, and it has a kink wherever two draws change places. But
each draw's effects are smooth in the strength, so those are interpolated to find the next trial.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from bksens.bounds.region import (
    ESTIMATE,
    Interval,
    Objective,
    Optimum,
    Region,
    Solver,
    in_each_draw,
)
from bksens.bounds.roots import root
from bksens.effects.effect import Effect
from bksens.linalg import Array

_MAX_ROUNDS = 100
# Relative distances between square roots of strengths. The first two are the root's tolerance, and
# how far confounders stay as they are: with an exact solver, and with a search.
_EXACT, _SEARCHED = (1e-11, 1e-7), (1e-5, 5e-3)
# A search from many starts is due once trials are this close, and it serves this far.
_NEAR = 0.03
_CANDIDATE = Objective(purpose="candidate")


class _Confounders:
    """The worst confounders for the estimate and for Wald's limit, as the strength changes."""

    def __init__(
        self, region_at: Callable[[float], Region], effect: Effect, interval: Interval
    ) -> None:
        self.region_at, self.effect, self.wald = region_at, effect, interval.wald
        self.optima: list[Optimum] = []
        self.solved_at = self.searched_at = math.inf

    def guess(self, at: float, start: Array | None) -> None:
        region, step = self.region_at(at**2), ESTIMATE.as_step()
        optimum = region.minimize(self.effect, step) if start is None else Optimum.at(start)
        self.optima, self.solved_at = [optimum], at

    def search(self, at: float, solver: Solver = "multipliers") -> None:
        region, starts = self.region_at(at**2), [each.point for each in self.optima]
        estimate = region.minimize(self.effect, _CANDIDATE, solver, starts[0] if starts else None)
        known = np.stack([estimate.point, *starts[1:]], axis=1)
        start = known[:, -1] if region.can_prove(self.effect) else known
        self.optima = [estimate, region.minimize(self.effect, self.wald, solver, start)]
        self.solved_at = self.searched_at = at

    def follow(self, at: float) -> None:
        """Wald's confounder alone decides most draws, so it serves until a search is due."""
        region, step = self.region_at(at**2), self.wald.as_step()
        wald = region.nearby(self.effect, step, self.optima[-1].point)
        assert wald is not None
        self.optima, self.solved_at = [self.optima[0], wald], at

    @property
    def proven(self) -> bool:
        return all(each.proven[0] for each in self.optima)


def percentile_crossing(
    region_at: Callable[[float], Region],
    effect: Effect,
    interval: Interval,
    probes: tuple[float, ...],
    solver: Solver,
    start: Array | None,
) -> tuple[float, bool]:
    """The strength, and whether its confounders are proven to be the worst.

    A single probe is the estimate's robustness value, and ``start`` its worst point if known.
    """
    is_exact = region_at(probes[0]).can_prove(effect)
    tolerance, same = _EXACT if is_exact else _SEARCHED
    worst, replication = _Confounders(region_at, effect, interval), effect.in_draws().replication
    draws: dict[float, Array] = {}

    def limit(values: Array) -> float:
        assert interval.tail is not None
        return float(replication.percentile(values.min(axis=0), interval.tail))

    def holds(at: float, optima: list[Optimum]) -> bool:
        # Values close by would differ more by their confounders than by their strengths.
        for known in [
            each for each in draws if at == worst.solved_at and abs(each - at) <= 2 * same * at
        ]:
            del draws[known]
        found = [in_each_draw(region_at(at**2), effect, each.point)[0] for each in optima]
        # The signs of an optimum can change with the strength, so order its patterns by effect.
        draws[at] = np.vstack([each[each[:, 0].argsort()] for each in (found[0], found[-1])])
        return limit(draws[at]) > 0

    # With a bound held fixed, there is confounding even at strength 0.
    if (at_start := region_at(0.0)).bounds.any():
        worst.search(0.0)
    if not holds(0.0, worst.optima or [Optimum.at(np.zeros((1, sum(at_start.sizes))))]):
        return 0.0, True
    low = 0.0
    for top in np.sqrt(probes).tolist():
        if is_exact or len(probes) > 1:
            worst.search(top)
        else:
            worst.guess(top, start)
        if not holds(top, worst.optima) or len(probes) == 1:
            break
        low = top
    else:
        return 1.0, worst.proven

    at, moves = top, [math.inf] * 2
    for _ in range(_MAX_ROUNDS):
        trial = _interpolated_root(draws, limit, low, top, tolerance)
        is_confirmed = abs(at - worst.searched_at) <= _NEAR * at
        if is_confirmed and abs(trial - at) <= tolerance * at:
            if is_exact and (solver == "sdp" or not worst.proven):
                worst.search(at, solver)
            return trial**2, worst.proven
        if is_confirmed and abs(trial - at) > moves[-2] / 2:
            trial = (low + top) / 2
        moves.append(abs(trial - at) if is_confirmed else math.inf)
        at, distance = trial, abs(trial - worst.solved_at) / trial
        is_due = distance <= _NEAR < abs(at - worst.searched_at) / at
        if is_due or (is_exact and distance > same):
            worst.search(at)
        elif distance > same:
            worst.follow(at)
        # A confounder that was only followed may be too weak, so it cannot raise the lower end.
        if not holds(at, worst.optima):
            top = at if abs(at - worst.searched_at) <= _NEAR * at else top
        elif abs(at - worst.searched_at) <= _NEAR * at:
            low = at
    return top**2, False


def _interpolated_root(
    draws: dict[float, Array],
    limit: Callable[[Array], float],
    low: float,
    top: float,
    tolerance: float,
) -> float:
    """Where the limit is 0, if each draw follows a parabola through its latest values."""
    nodes = list(draws)[:-4:-1]
    # Through two values, take the bias to grow with the strength itself.
    power, values = 1 if len(nodes) == 3 else 2, np.array([draws[node] for node in nodes])
    places = [node**power for node in nodes]

    def interpolated(at: float) -> float:
        weights = [math.prod((at**power - b) / (a - b) for b in places if b != a) for a in places]
        return limit(np.tensordot(weights, values, 1))

    near = nodes[0], limit(values[0])
    end = top if near[1] > 0 else low
    for share in (0.05, 0.3, 1.0):
        far = (at := nodes[0] + share * (end - nodes[0])), interpolated(at)
        if (far[1] > 0) != (near[1] > 0):
            return root(
                interpolated, near, far, max(tolerance / 2, 1e-3 * abs(near[0] / nodes[0] - 1))
            )
        near = far
    return (nodes[0] + end) / 2
