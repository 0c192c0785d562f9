"""How the rows were sampled: their clusters and strata, and the degrees of freedom they leave."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bksens import design as designs
from bksens.core.linalg import Array
from bksens.core.system import System
from bksens.design.dummies import exposure_factors, fixed_effect_terms
from bksens.design.grouping import crossed
from bksens.design.values import Design, Grouping
from bksens.errors import BksensError, option
from bksens.fitting.checked import CheckedDesign, check_design
from bksens.fitting.fit_options import Options, named
from bksens.inference import absorb
from bksens.inference.basis import Basis
from bksens.inference.draws import Draws
from bksens.inference.gram import Resampling
from bksens.inference.identification import identifying_rows
from bksens.inference.influence import Influence, RowInfluence
from bksens.inference.units import Units


@dataclass(frozen=True)
class Sampling:
    """A design on the rows that have a cluster and a stratum.

    ``other_groups`` are the second clusters of two-way clustering. ``cautions`` collects what
    comes to light as the rows are read.
    """

    checked: CheckedDesign
    groups: Grouping | None = None
    other_groups: Grouping | None = None
    strata: Grouping | None = None
    cautions: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, checked: CheckedDesign, options: Options) -> Sampling:
        if options.groups is None and options.strata is None:
            return cls(checked)
        before = checked.rows(named("groups"))
        design, groups, other_groups, strata = designs.regroup(
            before, groups=options.groups, strata=options.strata, nest=options.nest
        )
        if design.matrix is not before.matrix:
            checked = check_design(design, options.progress)
        elif design is not before:
            checked = replace(checked, design=design)
        return cls.grouped(checked, options, groups, other_groups, strata)

    @staticmethod
    def grouped(
        checked: CheckedDesign,
        options: Options,
        groups: Grouping | None,
        other_groups: Grouping | None,
        strata: Grouping | None,
    ) -> Sampling:
        if other_groups is not None:
            _check_two_way(options)
        if strata is not None:
            groups = crossed(groups, strata) if groups and options.nest else groups
            _check_strata(groups, strata, checked.nobs, options.use_t)
        return Sampling(checked, groups, other_groups, strata)

    @cached_property
    def units(self) -> Units:
        codes = (each.codes if each else None for each in (self.groups, self.strata))
        empty = None if self.strata is None else self.strata.empty
        return replace(Units.of(self.checked.nobs, *codes), empty=empty)

    def buckets(self, options: Options, seed: int) -> Units | None:
        """The buckets to resample, unless there are no more rows or clusters than that."""
        if options.buckets is None or options.buckets >= self.units.count:
            return None
        return self.units.in_buckets(options.buckets, seed)

    def resampling(self, basis: Basis, draws: Draws) -> Resampling:
        needed = None
        if self.crossing_levels:
            levels = [each.codes for each in self.checked.absorb]
            clusters = None if self.groups is None else self.groups.codes
            needed = identifying_rows(basis, self.checked.system, levels, clusters)
        return Resampling(basis, draws, needed=needed)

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
        return (
            by_row
            if self.groups is None
            else np.asarray(np.bincount(self.groups.codes, by_row), float)
        )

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
        if not isinstance(design, Design):
            return ()
        return (*fixed_effect_terms(design, groupings), *exposure_factors(design))

    @cached_property
    def crossing_levels(self) -> list[Grouping]:
        """The absorbed sets that do not nest in clusters. Only they cost degrees of freedom."""
        return [
            levels
            for levels in self.checked.absorb
            if not any(absorb.is_nested(levels.codes, each.codes) for each in self.clusters)
        ]

    @cached_property
    def n_absorbed(self) -> int:
        if self.groups is None:
            return self.checked.n_absorbed
        return absorb.count_parameters([levels.codes for levels in self.crossing_levels])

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


def _check_two_way(options: Options) -> None:
    if options.cov_type != "cluster":
        raise BksensError(
            f"{option('cov_type', options.cov_type)} takes one set of clusters, and "
            f"{named('groups')} gives two. For two-way clustering, use "
            f"{option('cov_type', 'cluster')}."
        )
    if options.strata is not None:
        raise BksensError(
            f"Two-way clustering cannot be combined with {named('strata')}. Leave "
            f"{named('strata')} out, which errs towards wider intervals."
        )


def _check_strata(groups: Grouping | None, strata: Grouping, nobs: int, use_t: bool | None) -> None:
    if groups is not None and not absorb.is_nested(groups.codes, strata.codes):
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
