"""The options of `fit`, checked against each other and against the model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from bksens.arguments import flag, generator, one_of, whole_number
from bksens.data.rows import Grouping, crossed
from bksens.design import build
from bksens.design.matrix import Design, exposure_factors, fixed_effect_terms
from bksens.effects.system import System
from bksens.errors import BksensError, option, quoted
from bksens.inference.draws import Draws, Resampling, identifying_rows
from bksens.inference.sandwich import Influence, RowInfluence
from bksens.limits import MAX_DRAWS, MAX_REPLICATE_CELLS
from bksens.linalg import Array
from bksens.regression import adjust
from bksens.regression.basis import Basis
from bksens.regression.checked import CheckedDesign, check_design
from bksens.regression.units import Units

COV_TYPES = ("bootstrap", "HC0", "HC1", "HC3", "cluster", "jackknife", "nonrobust")
INTERVALS = ("wald", "percentile")
# The kinds of standard error that use each option.
_USED_BY = {
    "groups": ("bootstrap", "cluster", "jackknife"),
    "strata": ("bootstrap", "cluster"),
    "resamples": ("bootstrap",),
    "buckets": ("bootstrap",),
}
# With fewer buckets, the standard errors are too noisy for the normal distribution to hold.
_FEWEST_BUCKETS = 100


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `Model.fit`, which explains them."""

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

    def with_defaults(self, defaults: Mapping[str, Any]) -> Options:
        """Fill in the ``cov_type``, ``groups`` and ``use_t`` of the regressions that were given.

        Their clusters serve any kind of standard error that takes clusters.
        """
        groups, kind, use_t = _groups(self.groups, self.cov_kwds), self.cov_type, self.use_t
        if kind is None and (groups is None or defaults.get("groups") is not None):
            kind = defaults.get("cov_type")
            use_t = defaults.get("use_t") if use_t is None else use_t
        if groups is None and str(kind).lower() in _USED_BY["groups"]:
            groups = defaults.get("groups")
        return replace(self, cov_type=kind, groups=groups, use_t=use_t, cov_kwds=None)

    def checked(self, model: CheckedDesign) -> Options:
        buckets = self.buckets
        options = replace(
            self,
            cov_type=_cov_type(self.cov_type, model),
            n_boot=whole_number("n_boot", self.n_boot, 2, MAX_DRAWS),
            use_t=flag("use_t", self.use_t),
            progress=flag("progress", self.progress),
            interval=one_of("interval", self.interval, INTERVALS),
            nest=flag("nest", self.nest),
            buckets=None if buckets is None else whole_number("buckets", buckets, _FEWEST_BUCKETS),
        )
        _check_uses(options, model)
        _check_size(options, model)
        return options

    def seed(self) -> int | None:
        """The number that repeats the draws. Without ``rng``, only a bootstrap has a random one."""
        if self.resamples is not None:
            return None
        if self.rng is None and self.cov_type != "bootstrap":
            return 0
        source = generator(self.rng)
        return int(self.rng) if isinstance(self.rng, Integral) else int(source.integers(2**53))


def named(argument: str) -> str:
    """An argument in a message, without its value."""
    return option(argument, python=argument)


def _groups(groups: Any, cov_kwds: Mapping[str, Any] | None) -> Any:
    if cov_kwds is None:
        return groups
    if not isinstance(cov_kwds, Mapping) or set(cov_kwds) - {"groups"}:
        given = quoted(cov_kwds) if isinstance(cov_kwds, Mapping) else type(cov_kwds).__name__
        raise BksensError(
            f"{named('cov_kwds')} takes a dict with 'groups' and nothing else, not {given}."
        )
    if groups is not None and "groups" in cov_kwds:
        raise BksensError(f"{named('groups')} is given twice, once in cov_kwds. Give it once.")
    return cov_kwds.get("groups", groups)


def _cov_type(cov_type: Any, model: CheckedDesign) -> str:
    if cov_type is None:
        cov_type = "bootstrap" if isinstance(model.design, Design) else "nonrobust"
    known = {name.lower(): name for name in COV_TYPES}
    if not isinstance(cov_type, str) or cov_type.lower() not in known:
        raise BksensError(
            f"{option('cov_type', cov_type)} is unknown. Use one of {quoted(COV_TYPES)}."
        )
    cov_type = known[cov_type.lower()]
    if cov_type != "nonrobust" and not model.stream:
        model.rows(option("cov_type", cov_type), f"Use {option('cov_type', 'nonrobust')}.")
    return str(cov_type)


def _check_uses(options: Options, model: CheckedDesign) -> None:
    kind = option("cov_type", options.cov_type)
    for name, users in _USED_BY.items():
        if getattr(options, name) is None:
            continue
        if not model.stream:
            model.rows(named(name))
        if options.cov_type not in users:
            choices = " or ".join(option("cov_type", each) for each in users)
            raise BksensError(
                f"{kind} would ignore {named(name)}. Use {choices}, or leave {named(name)} out."
            )
    if options.cov_type in ("cluster", "jackknife") and options.groups is None:
        raise BksensError(f"{kind} needs {option('groups')}, the column that names the clusters.")
    if options.nest and (options.groups is None or options.strata is None):
        raise BksensError(
            f"{option('nest', True)} says that the clusters' labels start again in each stratum, "
            f"so it needs both {option('groups')} and {option('strata')}."
        )
    if options.resamples is not None and options.buckets is not None:
        raise BksensError(
            f"{named('resamples')} are draws of rows, and {named('buckets')} would draw buckets in "
            f"their place. Give one of them."
        )
    if options.resamples is not None and not isinstance(options.resamples, Iterable):
        raise BksensError(
            f"{named('resamples')} must hold one array of row positions for each draw."
        )


def _check_size(options: Options, model: CheckedDesign) -> None:
    name, count = "n_boot", options.n_boot
    if isinstance(options.resamples, Sized):
        name, count = "resamples", len(options.resamples)
    copies = len(model.imputations) or 1
    most = min(MAX_DRAWS, MAX_REPLICATE_CELLS // model.basis.n_targets**2) // copies
    if count > most:
        each = f" in each of {copies:,} imputations" if model.imputations else ""
        raise BksensError(
            f"{named(name)} asks for {count:,} draws{each}, and the limit for a model of this size "
            f"is {most:,}. Ask for fewer."
        )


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
        design, groups, other_groups, strata = build.regroup(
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
            if not any(adjust.is_nested(levels.codes, each.codes) for each in self.clusters)
        ]

    @cached_property
    def n_absorbed(self) -> int:
        if self.groups is None:
            return self.checked.n_absorbed
        return adjust.count_parameters([levels.codes for levels in self.crossing_levels])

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
    if groups is not None and not adjust.is_nested(groups.codes, strata.codes):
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
