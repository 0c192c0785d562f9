"""How much of a covariate's partial R² any columns of random numbers would have had.

With d degrees of freedom to explain, q random columns have a mean partial R² of q/d. On a block of
p variables the strength is the largest over their blends, and q becomes about
p + q − 1 + √((p − 1)(q − 1)).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bksens.analyses.view import View
from bksens.core.linalg import Array, Flags

_BLOCKS = ("the exposure", "the mediators", "the outcome")
# A strength within this many standard deviations of that of noise cannot be told from it.
_DEVIATIONS = 3
# Noise that is half of a strength matters once it is this large itself.
_MATERIAL = 0.02
# What is kept of a strength that is all noise, so that the other blocks still rank the covariate.
_FLOOR = 0.1


@dataclass(frozen=True)
class Noise:
    """(covariates, 3): their ``strengths``, those ``expected`` of noise, and q as above."""

    strengths: Array
    expected: Array
    counts: Array

    @classmethod
    def of(cls, view: View, strengths: Array, n_columns: list[int]) -> Noise:
        checked, system = view.fit.checked, view.system
        q, p = np.array(n_columns)[:, None], np.maximum(system.sizes[1:], 1)
        counts = p + q - 1 + np.sqrt((p - 1) * (q - 1))
        spent = checked.n_absorbed + checked.basis.split + np.cumsum(system.sizes[:-1])
        expected = np.minimum(counts / (checked.nobs - spent + q), 0.999)
        return cls(strengths, expected * np.greater(system.sizes[1:], 0), counts)

    @property
    def real_shares(self) -> Array:
        """The partial R² adjusted for degrees of freedom, over the plain one."""
        adjusted = (self.strengths - self.expected) / (1 - self.expected)
        return np.maximum(adjusted / np.maximum(self.strengths, 1e-300), _FLOOR / self.counts)

    def is_all(self, used: Flags) -> Flags:
        """Whether no strength on the blocks ``used`` stands out from noise."""
        limits = self.expected * (1 + _DEVIATIONS * np.sqrt(2 / self.counts))
        return np.asarray((self.strengths <= limits)[:, used].all(axis=1) & used.any())

    def is_much(self, used: Flags) -> Flags:
        """Whether noise has made some strength at least twice what it would be."""
        large = (self.expected >= _MATERIAL) & (self.expected >= self.strengths / 2)
        return np.asarray((large & (self.counts > 1))[:, used].any(axis=1))

    def described(self, row: int, used: Flags) -> str:
        """The block on which noise is the largest share of one covariate's strength."""
        block = int((used * self.expected[row] / np.maximum(self.strengths[row], 1e-300)).argmax())
        return (
            f"its partial R² with {_BLOCKS[block]} is {self.strengths[row, block]:.2g}, and as "
            f"many columns of random numbers would have about {self.expected[row, block]:.2g}"
        )
