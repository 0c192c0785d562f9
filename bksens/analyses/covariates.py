"""The covariates that serve as benchmarks, their partial R², and how much of those is noise.

With d degrees of freedom to explain, q random columns have a mean partial R² of q/d. On a block of
p variables the strength is the largest over their blends, and q becomes about
p + q − 1 + √((p − 1)(q − 1)).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses.effects import Selection
from bksens.analyses.view import View
from bksens.arguments import one_of
from bksens.bounds.benchmark import CovariateStrength
from bksens.bounds.region import ESTIMATE
from bksens.effects.confounders import by_block
from bksens.effects.effect import sign_of
from bksens.effects.estimator import Estimator
from bksens.errors import BksensError, InferenceWarning, option, quoted, suggestion, warn
from bksens.linalg import Array, Flags, apply, dot, norm, transpose
from bksens.regression.checked import CheckedDesign

_BLOCKS = ("the exposure", "the mediators", "the outcome")
# A strength within this many standard deviations of that of noise cannot be told from it.
_DEVIATIONS = 3
# Under a learner, so many standard errors are passed by noise about as rarely.
_REFIT_ERRORS = 2
# Noise that is half of a strength matters once it is this large itself.
_MATERIAL = 0.02
# What is kept of a strength that is all noise, so that the other blocks still rank the covariate.
_FLOOR = 0.1
Columns = tuple[int, ...]
Chosen = list[tuple[str, Columns]]
STRENGTH_COLUMNS = ("r2_a", "r2_m", "r2_y")


@dataclass(frozen=True)
class ChanceStrength:
    """(covariates, 3): their ``strengths``, those ``expected`` of noise, its ``limits``, and q."""

    strengths: Array
    expected: Array
    limits: Array
    counts: Array

    @classmethod
    def of(cls, view: View, strengths: Array, n_columns: list[int]) -> ChanceStrength:
        checked, system = view.fit.checked, view.system
        q, p = np.array(n_columns)[:, None], np.maximum(system.sizes[1:], 1)
        counts = p + q - 1 + np.sqrt((p - 1) * (q - 1))
        spent = checked.n_absorbed + checked.basis.split + np.cumsum(system.sizes[:-1])
        expected = np.minimum(counts / (checked.nobs - spent + q), 0.999)
        expected *= np.greater(system.sizes[1:], 0)
        return cls(strengths, expected, expected * (1 + _DEVIATIONS * np.sqrt(2 / counts)), counts)

    @classmethod
    def of_refits(cls, view: View, strengths: Array, errors: Array) -> ChanceStrength:
        """From the (covariates, k) `Refit.errors`. Noise is then normal, and cut off at 0."""
        errors = np.column_stack([norm(each) for each in by_block(errors, view.system.sizes[1:])])
        expected = errors / np.sqrt(2 * np.pi)
        return cls(strengths, expected, _REFIT_ERRORS * errors, np.ones_like(errors))

    @property
    def real_shares(self) -> Array:
        """The partial R² adjusted for degrees of freedom, over the plain one."""
        adjusted = (self.strengths - self.expected) / (1 - self.expected)
        return np.maximum(adjusted / np.maximum(self.strengths, 1e-300), _FLOOR / self.counts)

    def is_all(self, used: Flags) -> Flags:
        """Whether no strength on the blocks ``used`` stands out from noise."""
        return np.asarray((self.strengths <= self.limits)[:, used].all(axis=1) & used.any())

    def is_much(self, used: Flags) -> Flags:
        """Whether noise has made some strength at least twice what it would be."""
        large = (self.expected >= _MATERIAL) & (self.expected >= self.strengths / 2)
        return np.asarray((large & (self.counts > 1))[:, used].any(axis=1))

    def described(self, row: int, used: Flags) -> str:
        """The block on which noise is the largest share of one covariate's strength."""
        block = int((used * self.expected[row] / np.maximum(self.strengths[row], 1e-300)).argmax())
        return (
            f"its partial R² with {_BLOCKS[block]} is {self.strengths[row, block]:.2g}, and as "
            f"many columns of random numbers would have about {self.expected[row, block]:.2g}"
        )


