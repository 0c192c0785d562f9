"""The covariance of the moments from the influence of independent rows or clusters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bksens import seed_constants
from bksens.core.linalg import Array
from bksens.core.moments import Terms
from bksens.core.system import System
from bksens.inference import matrix_roots, sketch, slopes
from bksens.inference.basis import Basis
from bksens.inference.influence import Influence, TabulatedInfluence
from bksens.inference.pairs import Pairs
from bksens.limits import KEPT_CELLS

# Up to this many pairs, the covariance of them all is small enough to stand in for the rows.
_ALL_PAIRS = 1000


@dataclass(frozen=True)
class Sandwich:
    """The outer products of the units' ``influence``, times the small-sample ``correction``.

    Attributes
    ----------
    others
        Further influences with their corrections, which may be negative, as in two-way clustering.
    known, noise
        Kept by `without_rows`: the roots for the model's own terms; and, where it mixed the units
        to hide them, the normal numbers that give the same draws from the mixtures.
    """

    system: System
    influence: Influence
    correction: float
    others: tuple[tuple[float, Influence], ...] = ()
    known: dict[tuple[int, ...] | None, Array] = field(default_factory=dict)
    noise: Array | None = None

    def root(self, pairs: Pairs) -> Array:
        if pairs.term in self.known:
            return self.known[pairs.term]
        if sketch.is_needed(self.system):
            exact, rest = self._sketched(
                pairs, seed_constants.SKETCH_DRAWS, np.random.default_rng(0)
            )
            rest /= np.sqrt(len(rest))
            return np.vstack([exact, rest])
        return self._unscaled(pairs) * np.sqrt(self.correction) / pairs.basis.nobs

    def draws(self, pairs: Pairs, seed: int, count: int) -> Array:
        rng = np.random.default_rng(seed)
        if sketch.is_needed(self.system):
            exact, rest = self._sketched(pairs, count, rng)
            rest += rng.standard_normal((count, len(exact))) @ exact
            return rest
        root = self.root(pairs)
        if not self._few(pairs):
            sizes = (pairs.count, pairs.size - pairs.count)
            return np.hstack([rng.standard_normal((count, size)) for size in sizes]) @ root
        noise = rng.standard_normal((count, len(root))) if self.noise is None else self.noise
        return noise @ root

    def negative_share(self, basis: Basis) -> float:
        """Of the eigenvalues of the slopes' covariance, the share that is negative."""
        if not self.others:
            return 0.0
        pairs = Pairs.of(basis)
        exact = self._exact(pairs)
        parts = ((weight, exact @ block[: pairs.count]) for weight, block in self._blocks(pairs))
        cov = sum(weight * part @ part.T for weight, part in parts)
        values = np.linalg.eigvalsh(cov)
        return float(-values[values < 0].sum() / np.abs(values).sum())

    def without_rows(self, basis: Basis, terms: Terms, seed: int, count: int) -> Sandwich:
        """The same draws for the terms, and for any group of covariates if these are few."""
        n_units, every = self.influence.count, Pairs.every(basis)
        kept = [] if sketch.is_needed(self.system) else [Pairs.of(basis, t) for t in [(), *terms]]
        if sum(min(n_units, pairs.size) * pairs.size for pairs in kept) > KEPT_CELLS:
            del kept[1:]
        narrow = every.count <= _ALL_PAIRS
        mixing, noise = np.empty(0), None
        if any(map(self._few, [every] if narrow else kept)):
            mixing = np.linalg.qr(np.random.default_rng().standard_normal((n_units, n_units)))[0]
            noise = np.random.default_rng(seed).standard_normal((count, n_units)) @ mixing.T

        def mixed(pairs: Pairs, root: Array) -> Array:
            return mixing @ root if self._few(pairs) else root

        def tabulated(influence: Influence) -> TabulatedInfluence:
            if not narrow:
                return TabulatedInfluence(influence.count, None)
            blocks = influence.blocks(every)
            if self._few(every):
                return TabulatedInfluence(n_units, mixing @ np.hstack(list(blocks)).T)
            cov = sum(block @ block.T for block in blocks)
            return TabulatedInfluence(influence.count, matrix_roots.principal_root(np.asarray(cov)))

        return replace(
            self,
            influence=tabulated(self.influence),
            others=tuple((correction, tabulated(each)) for correction, each in self.others),
            known={pairs.term: mixed(pairs, self.root(pairs)) for pairs in kept},
            noise=noise,
        )

    def _few(self, pairs: Pairs) -> bool:
        """Whether the units are so few that their influence is itself the root."""
        return not self.others and self.influence.count <= pairs.count

    def _blocks(self, pairs: Pairs) -> Iterator[tuple[float, Array]]:
        """Every influence's blocks, with their corrections as multiples of the first."""
        for correction, influence in ((self.correction, self.influence), *self.others):
            for block in influence.blocks(pairs):
                yield correction / self.correction, block

    def _unscaled(self, pairs: Pairs) -> Array:
        if self._few(pairs):
            return np.hstack(list(self.influence.blocks(pairs))).T
        cov, cross, own = _covariances(self._blocks(pairs), pairs.count)
        if self.others:
            cov = matrix_roots.mended(cov, *slopes.gradients(pairs, self.system))
        return matrix_roots.extended(matrix_roots.principal_root(cov), cross, own)

    def _sketched(self, pairs: Pairs, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        scale = self.correction / pairs.basis.nobs**2
        blocks = ((scale * weight, block) for weight, block in self._blocks(pairs))
        return sketch.sketched(blocks, pairs.size, self._exact(pairs), count, rng)

    def _exact(self, pairs: Pairs) -> Array:
        return slopes.orthonormal(slopes.gradients(pairs, self.system)[0])


def _covariances(blocks: Iterable[tuple[float, Array]], count: int) -> tuple[Array, Array, Array]:
    """Those of the first ``count`` coordinates, of these with the others, and of the others."""
    cov = with_others = np.zeros(())
    for weight, block in blocks:
        cov = cov + weight * (block[:count] @ block[:count].T)
        with_others = with_others + weight * (block @ block[count:].T)
    return cov, with_others[:count], with_others[count:]
