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
    Region,
    Solver,
    in_each_draw,
)
from bksens.bounds.roots import root
from bksens.effects.effect import Effect
from bksens.linalg import Array

_MAX_ROUNDS = 100
# Here ``at`` is the square root of a strength, and these are relative distances on that scale. Each
# pair is the root's tolerance, and how far confounders stay as they are.
_EXACT, _SEARCHED = (1e-11, 1e-7), (1e-5, 5e-3)
# A search from many starts is due once the trials are this close, and it serves this far.
_NEAR = 0.03
_CANDIDATE = Objective(purpose="candidate")


class _Trials:
    """The draws at each strength tried, and the latest ``points``: the estimate's and Wald's."""

    def __init__(
        self,
        region_at: Callable[[float], Region],
        effect: Effect,
        interval: Interval,
        is_exact: bool,
    ) -> None:
        self.region_at, self.effect, self.interval = region_at, effect, interval
        self.is_exact, self.replication = is_exact, effect.in_draws().replication
        self.tolerance, self._same = _EXACT if is_exact else _SEARCHED
        self.points: list[Array] = [np.zeros((1, sum(region_at(0.0).sizes)))] * 2
        self.proven, self._solved_at, self._searched_at = False, math.inf, math.inf
        self._draws: dict[float, Array] = {}

    def guess(self, at: float, point: Array | None) -> None:
        """Take the estimate's worst point, or one quick to find, for both."""
        if point is None:
            point = self.region_at(at**2).minimize(self.effect, ESTIMATE.as_step()).point
        self.points, self._solved_at = [point, point], at

    def search(self, at: float, solver: Solver = "multipliers") -> None:
        region = self.region_at(at**2)
        estimate = region.minimize(self.effect, _CANDIDATE, solver, self.points[0])
        if not self.is_exact:
            start = np.stack([estimate.point, self.points[1]], axis=1)
        else:
            start = self.points[1] if 0 < self._solved_at < math.inf else estimate.point
        wald = region.minimize(self.effect, self.interval.wald, solver, start)
        self.points = [estimate.point, wald.point]
        self.proven = bool(estimate.proven[0] and wald.proven[0])
        self._solved_at = self._searched_at = at

    def is_searched(self, at: float) -> bool:
        return abs(at - self._searched_at) <= _NEAR * at

    def move(self, at: float) -> None:
        """Bring the confounders to a new strength, with as little work as is safe."""
        distance = abs(at - self._solved_at) / at
        if (distance <= _NEAR and not self.is_searched(at)) or (
            distance > self._same and self.is_exact
        ):
            self.search(at)
        elif distance > self._same:
            # Wald's confounder decides most draws, so it alone is followed until a search is due.
            step = self.interval.wald.as_step()
            wald = self.region_at(at**2).nearby(self.effect, step, self.points[1])
            assert wald is not None
            self.points[1], self._solved_at = wald.point, at
            # From far away, the way back can lead to another optimum than the search's.
            if not self.is_searched(at):
                self._searched_at = math.inf

    def _limit(self, draws: Array) -> float:
        assert self.interval.tail is not None
        return float(self.replication.percentile(draws.min(axis=0), self.interval.tail))

    def holds(self, at: float) -> bool:
        """Whether the limit is above 0 at this strength, with the present confounders."""
        if at == self._solved_at:
            # Draws close by would differ more by their confounders than by their strengths.
            apart = 2 * self._same * at
            self._draws = {k: each for k, each in self._draws.items() if abs(k - at) > apart}
        region, (first, second) = self.region_at(at**2), self.points
        points = [first] if first is second else self.points
        found = [in_each_draw(region, self.effect, point)[0] for point in points]
        # The signs of an optimum can change with the strength, so order its patterns by effect.
        ordered = [each[each[:, 0].argsort()] for each in (found[0], found[-1])]
        self._draws.pop(at, None)
        self._draws[at] = np.vstack(ordered)
        return self._limit(self._draws[at]) > 0

    def next(self, low: float, top: float) -> float:
        """Where the limit is 0, if each draw follows a parabola through its last three values.

        Those can be of other optima, and so give no root. The line from strength 0 is tried then.
        """
        latest = list(self._draws)[:-4:-1]
        at_latest = self._limit(self._draws[latest[0]])
        end = top if at_latest > 0 else low
        found = self._root(latest, at_latest, end) or self._root([latest[0], 0.0], at_latest, end)
        return found or (latest[0] + end) / 2

    def _root(self, nodes: list[float], at_first: float, end: float) -> float | None:
        # Through two values, take the bias to grow with the strength itself.
        power, draws = 1 if len(nodes) == 3 else 2, np.array([self._draws[at] for at in nodes])
        places = [at**power for at in nodes]

        def limit(at: float) -> float:
            factors = (((at**power - b) / (a - b) for b in places if b != a) for a in places)
            return self._limit(np.tensordot([math.prod(each) for each in factors], draws, 1))

        near = nodes[0], at_first
        # A parabola can turn back, so look for the nearest root.
        known = [(each - nodes[0]) / (end - nodes[0]) for each in nodes if end != nodes[0]]
        for share in sorted([0.05, 0.3, 1.0, *(each for each in known if 0 < each < 0.3)]):
            far = (at := nodes[0] + share * (end - nodes[0])), limit(at)
            if (far[1] > 0) != (near[1] > 0):
                return root(
                    limit, near, far, max(self.tolerance / 2, 1e-3 * abs(near[0] / nodes[0] - 1))
                )
            near = far
        return None


def _towards(goal: float, at: float, most: float) -> float:
    """A step of limited length, since one end of the bracket may still be far away."""
    return min(max(goal, at - most), at + most)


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
    trials = _Trials(region_at, effect, interval, region_at(probes[0]).can_prove(effect))
    # With a bound held fixed, there is confounding even at strength 0.
    if region_at(0.0).bounds.any():
        trials.search(0.0)
    if not trials.holds(0.0):
        return 0.0, True
    low = 0.0
    for top in np.sqrt(probes).tolist():
        if trials.is_exact or len(probes) > 1:
            trials.search(top)
        else:
            trials.guess(top, start)
        if not trials.holds(top) or len(probes) == 1:
            break
        low = top
    else:
        return 1.0, trials.proven

    at, moves = top, [math.inf] * 2
    for _ in range(_MAX_ROUNDS):
        trial = trials.next(low, top)
        move = abs(trial - at) if trials.is_searched(at) else math.inf
        if move <= trials.tolerance * at:
            if trials.is_exact and (solver == "sdp" or not trials.proven):
                trials.search(at, solver)
            return trial**2, trials.proven
        # Bisect where the moves do not shrink, as at a jump from one optimum to another.
        at = _towards((low + top) / 2, at, 4 * move) if moves[-2] / 2 < move < math.inf else trial
        moves.append(move)
        trials.move(at)
        holds = trials.holds(at)
        if trials.is_searched(at):
            low, top = (at, top) if holds else (low, at)
    return top**2, False