def choose(view: View, j: Any) -> tuple[Chosen, bool]:
    """Each benchmark's label and columns, and whether ``j`` is a collection of them."""
    checked, terms = view.fit.checked, view.benchmark_terms
    if not terms:
        raise BksensError(
            "A benchmark compares the confounder with a covariate, and this model has none. Use "
            "reference_r2() for other points of reference, and worst_case() to apply them."
        )
    if j is None:
        return list((view.covariate_terms or terms).items()), True
    if isinstance(j, Mapping):
        chosen = [(str(label), _group(checked, members)) for label, members in j.items()]
    else:
        chosen = [_one(checked, each) for each in (j if _is_collection(j) else [j])]
    if not chosen or not all(columns for _, columns in chosen):
        raise BksensError("j, or a group in it, is empty. Name at least one covariate.")
    allowed = {column for columns in terms.values() for column in columns}
    for label, columns in chosen:
        if not allowed.issuperset(columns):
            raise BksensError(
                f"{option('j', label)} is or holds a moderator, which cannot be a benchmark: "
                f"its products would stay in the model without it. Pick one of {quoted(terms)}."
            )
    return chosen, _is_collection(j)


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _group(checked: CheckedDesign, members: Any) -> tuple[int, ...]:
    terms = [_one(checked, each) for each in (members if _is_collection(members) else [members])]
    return tuple(sorted({column for _, columns in terms for column in columns}))


def _one(checked: CheckedDesign, j: Any) -> tuple[str, tuple[int, ...]]:
    names, terms = checked.names, checked.terms
    if isinstance(j, Integral) and not isinstance(j, bool):
        if not 0 <= int(j) < len(terms):
            raise BksensError(
                f"{option('j', j)} is no position in model.covariate_names. Give 0 to "
                f"{len(terms) - 1}, or a name."
            )
        return list(terms.items())[int(j)]
    if not isinstance(j, str):
        raise BksensError(
            f"{option('j', j)} is not a covariate's name or position. For a group, give "
            f"{{'label': [names]}}."
        )
    name = j if j in names.terms or j in names.columns else names.aliases.get(j, j)
    if name in terms:
        return name, terms[name]
    if name in checked.dropped or name in names.terms:
        raise BksensError(
            f"{option('j', j)} was dropped from the model as constant or collinear, so it has "
            f"no strength of its own. Pick another covariate."
        )
    if name in names.columns:
        return name, (names.columns.index(name),)
    if name in names.targets:
        raise BksensError(
            f"{option('j', j)} is not a covariate. Pick one from model.covariate_names."
        )
    raise BksensError(
        f"{option('j', j)} is not a covariate. {suggestion(j, terms | _by_column(checked))}"
    )


def _by_column(checked: CheckedDesign) -> dict[str, tuple[int, ...]]:
    return {checked.names.columns[c]: (c,) for term in checked.terms.values() for c in term}


def _apart(view: View, chosen: Chosen) -> tuple[list[Columns], list[tuple[Columns, Columns]]]:
    """Each benchmark's shared columns, and its places in the System: its own, and its products'."""
    checked = view.fit.checked
    first = len(checked.names.columns) - checked.design.system.sizes[0]
    place = {first + int(column): j for j, column in enumerate(checked.system_columns)}
    shared = [tuple(c for c in columns if c not in place) for _, columns in chosen]
    tracked = [tuple(place[c] for c in columns if c in place) for _, columns in chosen]
    return shared, [(own, _products(view, own)) for own in tracked]


def _products(view: View, tracked: Columns) -> Columns:
    """Where the exposure's block has products with these of the System's covariates."""
    own, factors = {view.terms[j] for j in tracked}, view.names.factors
    own &= {term for terms in view.interacted_covariates.values() for term in terms}
    block = enumerate(view.terms[view.system.exposure])
    return tuple(j for j, term in block if own.intersection(factors.get(term, ())))


def in_sample(view: View, chosen: Chosen) -> CovariateStrength:
    """The covariates' strengths in the sample, one to a row."""
    (shared, tracked), estimator = _apart(view, chosen), view.fit.completed
    pairs = zip(estimator.moments.sample_loadings(shared), tracked, strict=True)
    return CovariateStrength.stack(
        [CovariateStrength.of(estimator.whitening, loadings, *places) for loadings, places in pairs]
    )


