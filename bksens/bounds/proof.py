"""Certificates that an optimum is global, by Lagrange multipliers.

The objective is above a level wherever some quadratic form is non-negative. Add to that form
multiples of the constraints, which vanish on the region. If the sum is positive semidefinite, no
point of the region is lower.
"""

from __future__ import annotations

import numpy as np

from bksens.bounds.lift import Lift
from bksens.bounds.region import Solver
from bksens.linalg import Array, Flags, apply, dot, transpose, with_one

_TOLERANCE = 1e-9
# Multiples of the form's curvature in the products, to try on the constraint |x ⊗ z| = 1.
_STIFFNESS = (1.05, 1.5, 2.5, 5.0, 10.0, 30.0, 100.0)


def _semidefinite(lagrangian: Array, form: Array) -> Flags:
    return np.linalg.eigvalsh(lagrangian)[:, 0] >= -_TOLERANCE * np.abs(form).max(axis=(1, 2))


def on_sphere(form: Array, point: Array, solver: Solver, columns: int = 1) -> Flags:
    """Prove (1, e)ᵀ form (1, e) ≥ 0 for every unit e, given the (N, d) minimiser.

    With several ``columns``, e is a flattened matrix with that many orthonormal columns.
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
        proven = _semidefinite(lagrangian, form)
    if solver in ("auto", "sdp") and not proven.all():
        from bksens.bounds import relaxation

        for row in np.flatnonzero(~proven):
            proven[row] = relaxation.holds_on_sphere(form[row], columns)
    return proven


def on_two_spheres(form: Array, lift: Lift, x: Array, z: Array) -> Flags:
    """Prove wᵀ form w ≥ 0 for all unit x and z by multipliers, given the minimiser."""
    if not lift.full:
        return _semidefinite(_lagrangian(form, lift, x, z, np.zeros(len(form))), form)
    curvature = np.abs(np.linalg.eigvalsh(form[:, lift.products, lift.products])[:, 0])
    proven = np.zeros(len(form), bool)
    for multiple in _STIFFNESS:
        rows = np.flatnonzero(~proven)
        if len(rows):
            stiffened = _lagrangian(form[rows], lift, x[rows], z[rows], multiple * curvature[rows])
            proven[rows] = _semidefinite(stiffened, form[rows])
    return proven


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
