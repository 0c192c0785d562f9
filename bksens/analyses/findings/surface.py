"""The data behind a contour plot: the worst case over two bounds, and benchmarks among them."""

from __future__ import annotations

from typing import Any

import numpy as np

from bksens.analyses import estimates
from bksens.analyses.findings import plots, worst
from bksens.analyses.findings.inquiry import Inquiry
from bksens.analyses.findings.options import R2_AXIS, held_bounds, one_number, only_one
from bksens.analyses.settings import MULTIPLE, argument, is_single
from bksens.arguments import one_of
from bksens.findings.plots import Array, Surface

# The bounds along each axis at which to solve, and at which to draw. Each solution is slow with
# many mediators and a confounded exposure, and slower still where it takes a search.
_FINE, _WIDE, _SEARCHED = (13, 73), (8, 33), (6, 73)
_MANY_MEDIATORS = 12


def surface(
    inquiry: Inquiry,
    effect: Any,
    statistic: str = "estimate",
    j: Any = None,
    k: Any = (1, 2, 3),
    benchmarks: bool = True,
    rho_a: Any = None,
    ends: tuple[Any, Any] = (None, None),
    n_confounders: int | None = None,
) -> Surface:
    selection, alpha, marks = inquiry.select(effect), inquiry.alpha, None
    only_one("effect", len(selection), "effect", list(selection.items))
    with_t = one_of("statistic", statistic, ("estimate", "t")) == "t"
    is_tied = isinstance(rho_a, str) and one_of("rho_a", rho_a, ("rho_m",))
    held = {} if is_tied else held_bounds({"rho_a": rho_a}, inquiry.view.randomized)
    multiples = argument("k", k, MULTIPLE).values
    if (j := plots.marked(inquiry, effect, j, benchmarks, held)) is not None:
        along_x = ["rho_m"] if held else ["rho_m", "rho_a"]
        marks = worst.marks(selection, j, multiples, held, along_x, alpha, with_t)
    table = inquiry.robustness(effect, held, n_confounders)
    end = plots.axis_end(table[["rv_estimate", "rv_ci"]].to_numpy(), marks, ["x", "rho_y"])
    given = zip(("max_rho_m", "max_rho_y"), ends, strict=True)
    last = [one_number(name, end if value is None else value, R2_AXIS) for name, value in given]

    def solve(x: Array, y: Array) -> tuple[Array, bool]:
        rhos = np.column_stack(np.broadcast_arrays(held.get("rho_a", x), x, y))
        (values,), proven = worst.within(selection, rhos, n_confounders, alpha, with_t)
        return values, proven

    is_searched = worst.is_searched(selection, held)
    is_wide = len(inquiry.view.mediator_columns) > _MANY_MEDIATORS and held.get("rho_a") != 0
    counts = _SEARCHED if is_searched else _WIDE if is_wide else _FINE
    solved, drawn = ([_steps(each, count) for each in last] for count in counts)
    values, proven = solve(*(each.ravel() for each in np.meshgrid(*solved)))
    values = _interpolated(values.reshape(-1, counts[0], counts[0]), solved, drawn)
    # Splines round off a worst case's corners, so solve again wherever it passes through 0.
    is_exact = np.zeros(values.shape[1:], bool)
    while not is_searched and (todo := _beside_zero(values[:2]) & ~is_exact).any():
        values[:, todo], is_proven = solve(*(each[todo] for each in np.meshgrid(*drawn)))
        proven, is_exact = proven and is_proven, is_exact | todo
    estimate, limit, *t = values
    if marks is not None:
        rows = np.array([np.interp(marks["rho_y"], drawn[1], column) for column in estimate.T]).T
        marks["x"] = [
            worst.on_curve(mark.x, mark.worst_estimate, drawn[0], row, mark.observed)
            for mark, row in zip(marks.itertuples(), rows, strict=True)
        ]
    holds = estimates.holds_as_written(selection, table["observed"].item(), np.zeros(1), alpha)
    return Surface(
        **plots.subject(inquiry, effect),
        held=held,
        single=is_single(n_confounders),
        proven=proven,
        marks=marks,
        x=drawn[0],
        y=drawn[1],
        estimate=estimate,
        limit=limit,
        t=t[0] if t else None,
        critical=inquiry.critical,
        fails_as_written=not holds[1, 0],
    )


def _steps(end: float, count: int) -> Array:
    """Bounds from 0, closer near 0 and near 1, where the bias changes fastest."""
    steps = np.tanh(np.linspace(0, _straightened(end), count)) ** 2
    return np.append(steps[:-1], end)


def _straightened(rho: Any) -> Any:
    """Fisher's z of the partial correlation, in which the bias is smooth."""
    return np.arctanh(np.sqrt(rho))


def _beside_zero(values: Array) -> Array:
    """(y, x): where one of some surfaces changes sign on the way to a neighbouring point."""
    found = np.zeros(values.shape[1:], bool)
    up, across = (np.diff(values > 0, axis=axis).any(axis=0) for axis in (1, 2))
    for ends in (slice(1, None), slice(-1)):
        found[ends] |= up
        found[:, ends] |= across
    return found


def _interpolated(values: Array, solved: list[Array], drawn: list[Array]) -> Array:
    """Cubic splines through (·, y, x) values, along each axis in turn."""
    from scipy.interpolate import CubicSpline

    for axis, known, wanted in zip((2, 1), solved, drawn, strict=True):
        values = CubicSpline(_straightened(known), values, axis=axis)(_straightened(wanted))
    return values