def in_draws(view: View, chosen: Chosen) -> Iterator[tuple[Estimator, CovariateStrength]]:
    """For each covariate, draws of the regressions together with its strengths."""
    (shared, tracked), own = _apart(view, chosen), view.fit.completed
    for (moments, loadings), places in zip(own.moments.with_loadings(shared), tracked, strict=True):
        estimator = own if moments is own.moments else Estimator(own.system, moments)
        yield estimator, CovariateStrength.of(estimator.whitening, loadings, *places)


def noise_in(view: View, chosen: Chosen) -> ChanceStrength:
    strengths, terms = in_sample(view, chosen).strengths, [own for _, own in chosen]
    if tables := view.fit.replicates.refits:
        errors = np.mean([[each.errors for each in table.of(terms)] for table in tables], axis=0)
        return ChanceStrength.of_refits(view, strengths, errors)
    return ChanceStrength.of(view, strengths, [len(own) for own in terms])


def blocks_used(randomized: bool) -> Flags:
    """Which of the exposure, the mediators and the outcome a confounder acts on."""
    return np.array([not randomized, True, True])


def warn_of_noise(view: View, j: Any, used: Flags) -> None:
    """For the covariates that the user named, unless one of them stands out from noise."""
    if j is None:
        return
    chosen, _ = choose(view, j)
    noise = noise_in(view, chosen)
    if len(rows := np.flatnonzero(noise.is_all(used).all() | noise.is_much(used))):
        names = [chosen[row][0] for row in rows]
        others = f" The same holds for {quoted(names[1:])}." if names[1:] else ""
        warn(
            f"Much of the strength of {names[0]!r} is noise: {noise.described(rows[0], used)}."
            f"{others} A multiple of that says little about real confounders, so pick a covariate "
            f"that explains more for its number of columns, or use worst_case.",
            InferenceWarning,
        )


def worst_estimates(selection: Selection, chosen: Chosen, multiples: Array | Flags) -> Array:
    """(effects, covariates): how far towards 0 and past it a confounder of some multiples gets."""
    region = in_sample(selection.view, chosen).times(np.asarray(multiples, float))
    towards_zero = (effect.times(sign_of(effect.observed)) for _, effect in selection)
    return np.array([region.minimize(effect, ESTIMATE).value for effect in towards_zero])


def reference_r2(view: View, by: str) -> pd.DataFrame:
    one_of("by", by, ("both", "term", "column"))
    chosen: Chosen = []
    for term, columns in view.covariate_terms.items():
        if by != "column" or len(columns) == 1:
            chosen.append((term, columns))
        if by != "term" and len(columns) > 1:
            chosen += [(view.names.columns[column], (column,)) for column in columns]
    covariates = in_sample(view, chosen).strengths if chosen else np.empty((0, 3))
    labels = [label for label, _ in chosen] + ["y ~ a | m", "y ~ m | a", "m ~ a"]
    return pd.DataFrame(
        np.vstack([covariates, _between_blocks(view.fit.completed)]),
        index=pd.Index(labels, name="reference"),
        columns=list(STRENGTH_COLUMNS),
    )


def _between_blocks(estimator: Estimator) -> Array:
    """(3, 3): the partial R² of y ~ a | m, y ~ m | a and m ~ a, each in its target's column."""
    whitening, system = estimator.whitening, estimator.system
    samples = slice(estimator.replication.n_samples)
    b, g, outcome = whitening.b[samples], whitening.g[samples], whitening.factors[samples, -1]
    total = apply(whitening.exposure.rotation[samples], outcome[:, system.exposure])
    d = total / whitening.outcomes.lower[samples, 0] - apply(transpose(b), g)
    # A partial R² is f²/(1 + f²), where f² is the explained variance over the unexplained.
    f2 = np.full((len(d), 3, 3), np.nan)
    f2[:, 0, 2] = dot(d, apply(np.linalg.inv(np.eye(d.shape[1]) + transpose(b) @ b), d))
    f2[:, 1, 2], f2[:, 2, 1] = dot(g, g), np.linalg.norm(b, 2, axis=(1, 2)) ** 2
    return (f2 / (1 + f2)).mean(axis=0)


def one_by_one(view: View, j: Any) -> list[dict[str, list[str]]]:
    """Each covariate or group in ``j``, as an argument that names it alone."""
    chosen, _ = choose(view, j)
    return [{label: [view.names.columns[c] for c in columns]} for label, columns in chosen]
