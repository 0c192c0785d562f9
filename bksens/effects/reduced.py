"""Effects that use one contrast of the exposure, and no path between mediators.

The contrast serves as the exposure, and the rest of its block as covariates. Confounders then act
through a number φ₁ and two vectors φ₂ and φ₃, stored side by side. The effect is linear in
ψ = (1, φ₁, φ₂, φ₃, φ₂·φ₃), plus a product ``(left·φ₂)(right·φ₃)`` for each mediator that it singles
out. These effects have exact solvers.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from bksens.effects.confounders import Confounders, Sizes, Whitening
from bksens.effects.effect import Effect
from bksens.effects.estimand import Polynomial
from bksens.effects.moments import Replication
from bksens.effects.system import System
from bksens.linalg import (
    CANCELLED,
    Array,
    apply,
    cancelling_sum,
    dot,
    gram_factor,
    norm,
    solve_lower,
    unit,
)

# What a contrast of the exposure multiplies: the outcome's slope on a column of the mediators'
# block, and a mediator's slope on the contrast. With neither, it is the outcome's slope on it.
Key = tuple[int | None, int | None]
_DIRECT: Key = (None, None)
_PARALLEL = 1e-9
# Up to this many columns of mediators, the products of φ₂ and φ₃ are far fewer than the replicates.
_FEW_COLUMNS = 10


def join(first: Array, second: Array, third: Array) -> Array:
    """Pack φ₁ (...), φ₂ (..., p) and φ₃ (..., p)."""
    return np.concatenate([first[..., None], second, third], axis=-1)


def split(phi: Array) -> tuple[Array, Array, Array]:
    p = phi.shape[-1] // 2
    return phi[..., 0], phi[..., 1 : p + 1], phi[..., p + 1 :]


def _psi(phi: Array) -> Array:
    _, second, third = split(phi)
    psi = np.empty((*phi.shape[:-1], phi.shape[-1] + 2))
    psi[..., 0], psi[..., 1:-1], psi[..., -1] = 1.0, phi, dot(second, third)
    return psi


@dataclass(frozen=True, kw_only=True)
class ReducedEffect(Effect):
    """An effect in φ₁, φ₂ and φ₃.

    Attributes
    ----------
    contrast
        (kₐ,): the contrast, as a unit vector of the exposure's whitened block.
    linear
        (2p + 3, N): the coefficients of ψ in the sample and in each replicate.
    left, right
        (J, p, N).
    table
        Makes (·, 1 + r) when first called: ``linear`` as a column μ, then a root of V, so that the
        estimate is μ·ψ and its variance ψᵀVψ. Where J > 0, ψ is followed by every product of φ₂
        and φ₃. If those are too many, it leaves them out and keeps a column for each replicate.
    """

    contrast: Array
    linear: Array
    left: Array
    right: Array
    table: Callable[[], Array]

    @classmethod
    def of(
        cls,
        sizes: Sizes,
        replication: Replication,
        contrast: Array,
        linear: Array,
        products: Sequence[tuple[Array, Array]] = (),
    ) -> ReducedEffect:
        """``products`` has the two (N, p) factors of each."""
        shape = (len(products), 2, linear.shape[1], sizes[1])
        left, right = np.ascontiguousarray(np.reshape(products, shape).transpose(1, 0, 3, 2))
        return cls(
            sizes=sizes,
            replication=replication,
            unconfounded=float(replication.pooled(linear[0])),
            contrast=contrast,
            linear=linear,
            left=left,
            right=right,
            table=cache(partial(_table, replication, linear, left, right)),
        )

    @property
    def n_mediators(self) -> int:
        return self.sizes[1]

    @property
    def singles_out(self) -> bool:
        """Whether the effect has products of φ₂ and φ₃ other than their inner product."""
        return len(self.left) > 0

    @property
    def is_tabled(self) -> bool:
        """Whether the table holds the whole effect."""
        return not self.singles_out or self.n_mediators <= _FEW_COLUMNS

    @property
    def _in_sample(self) -> Array:
        return self.replication.pooled(self.linear.T)

    @cached_property
    def uses(self) -> tuple[bool, bool, bool]:
        """Whether the effect depends on φ₁, on φ₂ and on φ₃."""
        first, second, third = split(self.linear[1:-1].T)
        product = self.singles_out or bool(self.linear[-1].any())
        return bool(first.any()), product or bool(second.any()), product or bool(third.any())

    @property
    def cost(self) -> int:
        return self.table().shape[1]

    def phi(self, confounders: Confounders) -> Array:
        alpha = np.einsum("a,...aq->...q", self.contrast, confounders.alpha)
        eta = confounders.eta[..., 0, :]
        second, third = (dot(confounders.loadings, each[..., None, :]) for each in (eta, alpha))
        return join(dot(alpha, eta), second, third)

    def _mapped(self, function: Callable[[Array], Array], replication: Replication) -> Self:
        linear, left, right = map(function, (self.linear, self.left, self.right))
        table = replication.summarise(_coefficients(linear, left, right))
        return replace(
            self,
            replication=replication,
            linear=linear,
            left=left,
            right=right,
            table=lambda: table,
        )

    def _products(self, phi: Array) -> Array:
        _, second, third = split(phi)
        pairs = zip(self.left, self.right, strict=True)
        return np.asarray(sum((second @ left) * (third @ right) for left, right in pairs))

    def _replicates(self, phi: Array) -> Array:
        return _psi(phi) @ self.linear + self._products(phi)

    def _summarised(self, phi: Array) -> Array:
        table, size = self.table(), len(self.linear)
        values = _psi(phi) @ table[:size]
        if not self.is_tabled:
            values += self.replication.summarise(self._products(phi))
        elif self.singles_out:
            _, second, third = split(phi)
            products = (second[:, :, None] * third[:, None]).reshape(len(phi), -1)
            values += products @ table[size:]
        return values

    def _each(self, phi: Array) -> Array:
        _, second, third = split(phi)
        values = self.linear[0, :, None] + dot(phi, self.linear[1:-1].T[:, None])
        values += self.linear[-1, :, None] * dot(second, third)
        for left, right in zip(self.left, self.right, strict=True):
            values += dot(second, left.T[:, None]) * dot(third, right.T[:, None])
        return values

    def slopes(self) -> Array:
        """(·, p): the estimate depends on φ₂ and φ₃ through these rows and through φ₂·φ₃."""
        samples = slice(self.replication.n_samples)
        factors = np.vstack([self.left, self.right])[..., samples].transpose(0, 2, 1)
        return np.vstack([*split(self._in_sample[1:-1])[1:], *factors])

    def directions(self) -> tuple[Array, Array, Array]:
        in_phi = split(self.sign * self._in_sample[1:-1])[1:]
        slopes = [unit(slope) for slope in in_phi if slope.any()]
        if len(slopes) == 2 and self.n_mediators > 1:
            slopes += [unit(slopes[0] + slopes[1]), unit(slopes[0] - slopes[1])]
        elif len(slopes) != 1:
            slopes = [unit(np.ones(self.n_mediators))]
        return self.contrast[None], np.array(slopes), np.ones((1, 1))

    def grows(self, exposure_confounded: bool) -> tuple[bool, bool]:
        first, second, _ = split(self.linear[1:-1].T)
        # As Rₘ comes to 1, φ₁ and φ₂·φ₃ grow alike, and in the total effect they cancel.
        cancels = np.abs(first + self.linear[-1]).max() <= 1e-12 * np.abs(first).max()
        by_exposure = exposure_confounded and (self.singles_out or not cancels)
        return self.uses[0] or self.uses[2], bool(second.any()) or by_exposure


def _coefficients(linear: Array, left: Array, right: Array) -> Array:
    """The rows of a `ReducedEffect`'s table, in the sample and in each replicate."""
    if not len(left) or left.shape[1] > _FEW_COLUMNS:
        return linear
    return np.vstack([linear, *np.einsum("jin,jkn->ikn", left, right)])


