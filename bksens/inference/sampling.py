"""How the rows were sampled: their clusters and strata, and the degrees of freedom they leave."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bksens import combinations
from bksens.data.rows import Grouping, crossed
from bksens.design.build import regroup
from bksens.design.matrix import Design, exposure_factors, fixed_effect_terms
from bksens.effects.system import System
from bksens.errors import BksensError, named, option
from bksens.inference.draws import Draws, Resampling, identifying_rows
from bksens.inference.levels import LevelResampling
from bksens.inference.sandwich import Influence, RowInfluence
from bksens.linalg import Array
from bksens.regression.adjust import is_nested
from bksens.regression.basis import Basis
from bksens.regression.checked import CheckedDesign, check_design
from bksens.regression.clusters import clusters_of, level_option
from bksens.regression.units import Units


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `Model.fit`, which explains them. ``seed`` is taken from ``rng``."""

    cov_type: Any
    n_boot: int
    rng: Any
    groups: Any
    strata: Any
    resamples: Iterable[Any] | None
    use_t: bool | None
    progress: bool | None
    cov_kwds: Mapping[str, Any] | None
    interval: str
    nest: bool | None
    buckets: int | None
    folds: Any
    seed: int = 0


@dataclass(frozen=True)
class Sampling:
    """A design on the rows that have a cluster and a stratum.

    ``other_groups`` are the second clusters of two-way clustering.
    """

    checked: CheckedDesign
    groups: Grouping | None = None
    other_groups: Grouping | None = None
    strata: Grouping | None = None

    @classmethod
    def of(cls, checked: CheckedDesign, options: Options) -> Sampling:
        if options.groups is None and options.strata is None:
            return cls(checked)
        before = checked.rows(named("groups"))
        design, groups, other_groups, strata = regroup(
            before, groups=options.groups, strata=options.strata, nest=options.nest
        )
        if design.matrix is before.matrix:
            checked = checked.with_design(design)
        else:
            checked = check_design(design, options.progress)
        return cls.grouped(checked, options, groups, other_groups, strata)

    @staticmethod
    def grouped(
        checked: CheckedDesign,
        options: Options,
        groups: Grouping | None,
        other_groups: Grouping | None,
        strata: Grouping | None,
    ) -> Sampling:
        if strata is not None:
            if other_groups is not None:
                combinations.refuse(
                    {"two-way clusters": "Two-way clustering", "strata": named("strata")}
                )
            groups = crossed(groups, strata) if groups and options.nest else groups
            _check_strata(groups, strata, checked.nobs, options.use_t)
        sampling = Sampling(checked, groups, other_groups, strata)
        if checked.design.level is not None:
            _check_level(checked.design, sampling.clusters, options.nest)
        return sampling

    @cached_property
    def units(self) -> Units:
        codes = (each.codes if each else None for each in (self.groups, self.strata))
        empty = None if self.strata is None else self.strata.empty
        return replace(Units.of(self.checked.nobs, *codes), empty=empty)

    def buckets(self, options: Options) -> Units | None:
        """The buckets to resample, unless there are no more rows or clusters than that."""
        if options.buckets is None or options.buckets >= self.units.count:
            return None
        return self.units.in_buckets(options.buckets, options.seed)

    def resampling(self, basis: Basis, draws: Draws) -> Resampling:
        if (sums := self.checked.cluster_sums()) is not None:
            return LevelResampling(basis, draws, sums=sums)
        needed = None
        if self.crossing_levels:
            levels = [each.codes for each in self.checked.design.absorb]
            clusters = None if self.groups is None else self.groups.codes
            needed = identifying_rows(basis, self.checked.system, levels, clusters)
        return Resampling(basis, draws, needed=needed)

    def ways(self, factor: float) -> list[tuple[float, Grouping]]:
        """Two-way clustering adds the second clusters' sandwich, and subtracts that of the cells.

        Each has its own G/(G − 1) in place of the first clusters', which is in ``factor``.
        """
        if self.groups is None or self.other_groups is None:
            return []
        common = factor * (1 - 1 / self.groups.size)
        signed = (1, self.other_groups), (-1, crossed(self.groups, self.other_groups))
        return [(sign * common * each.size / (each.size - 1), each) for sign, each in signed]

    def influence(self, progress: bool | None, clusters: Grouping | None = None) -> Influence:
        """That of the units, or of other clusters."""
        units = self.units if clusters is None else Units.of(self.checked.nobs, clusters.codes)
        return RowInfluence(units, progress)

    @property
    def exposure_shares(self) -> Array | None:
        """Each row's or cluster's share of the exposure's own variation, if that is known."""
        basis, system = self.checked.basis, self.checked.system
        if basis.rows is None:
            return None
        by_row = basis.rows[:, system.exposure.start - system.width] ** 2 / basis.nobs
        if self.groups is None:
            return by_row
        return np.asarray(np.bincount(self.groups.codes, by_row), float)

    @property
    def effective_units(self) -> float:
        """How many rows or clusters, with equal shares, would carry the exposure's variation."""
        shares = self.exposure_shares
        return self.checked.nobs if shares is None else float(1 / (shares @ shares))

    @property
    def clusters(self) -> list[Grouping]:
        return [each for each in (self.groups, self.other_groups) if each is not None]

    @property
    def design_terms(self) -> tuple[str, ...]:
        design, groupings = self.checked.design, [*self.clusters, *filter(None, [self.strata])]

        return (*fixed_effect_terms(design, groupings), *exposure_factors(design))

    @cached_property
    def crossing_levels(self) -> list[Grouping]:
        return self.checked.adjuster.crossing_levels(self.clusters)

    @cached_property
    def n_absorbed(self) -> int:
        """The adjuster's parameters that cost degrees of freedom."""
        if self.groups is None:
            return self.checked.n_absorbed
        return self.checked.adjuster.n_parameters(self.clusters)

    def without_rows(self) -> Sampling:
        groupings = (
            each and each.without_rows() for each in (self.groups, self.other_groups, self.strata)
        )
        return Sampling(self.checked.without_rows(), *groupings)

    def df_resid(self, system: System) -> int:
        """The degrees of freedom of this System's outcome regression."""
        spent = self.checked.basis.split + len(system.outcome_regressions[0].regressors)
        return self.checked.nobs - self.n_absorbed - spent

    @property
    def df(self) -> int:
        """The degrees of freedom of tests and intervals."""
        if self.groups is None:
            return self.df_resid(self.checked.system)
        return min(each.size for each in self.clusters) - (self.strata.size if self.strata else 1)


