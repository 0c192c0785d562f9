"""The folds of a learner, drawn or given, which keep every cluster whole."""

from __future__ import annotations

from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from bksens.arguments import whole_number
from bksens.data.rows import Folds, Grouping, count_missing, label_columns, make_grouping
from bksens.design.matrix import Design
from bksens.errors import BksensError, named, option, suppressed
from bksens.inference.sampling import Sampling
from bksens.regression.adjust import is_nested
from bksens.regression.checked import check_design

_FOLDS = 5


def with_folds(sampling: Sampling, given: Any, seed: int, progress: bool | None) -> Sampling:
    """The sampling of the design's out-of-fold residuals. ``given`` is the user's ``folds``."""
    design, seed = sampling.checked.design, seed % 2**32  # scikit-learn takes no larger seed.
    if given is None or isinstance(given, Number):
        count = _FOLDS if given is None else whole_number("folds", given, 2)
        sets = sampling.groups, *sampling.clusters[1:]
        folds = Folds(tuple(_drawn(each, design.rows.used, count, seed) for each in sets), seed)
    else:
        folds = Folds(_given(design, given, sampling.clusters), seed, are_given=True)
    if not all(len(train) for train, _ in folds.splits()):
        raise BksensError(
            f"With two-way clusters, a learner is fitted to the rows that share neither fold with "
            f"those it predicts, and for some there are none. Use more {named('folds')}, or one "
            f"set of clusters."
        )
    parts = tuple(replace(each, folds=folds) for each in design.imputations)
    with suppressed():  # The design gave its warnings when it was built.
        checked = check_design(replace(design, folds=folds, imputations=parts), progress)
    return replace(sampling, checked=checked)


def _drawn(clusters: Grouping | None, nobs: int, count: int, seed: int) -> Grouping:
    from sklearn.model_selection import GroupKFold, KFold

    size, units = (nobs, "rows") if clusters is None else (clusters.size, "clusters")
    if count > size:
        raise BksensError(
            f"{option('folds', count)} is more than the {size:,} {units}, and each fold needs one. "
            f"Ask for fewer."
        )
    splitter = (KFold if clusters is None else GroupKFold)(count, shuffle=True, random_state=seed)
    codes, groups = np.empty(nobs, np.intp), None if clusters is None else clusters.codes
    for fold, (_, test) in enumerate(splitter.split(codes, groups=groups)):
        codes[test] = fold
    return Grouping("folds", codes, count)


def _given(design: Design, given: Any, clusters: list[Grouping]) -> tuple[Grouping, ...]:
    if hasattr(given, "get_n_splits"):
        raise BksensError(
            f"{named('folds')} is a {type(given).__name__}. Give the number of folds, or each "
            f"row's fold as a column's name or as values."
        )
    assert design.table is not None
    columns = [each.take(design.positions) for each in label_columns(design.table, given, "folds")]
    if len(columns) != max(len(clusters), 1):
        wanted = "a list of two, one for each set of clusters" if clusters[1:] else "one"
        raise BksensError(
            f"{named('folds')} has {len(columns)} column(s) of labels. Give {wanted}, or the "
            f"number of folds."
        )
    if count := next(filter(None, count_missing(columns).values()), 0):
        raise BksensError(
            f"{named('folds')} is missing in {count:,} of the rows used. Give each a fold."
        )
    ways = tuple(map(make_grouping, columns))
    if min(each.size for each in ways) < 2:
        raise BksensError(
            f"{named('folds')} puts every row used in one fold, which leaves none to learn from. "
            f"Give two or more."
        )
    for groups, folds in zip(clusters, ways, strict=False):
        if not is_nested(groups.codes, folds.codes):
            raise BksensError(
                f"{named('folds')} splits some clusters of {groups.name!r}, so the learner would "
                f"predict a row from others of its cluster. Give all the rows of a cluster one "
                f"fold, or give the number of folds."
            )
    return ways
