"""Certificates that an optimum is global: Lagrange multipliers, or a semidefinite relaxation.

The objective is above a level wherever some quadratic form is non-negative. Add to that form
multiples of the constraints, which vanish on the region. If the sum is positive semidefinite, no
point of the region is lower. Where that fails, cvxpy minimises the form over moment matrices.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from bksens.bounds.region import Solver
from bksens.linalg import Array, Flags, apply, dot, transpose, with_one

_TOLERANCE = 1e-9
# Multiples of the form's curvature in the products, to try on the constraint |x ⊗ z| = 1.
_STIFFNESS = (1.05, 1.5, 2.5, 5.0, 10.0, 30.0, 100.0)

_SDP_TOLERANCE = 1e-7
# Interior-point time grows with the sixth power of the side, so larger problems go to SCS.
_INTERIOR_POINT_SIDE = 50
# Spheres up to this dimension can afford the tight relaxation in all of (1, x) ⊗ (1, z).
_TENSOR_DIMENSION = 6
_MAX_SLABS = 31
_WHOLE = (-2.0, 2.0)


@dataclass(frozen=True)
class Lift:
    """Coordinates w = (1, x, z, products) in which an effect on two spheres is linear.

    The products are every xᵢzⱼ if ``full``, and otherwise x'·z' and xₑzₑ alone.
    """

    dimension: int
    full: bool

    @property
    def x(self) -> slice:
        return slice(1, self.dimension + 1)

    @property
    def z(self) -> slice:
        return slice(self.dimension + 1, 2 * self.dimension + 1)

    @property
    def products(self) -> slice:
        return slice(2 * self.dimension + 1, None)

    def pairs(self) -> tuple[Array, Array]:
        """For each product, axes i and j at which it is 1 and the other products are 0."""
        axes = np.eye(self.dimension)
        if self.full:
            return np.repeat(axes, self.dimension, axis=0), np.tile(axes, (self.dimension, 1))
        return axes[[0, -1]], axes[[0, -1]]

    def coordinates(self, x: Array, z: Array) -> Array:
        if self.full:
            products = (x[:, :, None] * z[:, None, :]).reshape(len(x), -1)
        else:
            products = np.stack([dot(x[:, :-1], z[:, :-1]), x[:, -1] * z[:, -1]], axis=1)
        return with_one(np.concatenate([x, z, products], axis=1))

    def bilinear(self, weights: Array) -> Array:
        """The (N, d, d) matrices P for which xᵀPz is the weighted sum of the products."""
        if self.full:
            return weights.reshape(-1, self.dimension, self.dimension)
        diagonal = np.repeat(weights, [self.dimension - 1, 1], axis=1)
        return diagonal[:, :, None] * np.eye(self.dimension)


def _semidefinite(lagrangian: Array, form: Array, rounding: Array | float = 0.0) -> Flags:
    tolerance = _TOLERANCE * np.abs(form).max(axis=(1, 2)) + rounding
    return np.asarray(np.linalg.eigvalsh(lagrangian)[:, 0] >= -tolerance)


def on_sphere(
    form: Array, point: Array, solver: Solver, columns: int = 1, rounding: Array | float = 0.0
) -> Flags:
    """Prove (1, e)ᵀ form (1, e) ≥ 0 for every unit e, given the (N, d) minimiser.

    With several ``columns``, e is a flattened matrix with that many orthonormal columns.
    ``rounding`` is the error of a form that is the difference of far larger ones.
    """
    proven = np.zeros(len(form), bool)
    if solver != "sdp":
        matrix = point.reshape(len(form), -1, columns)
        slope = apply(form[:, 1:], with_one(point)).reshape(matrix.shape)
        multipliers = transpose(matrix) @ slope
        multipliers = (multipliers + transpose(multipliers)) / 2
        lagrangian = form.copy()
        lagrangian[:, 0, 0] += np.trace(multipliers, axis1=1, axis2=2)
        blocks = np.einsum("ij,nkl->nikjl", np.eye(matrix.shape[1]), multipliers)
        lagrangian[:, 1:, 1:] -= blocks.reshape(form[:, 1:, 1:].shape)
        proven = _semidefinite(lagrangian, form, rounding)
    if solver in ("auto", "sdp") and not proven.all():
        for row in np.flatnonzero(~proven):
            proven[row] = holds_on_sphere(form[row], columns)
    return proven


def on_two_spheres(form: Array, lift: Lift, x: Array, z: Array) -> Flags:
    """Prove wᵀ form w ≥ 0 for all unit x and z by multipliers, given the minimiser."""
    if not lift.full:
        return _semidefinite(_lagrangian(form, lift, x, z, np.zeros(len(form))), form)
    proven = _semidefinite(_tensor_lagrangian(_in_tensor(form, lift), x, z), form)
    if proven.all():
        return proven
    curvature = np.abs(np.linalg.eigvalsh(form[:, lift.products, lift.products])[:, 0])
    for multiple in _STIFFNESS:
        rows = np.flatnonzero(~proven)
        if len(rows):
            stiffened = _lagrangian(form[rows], lift, x[rows], z[rows], multiple * curvature[rows])
            proven[rows] = _semidefinite(stiffened, form[rows])
    return proven


def _in_tensor(form: Array, lift: Lift) -> Array:
    """Forms in w as forms in (1, x) ⊗ (1, z)."""
    side = lift.dimension + 1
    n_products = form.shape[-1] - 2 * lift.dimension - 1
    picks = np.zeros((form.shape[-1], side, side))
    picks[0, 0, 0] = 1
    picks[lift.x, 1:, 0] = picks[lift.z, 0, 1:] = np.eye(lift.dimension)
    picks[lift.products, 1:, 1:] = lift.bilinear(np.eye(n_products))
    flat = picks.reshape(len(picks), -1)
    return flat.T @ form @ flat


def _tensor_lagrangian(form: Array, x: Array, z: Array) -> Array:
    """The Lagrangian of a form in (1, x) ⊗ (1, z), where each multiplier is itself a form.

    On one sphere, the right multiplier cancels the form between the minimiser and its antipode.
    Here that is done on each sphere, for every value of the other.
    """
    count, side = len(x), x.shape[1] + 1
    sphere = np.diag(np.r_[-1.0, np.ones(side - 1)])
    # Entry (i, j, k, l) multiplies xᵢzⱼxₖzₗ, so i and k can trade places.
    tensor = form.reshape(count, *(side,) * 4)
    tensor = (tensor + tensor.swapaxes(1, 3)) / 2
    for point in (x, z):
        ends = with_one(point)[:, :, None] * with_one(-point)[:, None]
        across = np.einsum("nijkl,nik->njl", tensor, ends) / 2
        across = (across + transpose(across)) / 2
        tensor = tensor + sphere[:, None, :, None] * across[:, None, :, None]
        tensor = tensor.transpose(0, 2, 1, 4, 3)
    # Such a trade takes away what is left of the gradient at the minimiser.
    at = with_one(x)[:, :, None] * with_one(z)[:, None]
    trade = at[..., None, None] * np.einsum("nijkl,nij->nkl", tensor, at)[:, None, None] / 4
    trade -= trade.swapaxes(1, 3).copy()
    return (tensor - trade + trade.swapaxes(2, 4)).reshape(form.shape)


def weakest_direction(form: Array, lift: Lift, x: Array, z: Array) -> Array:
    """The unit w along which `on_two_spheres` comes nearest to failing, or fails most."""
    return np.linalg.eigh(_lagrangian(form, lift, x, z, np.zeros(len(form))))[1][..., 0]


def _lagrangian(form: Array, lift: Lift, x: Array, z: Array, stiffness: Array) -> Array:
    """The form plus the multiples of the constraints that make it stationary at (x, z)."""
    lagrangian = form.copy()
    diagonal = np.einsum("nii->ni", lagrangian)
    diagonal[:, lift.products] += stiffness[:, None]
    diagonal[:, 0] -= stiffness
    slope = apply(lagrangian, lift.coordinates(x, z))

    lagrangian[:, 0, lift.products] -= slope[:, lift.products]
    lagrangian[:, lift.products, 0] -= slope[:, lift.products]
    bilinear = lift.bilinear(slope[:, lift.products])
    lagrangian[:, lift.x, lift.z] += bilinear
    lagrangian[:, lift.z, lift.x] += transpose(bilinear)

    shared = dot(x, apply(bilinear, z))
    for part, point in ((lift.x, x), (lift.z, z)):
        multiplier = dot(point, slope[:, part]) + shared
        diagonal[:, part] -= multiplier[:, None]
        diagonal[:, 0] += multiplier
    return lagrangian


def holds_on_sphere(form: Array, columns: int) -> bool:
    """The claim of `on_sphere`, for one form."""
    import cvxpy as cp

    moments = cp.Variable(form.shape, PSD=True)
    starts = range(1, len(form), columns)
    gram = sum(moments[i : i + columns, i : i + columns] for i in starts)
    constraints = [gram == np.eye(columns)]
    if columns > 1:
        # The rows of such a matrix are no longer than 1 in any blend, which tightens the bound.
        by_rows = sum(moments[1 + j :: columns, 1 + j :: columns] for j in range(columns))
        room = np.eye(len(starts)) - by_rows
        constraints.append(room == 0 if len(starts) == columns else room >> 0)
    return _least(form, moments, constraints) >= -_SDP_TOLERANCE


def holds_on_two_spheres(form: Array, lift: Lift, weak: Array) -> bool:
    """The claim of `on_two_spheres`, for one form. ``weak`` is `weakest_direction`."""
    if not lift.full and _holds_in_slabs(form, lift, weak):
        return True
    return lift.dimension <= _TENSOR_DIMENSION and _least_tensor(form, lift) >= -_SDP_TOLERANCE


def _holds_in_slabs(form: Array, lift: Lift, across: Array) -> bool:
    """Branch and bound: where the relaxation has a gap, cut the region into slabs.

    A gap opens when the exposure's and the outcome's paths are alike, so that x and z can trade
    places. Any unit vector ``across`` gives a sound proof, since no w is longer than 2.
    """
    slabs = [_WHOLE]
    for _ in range(_MAX_SLABS if len(form) <= _INTERIOR_POINT_SIDE else 1):
        low, high = slabs.pop()
        if _least_lifted(form, lift, across, low, high) < -_SDP_TOLERANCE:
            # The optimum is at 0, where the slabs have to be thin.
            middle = (low + high) / (2 if low * high else 16)
            slabs += [(low, middle), (middle, high)]
        if not slabs:
            return True
    return False


def _least_lifted(form: Array, lift: Lift, across: Array, low: float, high: float) -> float:
    import cvxpy as cp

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
    import cvxpy as cp

    side = lift.dimension + 1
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
    return _least(_in_tensor(form, lift), moments, constraints)


def _least(form: Array, moments: Any, constraints: list[Any], may_be_empty: bool = False) -> float:
    """A lower bound on the form relative to its largest entry; -inf if the solver fails."""
    import cvxpy as cp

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
