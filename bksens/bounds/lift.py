"""Coordinates in which an effect that is bilinear in two unit vectors becomes linear."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bksens.linalg import Array, dot, with_one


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
