"""Certificates by semidefinite relaxation, for the optima that multipliers cannot prove.

cvxpy is slow to import, so import this module where it is used.
"""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from bksens.bounds.lift import Lift
from bksens.linalg import Array

_TOLERANCE = 1e-7
# Interior-point time grows with the sixth power of the side, so larger problems go to SCS.
_INTERIOR_POINT_SIDE = 50
# Spheres up to this dimension can afford the tight relaxation in all of (1, x) ⊗ (1, z).
_TENSOR_DIMENSION = 6
_MAX_SLABS = 31
_WHOLE = (-2.0, 2.0)


def holds_on_sphere(form: Array, columns: int) -> bool:
    """The claim of `proof.on_sphere`, for one form."""
    moments = cp.Variable(form.shape, PSD=True)
    starts = range(1, len(form), columns)
    gram = sum(moments[i : i + columns, i : i + columns] for i in starts)
    constraints = [gram == np.eye(columns)]
    if columns > 1:
        # The rows of such a matrix are no longer than 1 in any blend, which tightens the bound.
        by_rows = sum(moments[1 + j :: columns, 1 + j :: columns] for j in range(columns))
        room = np.eye(len(starts)) - by_rows
        constraints.append(room == 0 if len(starts) == columns else room >> 0)
    return _least(form, moments, constraints) >= -_TOLERANCE


def holds_on_two_spheres(form: Array, lift: Lift, weak: Array) -> bool:
    """The claim of `proof.on_two_spheres`, for one form. ``weak`` is `proof.weakest_direction`."""
    if not lift.full and _holds_in_slabs(form, lift, weak):
        return True
    return lift.dimension <= _TENSOR_DIMENSION and _least_tensor(form, lift) >= -_TOLERANCE


def _holds_in_slabs(form: Array, lift: Lift, across: Array) -> bool:
    """Branch and bound: where the relaxation has a gap, cut the region into slabs.

    A gap opens when the exposure's and the outcome's paths are alike, so that x and z can trade
    places. Any unit vector ``across`` gives a sound proof, since no w is longer than 2.
    """
    slabs = [_WHOLE]
    for _ in range(_MAX_SLABS if len(form) <= _INTERIOR_POINT_SIDE else 1):
        low, high = slabs.pop()
        if _least_lifted(form, lift, across, low, high) < -_TOLERANCE:
            # The optimum is at 0, where the slabs have to be thin.
            middle = (low + high) / (2 if low * high else 16)
            slabs += [(low, middle), (middle, high)]
        if not slabs:
            return True
    return False


def _least_lifted(form: Array, lift: Lift, across: Array, low: float, high: float) -> float:
    moments = cp.Variable(form.shape, PSD=True)
    cross = moments[lift.x, lift.z]
    constraints = [
        cp.trace(moments[lift.x, lift.x]) == 1,
        cp.trace(moments[lift.z, lift.z]) == 1,
        moments[0, -2] == cp.trace(cross[:-1, :-1]),
        moments[0, -1] == cross[-1, -1],
        moments[-2, -2] + moments[-1, -1] <= 1,
        across @ moments @ across + low * high <= (low + high) * (across @ moments[:, 0]),
    ]
    is_whole = (low, high) == _WHOLE
    return _least(form, moments, constraints, may_be_empty=not is_whole)


def _least_tensor(form: Array, lift: Lift) -> float:
    side = lift.dimension + 1
    n_products = len(form) - 2 * lift.dimension - 1
    picks = np.zeros((len(form), side, side))
    picks[0, 0, 0] = 1
    picks[lift.x, 1:, 0] = picks[lift.z, 0, 1:] = np.eye(lift.dimension)
    picks[lift.products, 1:, 1:] = lift.bilinear(np.eye(n_products))
    flat = picks.reshape(len(form), -1)

    moments = cp.Variable((side**2, side**2), PSD=True)
    # Entry (i, j, k, l) stands for xᵢzⱼxₖzₗ. Each constraint is stated once.
    entries = cp.vec(moments, order="C")
    index = np.arange(side**4).reshape((side,) * 4)
    low, high = np.triu_indices(side, 1)
    rows, columns = low[:, None], high[:, None]
    straight, crossed = index[rows, low, columns, high], index[rows, high, columns, low]
    constraints = [entries[straight.ravel()] == entries[crossed.ravel()]]
    low, high = np.triu_indices(side)
    # The last constraint of the second sphere follows from the others.
    for ordered, count in ((index, len(low)), (index.transpose(1, 0, 3, 2), len(low) - 1)):
        squares = [entries[ordered[i, low[:count], i, high[:count]]] for i in range(side)]
        constraints.append(sum(squares[1:]) == squares[0])
    return _least(flat.T @ form @ flat, moments, constraints)


def _least(form: Array, moments: Any, constraints: list[Any], may_be_empty: bool = False) -> float:
    """A lower bound on the form relative to its largest entry; -inf if the solver fails."""
    size = np.abs(form).max()
    if size == 0:
        return 0.0
    function = cp.Minimize(cp.sum(cp.multiply(form / size, moments)))
    problem = cp.Problem(function, [moments[0, 0] == 1, *constraints])
    try:
        with warnings.catch_warnings():
            # An inaccurate solution counts as no proof, and is reported as that.
            warnings.filterwarnings("ignore", message="Solution may be inaccurate")
            if len(form) <= _INTERIOR_POINT_SIDE:
                problem.solve(solver=cp.CLARABEL)
            else:
                problem.solve(solver=cp.SCS, eps=1e-9, max_iters=20_000)
    except cp.SolverError:
        return -np.inf
    # Only a slab can be empty. Anywhere else, "infeasible" means that the solver failed.
    if may_be_empty and problem.status == cp.INFEASIBLE:
        return np.inf
    return float(problem.value) if problem.status == cp.OPTIMAL else -np.inf
