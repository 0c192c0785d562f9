"""The columns that a learner predicts: the targets, with the factors of each product centred.

Far from the origin, ``a:m`` is nearly a multiple of ``a``, and the learner's errors in the two
would swamp their difference. So it predicts the centred product. The raw one is that plus lower
terms, and so are its residuals.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bksens.design.coding import CodedTerm, Piece, Values
from bksens.design.inputs import Averages
from bksens.design.spec import Spec
from bksens.design.syntax import Term
from bksens.linalg import Array, Positions

# A piece: its factor's key, its index, and whether it is a column of a contrast.
Key = tuple[str, int, bool]


@dataclass(frozen=True)
class CentredTargets:
    """(n, J) ``columns``, whose residuals times ``conversion`` (J, T) are those of the targets.

    ``labels`` has the first target that needs each column.
    """

    columns: Array
    conversion: Array
    labels: tuple[str, ...]

    def take(self, rows: Positions) -> CentredTargets:
        return replace(self, columns=self.columns[rows])


class _Split(NamedTuple):
    """A piece is the sum of these ``slopes`` times the pieces' ``centred`` values, or 1 for None.

    ``alone`` is what the learner predicts where the piece is in no product.
    """

    centred: Array
    alone: Array
    slopes: dict[Key | None, float]
    is_target: bool


def centred_targets(
    spec: Spec, terms: Sequence[CodedTerm], n_targets: int, values: Values, averages: Averages
) -> CentredTargets:
    every = [pair for coded in terms for pair in zip(coded.labels, coded.products, strict=True)]
    targets, splits = every[-n_targets:], _splits(spec, terms, values, averages)
    shares: dict[tuple[Key, ...], Array] = {}
    for target, (_, pieces) in enumerate(targets):
        for chosen in itertools.product(*(splits[_key(each)].slopes.items() for each in pieces)):
            keys = tuple(sorted(key for key, _ in chosen if key is not None))
            # A function of the covariates alone has no residuals.
            if any(splits[key].is_target for key in keys):
                own = shares.setdefault(keys, np.zeros(n_targets))
                own[target] += math.prod(slope for _, slope in chosen)
    columns = [
        np.prod([splits[key].centred for key in keys], 0) if keys[1:] else splits[keys[0]].alone
        for keys in shares
    ]
    labels = tuple(targets[int(np.argmax(each != 0))][0] for each in shares.values())
    return CentredTargets(np.column_stack(columns), np.array(list(shares.values())), labels)


def _key(piece: Piece) -> Key:
    return piece.key, piece.index, piece.contrast is not None


def _splits(
    spec: Spec, terms: Sequence[CodedTerm], values: Values, averages: Averages
) -> dict[Key, _Split]:
    """Of the pieces that share a variable with a target."""
    variables = {key: each.variables for key, each in spec.expressions.items()}
    factors = {factor.key: Term((factor,)) for coded in terms for factor in coded.term.factors}
    exposures = {key for key, term in factors.items() if spec.block(term) == "exposure"}
    targets = exposures | spec.mediator_keys | {key for each in spec.outcomes for key in each.key}
    used = spec.variables_of(key for c in terms if c.term.key & targets for key in c.term.key)
    pieces = {
        _key(piece): piece
        for coded in terms
        for piece in itertools.chain(*coded.products)
        if variables[piece.key] & used
    }
    splits: dict[Key, _Split] = {}
    for key in sorted(pieces, key=lambda key: (key[0] in targets, len(variables[key[0]]))):
        factor, raw = key[0], np.array(pieces[key].of(values[key[0]]), float)
        mean = averages.product([pieces[key]], values)
        split = _Split(raw - mean, raw, {key: 1.0, None: mean}, factor in targets)
        earlier = [e for e in splits if e[0] != factor and variables[e[0]] & variables[factor]]
        if factor in exposures and any(each[0] in exposures for each in earlier):
            regressors = {each: splits[each].centred for each in earlier}
            split = _less_earlier(split, regressors, averages.weights)
        splits[key] = split
    return splits


def _less_earlier(split: _Split, earlier: dict[Key, Array], weights: Array | None) -> _Split:
    """A further term of the exposure, such as ``I(a**2)``, has no factors. Regress it instead."""
    regressors = np.column_stack(list(earlier.values()))
    roots = np.ones(len(regressors)) if weights is None else np.sqrt(weights)
    slopes = np.linalg.lstsq(roots[:, None] * regressors, roots * split.centred, rcond=None)[0]
    own = split.centred - regressors @ slopes
    return _Split(own, own, split.slopes | dict(zip(earlier, slopes, strict=True)), True)
