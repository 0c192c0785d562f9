"""The sums that each kind of standard error needs, from passes over the partitions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce

import numpy as np

from bksens import limits, seed_constants
from bksens.data.rows import Grouping
from bksens.errors import BksensError, option, recording
from bksens.inference.coordinates import VechCoordinates
from bksens.inference.draws import Draws, RandomDraws, Resampling
from bksens.inference.sampling import Options, Sampling
from bksens.inference.sandwich import Influence, RowInfluence, TabulatedInfluence
from bksens.linalg import Array, principal_root
from bksens.regression.basis import Basis
from bksens.regression.checked import CheckedDesign
from bksens.regression.units import BucketAssignment, Units
from bksens.streaming.clusters import ByCell, ByRank, ClusterCounts, Labelled, count_clusters
from bksens.streaming.passes import Part, StreamedDesign, data_changed
from bksens.streaming.sums import Clusters, OuterProductSums, UnitSums, n_products, on_rows

# One pass holds at most this many partial sums (80 MB) for clusters that span partitions.
_UNFINISHED_CELLS = 10_000_000
# Up to this many coordinates, one pass for them all is cheap, and serves every benchmark.
_FEW_PAIRS = 300


@dataclass(frozen=True, kw_only=True)
class Streamed(Sampling):
    """The groupings' codes are for the cells of ``cluster_counts``, in place of the rows."""

    stream: StreamedDesign
    cluster_counts: ClusterCounts | None
    n_buckets: int
    progress: bool | None
    influences: dict[bytes, Influence] = field(default_factory=dict)

    @classmethod
    def of(cls, checked: CheckedDesign, options: Options) -> Streamed:
        stream = checked.design
        assert isinstance(stream, StreamedDesign)
        cluster_counts = groups = other_groups = strata = None
        if options.groups is not None or options.strata is not None:
            labelled = Labelled.of(stream, options.groups, options.strata)
            ranked = options.groups is None
            with recording() as raised:
                checked, stream, cluster_counts = count_clusters(
                    checked, labelled.stream, ranked, options.progress
                )
                groups, other_groups, strata = labelled.groupings(cluster_counts.cells.table())
            if strata and checked.nobs < stream.rows.given:
                strata = labelled.with_empty_units(
                    strata, cluster_counts.cells, options.nest, options.progress
                )
            checked = checked.with_design(checked.design.with_warnings(raised))
        fitting = seed_constants.BUCKET_CELLS // n_products(checked.basis)
        usual = int(np.clip(fitting, seed_constants.FEWEST_BUCKETS, seed_constants.MOST_BUCKETS))
        return cls(
            **vars(Sampling.grouped(checked, options, groups, other_groups, strata)),
            stream=stream,
            cluster_counts=cluster_counts,
            n_buckets=options.buckets or usual,
            progress=options.progress,
        )

    @cached_property
    def units(self) -> Units:
        if self.groups is not None:
            return super().units
        if self.strata is None or self.cluster_counts is None:
            return Units.of(self.checked.nobs)
        sizes = np.bincount(self.strata.codes, self.cluster_counts.rows).astype(np.intp)
        return Units(self.checked.nobs, None, None, np.r_[0, np.cumsum(sizes)], self.strata.empty)

    @property
    def exposure_shares(self) -> Array | None:
        if self.groups is None or self.cluster_counts is None:
            return None
        return np.bincount(self.groups.codes, self.cluster_counts.exposure) / self.checked.nobs

    def buckets(self, options: Options) -> Units | None:
        if self.n_buckets >= self.units.count:
            return None
        if self.groups is not None:
            return self.units.in_buckets(self.n_buckets, options.seed)
        return Units.of_buckets(self._assignment(options.seed))

    def resampling(self, basis: Basis, draws: Draws) -> Resampling:
        assert isinstance(draws, RandomDraws)
        if draws.units.count * n_products(basis) > limits.MAX_BUCKET_CELLS:
            raise BksensError(
                f"The bootstrap would keep {n_products(basis):,} sums for each of "
                f"{draws.units.count:,} buckets, and the limit is {limits.MAX_BUCKET_CELLS:,} in "
                f"all. Ask for fewer in {option('buckets')}, merge any small strata, or use "
                f"{option('cov_type', 'HC1' if self.groups is None else 'cluster')}."
            )
        task = partial(_products, basis, self._finder(draws))
        scanned = self.stream.scan(task, "Buckets", self.progress)
        totals = self.stream.confirmed(scanned)
        caution = None
        if self.groups is None and scanned.order != self.stream.order:
            caution = (
                "The table gave its rows in another order than when the model was built, as after "
                "a join or a shuffle. The bootstrap is valid, but its seed will not repeat it. "
                "Sort the table by a unique key, or save it as Parquet and read that."
            )
        if self.units.empty is not None:  # A bucket may hold no row that is used.
            draws = replace(draws, units=draws.units.keeping(totals.codes))
        if len(totals.codes) != draws.units.count or not totals.are_of(basis):
            raise data_changed()
        return Resampling(basis, draws, totals.sums.T, caution=caution)

    def influence(self, progress: bool | None, clusters: Grouping | None = None) -> Influence:
        """One for each set of clusters, so that a second System costs no second pass."""
        strata, clusters = (None, clusters) if clusters else (self.strata, self.groups)
        key = b"" if clusters is None else clusters.codes.tobytes()
        if key not in self.influences:
            self.influences[key] = _Influence(
                self.stream, self.cluster_counts, clusters, strata, self.units, progress
            )
        return self.influences[key]

    def _assignment(self, seed: int) -> BucketAssignment:
        return BucketAssignment(self.units.sampled, self.n_buckets, seed)

    def _finder(self, draws: RandomDraws) -> ByCell | ByRank:
        units, cluster_counts = draws.units, self.cluster_counts
        assignment = None if units is self.units else self._assignment(draws.seed)
        if cluster_counts is None:
            return ByRank.unstratified(self.stream.sizes, assignment)
        if self.groups is None:
            assert self.strata is not None
            return ByRank.stratified(cluster_counts, self.strata.codes, assignment)
        codes = np.empty(len(self.groups.codes), np.intp)
        codes[units.order] = units.per_row(np.arange(units.count), slice(0, units.count))
        return ByCell(cluster_counts.cells.without_sums(), codes)