def _table(replication: Replication, linear: Array, left: Array, right: Array) -> Array:
    table = replication.summarise(_coefficients(linear, left, right))
    return table if len(left) and len(table) == len(linear) else _compressed(table)


def _compressed(table: Array) -> Array:
    """The same estimates and covariances, with no more deviations than there are rows."""
    return np.column_stack([table[:, 0], gram_factor(table[:, 1:])])


def aligned(effects: Sequence[Effect]) -> list[Effect]:
    """The effects with deviations that line up, so that their inner products are covariances."""
    tables = {
        i: effect.replication.summarise(_coefficients(effect.linear, effect.left, effect.right))
        for i, effect in enumerate(effects)
        if isinstance(effect, ReducedEffect)
    }
    if all(isinstance(effect, ReducedEffect) and effect.is_tabled for effect in effects):
        stacked = _compressed(np.concatenate(list(tables.values())))
        ends = np.cumsum([len(table) for table in tables.values()])
        tables = dict(enumerate(np.split(stacked, ends[:-1])))
    return [
        replace(effect, table=partial(tables.__getitem__, i))
        if isinstance(effect, ReducedEffect)
        else effect
        for i, effect in enumerate(effects)
    ]


def as_reduced(
    polynomial: Polynomial, values: Array, whitening: Whitening, replication: Replication
) -> ReducedEffect | None:
    """``values`` is (N,): the effect with no confounder. None if the effect does not reduce."""
    system = whitening.system
    slopes = [slope for product in polynomial for slope in product.slopes]
    in_chain = (s for s in slopes if s.regression.target < system.outcomes.start)
    if not system.n_mediators or any(system.mediator_terms(s.regression) for s in in_chain):
        return None
    contrasts, out_of = _collect(polynomial, system)
    shared = _shared_contrast(contrasts, whitening)
    if shared is None:
        return None
    direction, multiples = shared
    p, sigma_y = whitening.sizes[1], whitening.outcomes.lower[:, 0]
    b, g = apply(whitening.b, direction), whitening.g
    direct = multiples.pop(_DIRECT, np.zeros(1))[:, None]
    common = _take_common(multiples, p)[:, None]

    def out_slope(weights: Array) -> Array:
        """Turns g into the outcome's slope along weights on the mediators' block."""
        return sigma_y * whitening.mediators.whiten(weights[..., None])[..., 0]

    second = (direct - common) * sigma_y * b - (out_slope(out_of) if out_of.any() else 0.0)
    third = -common * sigma_y * g
    products = []
    for j in sorted({j for _, j in multiples if j is not None}):
        into = whitening.mediators.row(j)
        third -= multiples.get((None, j), np.zeros(1))[:, None] * into
        weights = np.zeros((len(values), p))
        for (i, mediator), multiple in multiples.items():
            if i is not None and mediator == j:
                weights[:, i] = multiple
        if weights.any():
            left = out_slope(weights)
            second -= dot(into, b)[:, None] * left
            third -= dot(left, g)[:, None] * into
            products.append((left, into))
    linear = np.hstack([values[:, None], -direct * sigma_y, second, third, common * sigma_y]).T
    contrast = unit(replication.pooled(direction))
    return ReducedEffect.of(whitening.sizes, replication, contrast, linear, products)


