"""Covariates taken out by a learner: out-of-fold residuals, and how well it predicted.

The residuals take the place of the linear ones, and the basis holds no covariates. Their scores are
orthogonal to the learner's errors, so no replicate refits it, and it costs no degrees of freedom.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bksens.design.matrix import Design
from bksens.errors import BksensError, Message, named, option, quoted
from bksens.linalg import Array
from bksens.progress import tracked
from bksens.regression.adjust import Adjuster
from bksens.regression.basis import Basis, Redundant, basis_of_rows

# A learner is much worse if it leaves this many times the variance that least squares leaves.
_MUCH_MORE_LEFT = 1.15
# So many standard errors make a difference clear.
_CLEAR = 3
# With less than this share of a regressor's variance left, the learner's own errors are much of it.
_LITTLE_LEFT = 0.1
# With more of its own noise in the residuals, the coverage study's benchmarks miss far too often.
_MUCH_NOISE = 0.1
# The shares of the rows with a level in no other fold, past which to warn and to refuse.
_OFTEN_UNSEEN, _MOSTLY_UNSEEN = 0.05, 0.5


class Learned(Adjuster):
    """Until `fit` gives the design its folds, the basis is that of the targets as they are."""

    def check(self) -> None:
        design, spec = self.design, self.design.spec
        if not design.names.columns:
            raise BksensError(
                f"The {named('learner')} predicts from the covariates, and this model has none. "
                f"Add them, or leave {named('learner')} out."
            )
        if noisy := [j for j in design.reliability if j < design.system.exposure.start]:
            raise BksensError(
                f"{named('reliability')} of the covariate "
                f"{design.names.system_columns[noisy[0]]!r} cannot be combined with "
                f"{named('learner')}: the correction needs a covariate to enter linearly. Leave "
                f"out one of the two."
            )
        # In a mediation model, a term with the exposure is never a covariate.
        covariates = [] if spec.mediators else [t for t in spec.written if t not in spec.exposures]
        for term, exposure in itertools.product(covariates, spec.exposures):
            if spec.variables_of(exposure.key) <= spec.variables_of(term.key):
                raise BksensError(
                    f"The covariate {term.name!r} holds the exposure {exposure.name!r}, so the "
                    f"{named('learner')} would predict the exposure from itself. Name that term in "
                    f"{option('exposure')} too, or leave it out."
                )
        if design.folds is not None and self.unseen[0] > _MOSTLY_UNSEEN:
            share, name = self.unseen
            raise BksensError(
                f"In {share:.0%} of the rows, a covariate such as {name!r} has a level that is in "
                f"no other fold, so the {named('learner')} cannot adjust for it. That is so for "
                f"the dummies of the clusters, since each lies in one fold. For fixed effects, "
                f"leave {named('learner')} out. Otherwise leave out those covariates."
            )

    @cached_property
    def unseen(self) -> tuple[float, str]:
        """The share of the rows that differ in a column which is constant where they are learned.

        Then the term that has most of them.
        """
        design = self.design
        assert design.folds is not None
        columns = design.matrix[:, : len(design.names.columns)]
        is_new = np.zeros(columns.shape, bool)
        for train, test in design.folds.splits():
            seen = columns[train]
            is_new[test] = (columns[test] != seen[0]) & (seen == seen[0]).all(axis=0)
        counts = {term: is_new[:, own].sum() for term, own in design.names.terms.items()}
        return float(is_new.any(axis=1).mean()), max(counts, key=counts.__getitem__)

    def warnings(self) -> list[Message]:
        design, names = self.design, self.design.names
        moderators = design.scenarios.moderators.values() if design.scenarios else ()
        own = dict.fromkeys(names.system_terms[design.system.covariates])
        if not (terms := [t for t in own if not any(t in each.terms for each in moderators)]):
            return []
        text = (
            f"The {named('learner')} adjusts every regression for every covariate, also for "
            f"{quoted(terms)}, which some formula leaves out. To end this warning, write the same "
            f"covariates in each formula."
        )
        return [Message(text)]

    def why_constant(self) -> str:
        if self.design.folds is None:
            return super().why_constant()
        return (
            f"is predicted exactly by the {named('learner')}, so nothing of it is left to analyse. "
            f"Leave out the covariates that determine it."
        )

    def basis(self, progress: bool | None) -> Basis:
        design, first = self.design, len(self.design.names.columns)
        targets = design.matrix[:, first:]
        if design.folds is None and design.rows.used > design.matrix.shape[1]:
            # A learner would fit a linear combination of the covariates nearly, and hide the fault.
            linear = super().basis(progress)
            if any(each.column >= first for each in linear.redundant):
                return linear
        residuals = None if design.folds is None else cross_fitted(design, (), progress)
        own = basis_of_rows(targets, targets.shape[1], design.weights, residuals, progress)
        redundant = tuple(
            Redundant(first + each.column, tuple(first + j for j in each.made_of))
            for each in own.redundant
        )
        return self.with_marginals(replace(own, kept=first + own.kept, redundant=redundant))

    def adjusted(self, basis: Basis, columns: Sequence[int], progress: bool | None) -> Array:
        assert basis.rows is not None and basis.means is not None
        own = np.searchsorted(basis.kept, columns)
        return basis.rows @ basis.factor[1 + own].T / basis.rows[:, :1] + basis.means[own]


def _features(design: Design, without: Collection[int] = ()) -> Array:
    """The covariates' columns in the order written, which a forest's draws depend on."""
    written = itertools.chain(*design.names.terms.values())
    return design.matrix[:, [column for column in written if column not in without]]


def cross_fitted(design: Design, without: Collection[int], progress: bool | None) -> Array:
    """(n, T): the targets' out-of-fold residuals, from all the covariate columns but these."""
    folds, targets, weights = design.folds, design.centred, design.weights
    assert folds is not None and targets is not None and design.spec.learner is not None
    learner, features = design.spec.learner.seeded(folds.seed), _features(design, without)
    residuals = targets.columns.copy()
    fits = list(itertools.product(folds.splits(), enumerate(targets.labels)))
    for (train, test), (j, label) in tracked(fits, "Learner", progress):
        target, own = targets.columns[train, j], None if weights is None else weights[train]
        if features.shape[1]:
            # Each fit gets copies, since a learner may write to its arguments.
            residuals[test, j] -= learner.predict(
                features[train], target, own, features[test], label
            )
        else:
            residuals[test, j] -= np.average(target, weights=own)
    return residuals @ targets.conversion