def _products(basis: Basis, finder: ByCell | ByRank, part: Part) -> UnitSums:
    return UnitSums.of_products(on_rows(basis, part), finder.of(part))


@dataclass(frozen=True)
class _Influence:
    """Makes a pass for the pairs that are asked for, and keeps a root of their covariance."""

    stream: StreamedDesign
    cluster_counts: ClusterCounts | None
    groups: Grouping | None
    strata: Grouping | None
    units: Units
    progress: bool | None
    tables: dict[tuple[int, ...] | None, Array] = field(default_factory=dict)

    @property
    def count(self) -> int:
        if self.groups is None or self.strata is not None:
            return RowInfluence(self.units, False).count
        return self.groups.size

    def blocks(self, vech: VechCoordinates) -> Iterator[Array]:
        every = VechCoordinates.every(vech.basis)
        at_hand = every.count <= _FEW_PAIRS or every.term in self.tables
        if vech.term and vech.term not in self.tables and at_hand:
            yield from TabulatedInfluence(self.count, self._table(every)).blocks(vech)
        else:
            yield self._table(vech).T

    def _table(self, vech: VechCoordinates) -> Array:
        if vech.term not in self.tables:
            if vech.size > limits.MAX_STREAMED_PAIRS:
                raise BksensError(
                    f"These standard errors need the covariance of {vech.size:,} moments, and the "
                    f"limit for data in partitions is {limits.MAX_STREAMED_PAIRS:,}. Use "
                    f"{option('cov_type', 'bootstrap')}."
                )
            # Few units span few directions, and the root then has one row for each.
            self.tables[vech.term] = principal_root(self._squares(vech))[-self.count :]
        return self.tables[vech.term]

    def _squares(self, vech: VechCoordinates) -> Array:
        label = "Standard errors"
        if self.groups is None or self.cluster_counts is None:
            total = self.stream.reduce(partial(_of_rows, vech), label, self.progress)
            if not total.is_of(vech.basis):
                raise data_changed()
            return total.squares
        codes, cluster_counts = self.groups.codes, self.cluster_counts
        homes = np.zeros(self.groups.size, np.intp)
        homes[codes] = 0 if self.strata is None else self.strata.codes
        spanning = np.cumsum(np.bincount(codes, cluster_counts.spread) > 1)
        turns = spanning // max(1, _UNFINISHED_CELLS // vech.size)
        sizes, finder = (
            np.bincount(codes, cluster_counts.rows),
            ByCell(cluster_counts.cells.without_sums(), codes),
        )
        sampled = np.bincount(homes) if self.strata is None else self.units.sampled
        passes = [Clusters(sizes, homes, turns == turn, sampled) for turn in np.unique(turns)]
        tasks = (partial(_of_clusters, vech, finder, each) for each in passes)
        total = reduce(
            OuterProductSums.merged, (self.stream.reduce(t, label, self.progress) for t in tasks)
        )
        if not total.is_of(vech.basis):
            raise data_changed()
        return total.squares if self.strata is None else total.within_strata(passes[0])


def _of_rows(vech: VechCoordinates, part: Part) -> OuterProductSums:
    return OuterProductSums.of_rows(replace(vech, basis=on_rows(vech.basis, part)), len(part.rows))


def _of_clusters(
    vech: VechCoordinates, finder: ByCell, clusters: Clusters, part: Part
) -> OuterProductSums:
    return OuterProductSums.of_clusters(
        replace(vech, basis=on_rows(vech.basis, part)), finder.of(part), clusters
    )
