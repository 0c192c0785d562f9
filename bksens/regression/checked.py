"""A design with its basis: collinear covariates are dropped, and any other collinearity refused."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from bksens.design.matrix import Design
from bksens.design.terms import ColumnNames
from bksens.effects.system import Regression, System
from bksens.errors import BksensError, DataWarning, Message, option, quoted, warn
from bksens.linalg import Positions
from bksens.regression.adjust import Adjuster, FixedEffects
from bksens.regression.basis import Basis, Redundant, rows_removed
from bksens.regression.between import Between
from bksens.regression.clusters import ClusterSummary, ClusterSums, LevelAdjuster
from bksens.regression.families import Family, check_outcome, family_of
from bksens.regression.learned import Learned, LearnerSummary
from bksens.regression.within import RandomSlopes, Within

# The first whose feature the model has is its adjuster.
ADJUSTERS: dict[str, type[Adjuster]] = {
    "random slopes": RandomSlopes,
    "within": Within,
    "between": Between,
    "absorb": FixedEffects,
    "learner": Learned,
}


def adjuster_of(design: Design) -> Adjuster:
    return next((ADJUSTERS[f] for f in ADJUSTERS if f in design.spec.features), Adjuster)(design)


@dataclass(frozen=True)
class CheckedDesign:
    """A design that can be fitted.

    Attributes
    ----------
    system, system_columns
        The design's System without its dropped covariates, and the positions in it of those kept.
    terms
        The covariate terms that are left, with the design's positions of their kept columns.
    dropped
        The names of the covariate columns that add nothing to the others.
    n_absorbed
        The parameters that the fixed effects add to the constant.
    n_events, event_share
        The outcome's events, if it has any, and their weighted share of the rows.
    clusters
        Those of ``within`` or ``between``.
    learning
        How well a learner predicted, once it is fitted.
    imputations
        For imputed data, each imputation's own. The rest then describes the first.
    """

    design: Design
    basis: Basis
    system: System
    system_columns: Positions
    terms: dict[str, tuple[int, ...]]
    dropped: tuple[str, ...]
    n_absorbed: int
    n_events: float | None = None
    event_share: float = 0.0
    clusters: ClusterSummary | None = None
    learning: LearnerSummary | None = None
    imputations: tuple[CheckedDesign, ...] = ()

    @property
    def names(self) -> ColumnNames:
        return self.design.names

    @property
    def nobs(self) -> int:
        return self.basis.nobs

    @property
    def adjuster(self) -> Adjuster:
        return adjuster_of(self.design)

    @property
    def n_analysed(self) -> int:
        """The rows, or the clusters where only their means are analysed."""
        return self.nobs - self.n_absorbed if "between" in self.design.spec.features else self.nobs

    def cluster_sums(self) -> ClusterSums | None:
        """What the moments are made of, where they are no sums over rows."""
        adjuster = self.adjuster
        return adjuster.sums(self.basis) if isinstance(adjuster, LevelAdjuster) else None

    @property
    def family(self) -> Family:
        return family_of(self.design.spec.link)

    def with_design(self, design: Design) -> CheckedDesign:
        """For a design with the same rows, which may have gained warnings."""
        return self if design is self.design else replace(self, design=design)

    @property
    def shared_terms(self) -> list[tuple[int, ...]]:
        """The columns of each term that the basis has, and the System has not."""
        shared = set(self.basis.kept[: self.basis.split - 1].tolist())
        return [columns for columns in self.terms.values() if shared.issuperset(columns)]

    @property
    def warnings(self) -> tuple[Message, ...]:
        """Every `DataWarning` about the design."""
        return (*self.design.warnings, *self._own_warnings())

    def _own_warnings(self) -> list[Message]:
        return [*self._dropped_warning(), *self._absorbed_warning(), *self.adjuster.warnings()]

    def _absorbed_warning(self) -> list[Message]:
        """For an exposure that is no term itself, and that the covariates or levels determine."""
        loadings, product = self.basis.marginals.loadings, _exposure_product(self.design)
        if product is None or self.design.exposure_values is None:
            return []
        own = loadings[self.system.width, self.basis.split + self.system.exposure.start :]
        if np.abs(own).max() > 1e-7:
            return []
        text = (
            f"The exposure {self.names.exposures[0]!r} is absorbed by the fixed effects or the "
            f"covariates, and only its product is left. So the effects are that product's times "
            f"the mean of its other factor. For the product's own, as in a difference in "
            f"differences, pass {option('exposure', product)}."
        )
        return [Message(text)]

    def _dropped_warning(self) -> list[Message]:
        why = self.adjuster.why_dropped()
        text = f"Dropped the covariate column(s) {quoted(self.dropped, 20)}: {why}"
        return [Message(text)] if self.dropped else []

    def rows(self, needed_by: str, remedy: str = "Fit the model to the data.") -> Design:
        """The design, or an error if it has no rows."""
        if self.design.cov is not None:
            raise BksensError(
                f"{needed_by} needs the rows of the data, and this model was built from a "
                f"covariance matrix. {remedy}"
            )
        if self.design.is_streamed:
            raise BksensError(
                f"{needed_by} needs the rows of the data, and those of "
                f"{self.design.spec.features['partitions']} stay in their partitions. Fit the "
                f"model to a table in memory, such as a random sample."
            )
        if self.basis.rows is None:
            raise rows_removed(needed_by)
        return self.design

    def without_rows(self) -> CheckedDesign:
        design = self.design.without_rows()
        parts = tuple(each.without_rows() for each in self.imputations)
        return replace(self, design=design, basis=self.basis.without_rows(), imputations=parts)


def check_design(
    design: Design, progress: bool | None = None, basis: Basis | None = None
) -> CheckedDesign:
    """``basis`` is that of rows which are not in memory."""
    if not design.imputations:
        return _warned(_checked(design, progress, basis))
    parts: list[CheckedDesign] = []
    for number, each in enumerate(design.imputations, 1):
        with in_imputation(number):
            parts.append(_checked(each, progress))
        if odd := set(parts[0].dropped) ^ set(parts[-1].dropped):
            raise BksensError(
                f"The covariate column(s) {quoted(sorted(odd))} are constant or collinear in only "
                f"one of imputations 1 and {number}, so these would have different models. Leave "
                f"them out, or merge rare levels."
            )
    whole = replace(parts[0], design=design, imputations=tuple(parts))
    if summaries := [each.clusters for each in parts if each.clusters]:
        whole = replace(whole, clusters=ClusterSummary.pooled(summaries))
    if scores := [each.learning for each in parts if each.learning]:
        whole = replace(whole, learning=LearnerSummary.pooled(scores))
    if whole.n_events is not None:
        count, share = np.mean([(each.n_events or 0, each.event_share) for each in parts], axis=0)
        whole = replace(whole, n_events=count, event_share=share)
    return _warned(whole)


@contextmanager
def in_imputation(number: int) -> Iterator[None]:
    """Say which imputation an error is about."""
    try:
        yield
    except BksensError as error:
        raise BksensError(f"Imputation {number}: {error.message.marked}") from None


def _warned(checked: CheckedDesign) -> CheckedDesign:
    for message in checked._own_warnings():
        warn(message, DataWarning)
    return checked


def _checked(design: Design, progress: bool | None, basis: Basis | None = None) -> CheckedDesign:
    check_outcome(design)
    check_row_count(design.rows.used, 1, design.names)
    adjuster = adjuster_of(design)
    adjuster.check()
    checked = _of_basis(design, basis or adjuster.basis(progress), adjuster.n_parameters())
    if design.level is not None:
        summary = ClusterSummary.of(design, adjuster.as_observed(checked.basis))
        checked = replace(checked, clusters=summary)
    if isinstance(adjuster, Learned) and design.folds is not None:
        checked = replace(checked, learning=LearnerSummary.of(adjuster, checked.basis))
    if (events := checked.family.events(design)) is None:
        return checked
    share = float(np.average(events, weights=design.weights))
    return replace(checked, n_events=float(events.sum()), event_share=share)


def _of_basis(design: Design, basis: Basis, n_absorbed: int) -> CheckedDesign:
    """Drop the covariates that the basis found redundant, and refuse any other column that is."""
    names, n_columns = design.names, len(design.names.columns)
    n_shared = n_columns - design.system.sizes[0]
    check_row_count(basis.nobs, 1 + int((basis.kept < n_columns).sum()) + n_absorbed, names)
    for redundant in basis.redundant:
        if redundant.column >= n_columns:
            raise BksensError(_redundant_target(redundant, design))
        _check_droppable(redundant, design.system, names, n_shared)
    columns = basis.kept[basis.kept >= n_shared] - n_shared
    dropped = dict.fromkeys(each.column for each in basis.redundant)
    terms = {term: tuple(c for c in own if c not in dropped) for term, own in names.terms.items()}
    # A moderator that only the completed model has is not the user's to leave out.
    written = {n_shared + c for each in design.system.regressions for c in each.regressors}
    return CheckedDesign(
        design,
        replace(basis, n_targets=len(columns)),
        _narrowed(design.system, columns),
        columns,
        {term: members for term, members in terms.items() if members},
        tuple(names.columns[c] for c in dropped if c < n_shared or c in written),
        n_absorbed,
    )


def _narrowed(system: System, columns: Positions) -> System:
    """The System with only these columns, which lack none but covariates."""
    if len(columns) == system.width:
        return system
    new = {int(old): position for position, old in enumerate(columns)}
    mediators, outcomes = (
        tuple(
            Regression(new[each.target], tuple(new[c] for c in each.regressors if c in new))
            for each in regressions
        )
        for regressions in (system.mediator_regressions, system.outcome_regressions)
    )
    n_covariates = len(columns) - sum(system.sizes[1:])
    return System((n_covariates, *system.sizes[1:]), mediators, outcomes)


def _check_droppable(
    redundant: Redundant, system: System, names: ColumnNames, n_shared: int
) -> None:
    """Dropping a covariate would change a regression that has it but lacks what it is made of."""
    made_of = {column - n_shared for column in redundant.made_of if column >= n_shared}
    for each in system.regressions:
        lacking = sorted(made_of - set(each.regressors))
        if redundant.column - n_shared in each.regressors and lacking:
            raise BksensError(
                f"The covariate {names.columns[redundant.column]!r} is collinear with "
                f"{quoted(names.columns[n_shared + column] for column in lacking)}, which the "
                f"regression of {names.system_columns[each.target]!r} leaves out. Write the "
                f"covariate in the same way in every formula."
            )


def check_row_count(nobs: int, n_controls: int, names: ColumnNames) -> None:
    needed = n_controls + len(names.targets)
    if nobs < needed:
        raise BksensError(
            f"Too few rows: {nobs} are used, and this model needs at least {needed}. Use more "
            f"rows, or fewer covariates, fixed effects or mediators."
        )


def _exposure_product(design: Design) -> str | None:
    """The first product of a mediation model's exposure with something other than a mediator."""
    names = design.names
    terms = names.system_terms[design.system.exposure] if names.mediators else ()
    return next((term for term in terms if len(names.factors.get(term, ())) > 1), None)