def _least_squares(design: Design, targets: Array) -> Array:
    """The out-of-fold residuals of a linear regression, on the learner's folds."""
    assert design.folds is not None
    features, residuals = _features(design), targets.copy()
    weights = np.ones(len(targets)) if design.weights is None else design.weights
    features /= np.where((spreads := features.std(axis=0)) > 0, spreads, 1.0)
    for train, test in design.folds.splits():
        x, y = (each - np.average(each[train], 0, weights[train]) for each in (features, targets))
        roots = np.sqrt(weights[train, None])
        slopes = np.linalg.lstsq(roots * x[train], roots * y[train], rcond=1e-10)[0]
        residuals[test] = y[test] - x[test] @ slopes
    return residuals


@dataclass(frozen=True)
class LearnerSummary:
    """How well the exposure, the mediators and the outcome are predicted out of fold.

    Attributes
    ----------
    labels, n_regressors
        The targets that are no products, and how many of them come before the outcomes.
    learned, linear
        Their R² by the learner, and by least squares.
    errors
        The standard errors of the differences between the two.
    noise
        The share of each one's residual variance that is the learner's own noise, or 0 if that is
        unclear. Noise in a prediction is in its residual too, with the other sign.
    unseen
        The share of the rows with a level that is in no other fold, and a term that has such.
    """

    labels: tuple[str, ...]
    n_regressors: int
    learned: Array
    linear: Array
    errors: Array
    noise: Array
    unseen: tuple[float, str]

    @classmethod
    def of(cls, adjuster: Learned, basis: Basis) -> LearnerSummary:
        design = adjuster.design
        names, weights = design.names, 1.0 if design.weights is None else design.weights[:, None]
        terms = names.system_terms[design.system.exposure.start :]
        alone = [j for j, term in enumerate(terms) if len(names.factors[term]) == 1]
        learned = adjuster.adjusted(basis, basis.kept[alone].tolist(), None)
        values = design.matrix[:, basis.kept[alone]]
        linear, predicted = _least_squares(design, values), values - learned
        squares = [
            weights * (each / basis.marginals.spreads[alone]) ** 2 for each in (learned, linear)
        ]
        against = weights * learned * ((weights * predicted).mean(axis=0) - predicted)
        against /= (weights * learned**2).mean(axis=0)
        noise, roots = against.mean(axis=0), np.sqrt(basis.nobs)
        return cls(
            tuple(names.targets[j] for j in alone),
            len(alone) - design.system.sizes[3],
            1 - squares[0].mean(axis=0),
            1 - squares[1].mean(axis=0),
            (squares[0] - squares[1]).std(axis=0) / roots,
            np.where(noise > _CLEAR * against.std(axis=0) / roots, noise, 0.0),
            adjuster.unseen,
        )

    @classmethod
    def pooled(cls, parts: Sequence[LearnerSummary]) -> LearnerSummary:
        """Over imputations."""
        arrays = [(each.learned, each.linear, each.errors, each.noise) for each in parts]
        learned, linear, errors, noise = np.mean(arrays, axis=0)
        return replace(parts[0], learned=learned, linear=linear, errors=errors, noise=noise)

    @property
    def overfitting(self) -> str:
        """For a summary, where the learner's noise is enough to weaken its benchmarks."""
        if self.noise[j := int(self.noise.argmax())] <= _MUCH_NOISE:
            return ""
        return (
            f"The learner overfits: about {self.noise[j]:.0%} of the variance that it leaves of "
            f"{self.labels[j]!r} is its own noise. That can bias the effects, and makes benchmarks "
            f"too weak. A smoother learner, such as one with shallower trees, has less."
        )

    def cautions(self) -> Iterator[str]:
        more_left = (1 - self.learned) / np.maximum(1 - self.linear, 1e-12)
        more_left[self.linear - self.learned <= _CLEAR * self.errors] = 0.0
        if more_left[j := int(more_left.argmax())] > _MUCH_MORE_LEFT:
            yield (
                f"The learner predicts {self.labels[j]!r} clearly worse than least squares does: "
                f"its out-of-fold R² is {self.learned[j]:.2f}, against {self.linear[j]:.2f}. Its "
                f"errors can bias the effects. Tune it, try another, or leave {named('learner')} "
                f"out."
            )
        explained = self.learned[: self.n_regressors]
        if explained[j := int(explained.argmax())] > 1 - _LITTLE_LEFT:
            yield (
                f"The covariates nearly determine {self.labels[j]!r}: the learner leaves only "
                f"{100 * (1 - explained[j]):.2g}% of its variance. Much of that may be the "
                f"learner's own error, and then the effects are biased and the intervals too "
                f"narrow. Check that no covariate is computed from it, or fixes it by a rule."
            )
        if self.unseen[0] > _OFTEN_UNSEEN:
            yield (
                f"In {self.unseen[0]:.0%} of the rows, a covariate such as {self.unseen[1]!r} has "
                f"a level that is in no other fold, so the learner could not adjust them for it. "
                f"Merge rare levels."
            )
