"""The factors of a design, read back from their columns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bksens.design.coding import CodedTerm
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


def design_terms(design: Design, groupings: Sequence[Grouping]) -> tuple[str, ...]:
    """The terms that are factors of many levels, or that say the same as one of the groupings."""
    names = {each.name for each in groupings}
    if len(design.matrix) and (few := [each for each in groupings if each.size <= MANY_LEVELS]):
        # Labels that were given as values may have no name, or another.
        names |= {f.name for f, _ in factors_of(design) if any(_is_same(f, each) for each in few)}

    def is_of_design(coded: CodedTerm) -> bool:
        is_factor = not coded.term.key.isdisjoint(design.encoder.levels)
        subjects = ":".join(each.subject or each.name for each in coded.term.factors)
        return subjects in names or (is_factor and len(coded.labels) >= MANY_LEVELS)

    return tuple(coded.term.name for coded in design.encoder.terms if is_of_design(coded))


def _is_same(one: Grouping, other: Grouping) -> bool:
    return one.size == other.size == len(np.unique(one.codes * other.size + other.codes))