def _redundant_target(redundant: Redundant, design: Design) -> str:
    names, absorbed = design.names, adjuster_of(design).also_removes
    every = (*names.columns, *names.targets)
    roles = np.repeat(["exposure", "mediator", "outcome"], design.system.sizes[1:])
    role = roles[redundant.column - len(names.columns)]
    subject = f"The {role} {every[redundant.column]!r}"
    term = names.system_terms[redundant.column - len(every)]
    if role != "outcome" and len(names.factors.get(term, ())) > 1:
        others = quoted(every[column] for column in redundant.made_of)
        like = f"a combination of {others}" if others else "constant"
        like += absorbed and f" within {absorbed}"
        return (
            f"The product {every[redundant.column]!r} is {like}, so it has no effect of its own. "
            f"Check that each of its variables varies at every level of the others, or leave "
            f"{term!r} out."
        )
    of_covariates = all(column < len(names.columns) for column in redundant.made_of)
    if role == "exposure" and of_covariates and (product := _exposure_product(design)):
        by = absorbed or quoted(every[j] for j in redundant.made_of)
        return (
            f"{subject} is determined by {by}, so it has no effect of its own. If the effect of "
            f"interest is that of its product, as in a difference in differences, pass "
            f"{option('exposure', product)}."
        )
    if not redundant.made_of:
        return f"{subject} {adjuster_of(design).why_constant()}"
    others = quoted(every[column] for column in redundant.made_of)
    others += absorbed and f" and {absorbed}"
    if role == "outcome":
        return (
            f"{subject} is fitted exactly by {others}, so no confounder is left to act on it. "
            f"Remove the variable that it is computed from."
        )
    remedy = "Remove one of them."
    if not design.system.is_complete:
        remedy += " A variable must be transformed in the same way in every formula."
    return (
        f"{subject} is collinear with {others}: it is a copy or an exact combination, so their "
        f"effects cannot be told apart. {remedy}"
    )