def _check_level(design: Design, groups: list[Grouping], nest: bool | None) -> None:
    clusters = clusters_of(design)
    if not any(is_nested(clusters.codes, each.codes) for each in groups):
        raise BksensError(
            f"Some clusters of {level_option(design)} lie in several "
            f"{'strata' if nest else option('groups', groups[0].name)}, and each must lie in "
            f"one. If their labels start again in each, join the names, as in 'school:pupil'. "
            f"Otherwise leave {named('nest' if nest else 'groups')} out."
        )


def _check_strata(groups: Grouping | None, strata: Grouping, nobs: int, use_t: bool | None) -> None:
    if groups is not None and not is_nested(groups.codes, strata.codes):
        raise BksensError(
            f"Some clusters of {option('groups', groups.name)} lie in several strata of "
            f"{strata.name!r}, so they cannot have been drawn within strata. If their labels start "
            f"again in each stratum, pass {option('nest', True)}."
        )
    if strata.size < (nobs if groups is None else groups.size):
        return
    if strata.empty is None:
        raise BksensError(
            f"Every stratum of {option('strata', strata.name)} has one row or cluster, so nothing "
            f"varies within strata. Merge similar strata, or leave {named('strata')} out."
        )
    if groups is not None and use_t is not False:
        raise BksensError(
            f"Every stratum of {option('strata', strata.name)} has rows used in just one cluster, "
            f"which leaves the t distribution no degrees of freedom. With many strata, pass "
            f"{option('use_t', False)}. Otherwise merge similar strata."
        )