def _collect(polynomial: Polynomial, system: System) -> tuple[dict[Key, Array], Array]:
    """Sum like terms: the (N or 1, kₐ) contrasts, and the lone weights on the outcome's slopes."""
    terms: dict[Key, list[Array]] = defaultdict(list)
    out_of: list[Array] = [np.zeros((1, system.sizes[2]))]
    for product in polynomial:
        weight = product.weight[:, None]
        by_target = {slope.regression.target: slope.direction for slope in product.slopes}
        outcome = by_target.pop(system.outcomes.start, None)
        if outcome is not None and not by_target:
            terms[_DIRECT].append(weight * outcome[:, system.exposure])
            out_of.append(weight * outcome[:, system.mediators])
        for target, direction in by_target.items():
            j, contrast = target - system.mediators.start, weight * direction[:, system.exposure]
            if outcome is None:
                terms[None, j].append(contrast)
                continue
            along = outcome[:, system.mediators]
            for i in np.flatnonzero(along.any(axis=0)).tolist():
                terms[i, j].append(along[:, [i]] * contrast)
    sums = {key: cancelling_sum(parts) for key, parts in terms.items()}
    return {key: each for key, each in sums.items() if each.any()}, cancelling_sum(out_of)


def _shared_contrast(
    contrasts: dict[Key, Array], whitening: Whitening
) -> tuple[Array, dict[Key, Array]] | None:
    """An (N, kₐ) whitened unit contrast, and each contrast as (N,) multiples of it, if they are."""
    block = whitening.exposure
    count, size, _ = block.lower.shape
    if size == 1 or not contrasts:
        first, spread = np.broadcast_to(np.eye(size)[0], (count, size)), block.lower[:, 0, 0]
        return first, {key: each[:, 0] / spread for key, each in contrasts.items()}
    stacked = np.stack(np.broadcast_arrays(*contrasts.values()), axis=-1)
    whitened = (block.rotation @ solve_lower(block.lower, stacked)).transpose(2, 0, 1)
    direction = unit(whitened[norm(whitened[:, 0]).argmax()])
    direction *= np.where(direction @ direction[0] < 0, -1.0, 1.0)[:, None]
    along = dot(whitened, direction)
    across = norm(whitened - along[..., None] * direction)
    if (across.max(axis=1) > _PARALLEL * np.abs(along).max(axis=1)).any():
        return None
    return direction, dict(zip(contrasts, along, strict=True))


def _take_common(multiples: dict[Key, Array], p: int) -> Array:
    """Factor out the weight that most mediators share, as the coefficient of φ₂·φ₃."""
    own = [multiples.get((j, j), np.zeros(1)) for j in range(p)]
    in_sample = np.array([each[0] for each in own])
    counts = np.isclose(in_sample[:, None], in_sample, rtol=CANCELLED, atol=0).sum(axis=1)
    common = own[int(np.where(counts == counts.max(), np.abs(in_sample), np.inf).argmin())]
    for j, each in enumerate(own if common.any() else ()):
        multiples[j, j] = cancelling_sum([each, -common])
        if not multiples[j, j].any():
            del multiples[j, j]
    return common
