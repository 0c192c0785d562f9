"""The factors of a design, read back from their columns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bksens.design.coding import CodedTerm
from bksens.design.grouping import crossed
from bksens.design.values import Design, Grouping

# A factor with more levels than this is taken for a set of fixed effects.
MANY_LEVELS = 10


def factors_of(design: Design, more_than: int = 1) -> Iterator[tuple[Grouping, tuple[Any, ...]]]:
    """Each factor that is a term of its own on the right side, with its levels."""
    stop = 0
    for coded in design.encoder.terms[: -len(design.names.outcomes)]:
        start, stop = stop, stop + len(coded.labels)
        factor, *others = coded.term.factors
        levels = design.encoder.levels.get(factor.key, ())
        if others or len(levels) <= more_than:
            continue
        # Under any contrast, each level has its own value of a random sum of the columns.
        weights, sums = 1 + np.random.default_rng(0).random(stop - start), np.zeros(len(levels))
        for weight, (piece,) in zip(weights, coded.products, strict=True):
            sums += weight * piece.by_level(len(levels))
        order = np.argsort(sums)
        middles = (sums[order][1:] + sums[order][:-1]) / 2
        codes = order[np.searchsorted(middles, design.matrix[:, start:stop] @ weights)]
        yield Grouping(factor.subject or factor.name, codes, len(levels)), levels


def fixed_effect_terms(design: Design, groupings: Sequence[Grouping] = ()) -> list[str]:
    """The factors of many levels, a panel's periods, and the terms that repeat a grouping."""
    names = {each.name for each in groupings}
    factors = [factor for factor, _ in factors_of(design)] if len(design.matrix) else []
    many = [*groupings, *design.absorb, *(each for each in factors if each.size > MANY_LEVELS)]
    for factor in (each for each in factors if each.size <= MANY_LEVELS):
        # Labels that were given as values may have no name, or another.
        if any(_is_same(factor, each) or _is_period(factor, each) for each in many):
            names.add(factor.name)

    def is_fixed_effect(coded: CodedTerm) -> bool:
        is_factor = not coded.term.key.isdisjoint(design.encoder.levels)
        return coded.term.subjects in names or (is_factor and len(coded.labels) >= MANY_LEVELS)

    return [coded.term.name for coded in design.encoder.terms if is_fixed_effect(coded)]


def exposure_factors(design: Design) -> list[str]:
    """The terms that an exposure such as ``treat:post`` is the product of."""
    parts = {part for name in design.names.exposures if ":" in name for part in name.split(":")}
    return [coded.term.name for coded in design.encoder.terms if coded.term.subjects in parts]


def _is_same(one: Grouping, other: Grouping) -> bool:
    return one.size == other.size == crossed(one, other).size


def _is_period(factor: Grouping, units: Grouping) -> bool:
    """Whether no unit has two rows at one level, though units have several rows."""
    nobs = len(factor.codes)
    may_be = 2 * units.size <= nobs <= factor.size * units.size
    return may_be and crossed(factor, units).size == nobs
