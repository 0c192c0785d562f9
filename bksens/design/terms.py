"""One set of columns for all the regressions, with their names and their System.

patsy codes an interaction with a factor in full where a margin is absent, so ``a + a:g`` and
``a:g`` span the same columns. Here each such margin is added as a term, and every factor drops
its first level. A regression then spans what its own formula does, and all can share columns.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

from bksens import limits
from bksens.data.table import refuse_duplicates
from bksens.design.coding import CodedTerm, Values, check_widths, code_covariates, code_term
from bksens.design.spec import Spec, check_mediator_count
from bksens.design.syntax import Term
from bksens.effects.system import Regression, System
from bksens.errors import BksensError

Key = frozenset[str]


@dataclass(frozen=True, kw_only=True)
class ColumnNames:
    """The plain names of a design's columns: ``my var``, not ``Q("my var")``.

    Attributes
    ----------
    exposures, mediators, outcomes
        As the user named them. A mediation model has one exposure and one outcome, and each of its
        mediators comes after those that it is regressed on. One regression has no mediators.
    columns, targets
        The matrix's columns: the covariates, of which the System's come last, and then the rest.
    terms
        Each covariate term, in the order written, with its positions in ``columns``.
    system_terms
        The term that each of the System's columns belongs to.
    mediator_columns
        Each mediator's positions among the mediators' own columns.
    factors
        The names of each term's factors.
    aliases
        Other spellings of any name above, such as ``Q("my var")``, mapped to that name.
    codings
        For each two-level exposure, mediator or outcome, the levels that count as 0 and as 1.
    labels
        What a reader is to see for a variable, a factor, a term or a column, if the user said.
    """

    exposures: tuple[str, ...]
    mediators: tuple[str, ...]
    outcomes: tuple[str, ...]
    columns: tuple[str, ...]
    targets: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    system_terms: tuple[str, ...]
    mediator_columns: dict[str, tuple[int, ...]]
    factors: dict[str, tuple[str, ...]]
    aliases: dict[str, str] = field(default_factory=dict)
    codings: dict[str, tuple[str, str]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)

    @property
    def system_columns(self) -> tuple[str, ...]:
        """The label of each of the System's columns."""
        return (*self.columns, *self.targets)[-len(self.system_terms) :]


def arrange_terms(
    spec: Spec,
    values: Values,
    nobs: int,
    apart: Collection[str] = (),
    ones: dict[str, int] | None = None,
    rigid: Collection[str] = (),
) -> tuple[tuple[CodedTerm, ...], ColumnNames, System]:
    """The matrix's terms: first the covariates that the System leaves implied, then its blocks.

    Of ``values``, only the levels and the widths matter.

    Parameters
    ----------
    apart
        The factors that put a covariate into the System: moderators, and noisy measures.
    ones
        For each two-level exposure, mediator or outcome, the level that counts as 1.
    rigid
        The factors that patsy would not code in full.
    """
    written = {term.key: term for term in spec.written}
    spanned = {key: _spanned(term, values) for key, term in written.items()}
    spans = [{key for term in side for key in spanned[term.key]} for side in spec.regressions]
    everywhere = set.intersection(*spans)

    def is_shared(term: Term) -> bool:
        covariate = spec.block(term) == "covariates"
        return covariate and term.key in everywhere and term.key.isdisjoint(apart)

    left_to_patsy = [key for key, term in written.items() if is_shared(term)]
    covered = {margin for key in left_to_patsy for margin in spanned[key]} | set(written)
    terms: dict[Key, Term] = {}
    for key, term in written.items():
        terms |= {k: t for k, t in spanned[key].items() if k not in covered and k not in terms}
        terms[key] = term
    shared = [term for term in terms.values() if is_shared(term)]
    _refuse_absent_margins(spec, rigid, terms.keys(), {term.key for term in shared})

    terms |= {each.key: each for each in _moderating(spec) if each.key not in terms}
    rest = [term for term in terms.values() if not is_shared(term)]
    exposure = [term for term in rest if spec.block(term) == "exposure"]
    blocks = [
        [term for term in rest if spec.block(term) == "covariates"],
        sorted(exposure, key=lambda t: len(t.factors)) if spec.mediators else spec.exposures,
        spec.mediators,
        [term for term in rest if spec.block(term) == "mediators" and len(term.factors) > 1],
        spec.outcomes,
    ]
    check_widths([*shared, *blocks[0]], values, nobs)
    check_widths([*blocks[1], *blocks[2], *blocks[3]], values, nobs)
    coded = [[code_term(term, values, ones or {}) for term in block] for block in blocks]
    covariates = code_covariates(shared, values, nobs)
    names = _names(spec, [term.name for term in terms.values()], covariates, coded)
    return (*covariates, *itertools.chain(*coded)), names, _system(coded, spans)


def _moderating(spec: Spec) -> list[Term]:
    """What multiplies the exposure or a mediator. The completed model has it as a covariate."""
    targets = spec.exposure_keys | spec.mediator_keys
    products = (term for term in spec.written if term.key & targets)
    others = (tuple(f for f in term.factors if f.key not in targets) for term in products)
    return [Term(factors) for factors in others if factors]


def _spanned(term: Term, values: Values) -> dict[Key, Term]:
    """The term, after every margin that is left by dropping some of its categorical factors."""
    factors = [factor for factor in term.factors if values[factor.key][0].kind != "number"]
    margins = [
        Term(tuple(factor for factor in term.factors if factor not in dropped))
        for count in range(len(factors), 0, -1)
        for dropped in itertools.combinations(factors, count)
    ]
    return {each.key: each for each in (*margins, term) if each.factors}


def _refuse_absent_margins(
    spec: Spec, rigid: Collection[str], every: Collection[Key], shared: Collection[Key]
) -> None:
    for side in spec.regressions if rigid else ():
        keys = {term.key for term in side}
        for term, factor in ((t, f) for t in side for f in t.factors if f.key in rigid):
            margin = Term(tuple(each for each in term.factors if each != factor))
            as_written = term.key in shared and margin.key not in every
            if margin.factors and margin.key not in keys and not as_written:
                raise BksensError(
                    f"A regression has {term.name!r} without {margin.name!r}, so its meaning "
                    f"depends on how {factor.name!r} is coded. Add {margin.code!r} to it."
                )


def _positions(terms: Iterable[CodedTerm]) -> dict[Term, tuple[int, ...]]:
    counter = itertools.count()
    return {coded.term: tuple(next(counter) for _ in coded.labels) for coded in terms}


def _labels(terms: Iterable[CodedTerm]) -> tuple[str, ...]:
    return tuple(label for coded in terms for label in coded.labels)


def _system(blocks: list[list[CodedTerm]], spans: list[set[Key]]) -> System:
    covariates, exposure, own, products, outcomes = (len(_labels(block)) for block in blocks)
    check_mediator_count(max(own, 1))
    if own and exposure > limits.MAX_MEDIATORS:
        raise BksensError(
            f"The terms with the exposure make {exposure:,} columns, and the limit is "
            f"{limits.MAX_MEDIATORS}. Use fewer arms, or moderators with fewer levels."
        )
    positions = _positions(itertools.chain(*blocks))

    def regressions(terms: Sequence[CodedTerm], span: set[Key]) -> list[Regression]:
        regressors = tuple(j for term, own in positions.items() if term.key in span for j in own)
        return [Regression(j, regressors) for coded in terms for j in positions[coded.term]]

    pairs = zip(blocks[2], spans[:-1], strict=True)
    return System(
        (covariates, exposure, own + products, outcomes),
        tuple(each for mediator, span in pairs for each in regressions([mediator], span)),
        tuple(regressions(blocks[4], spans[-1])),
    )


def _names(
    spec: Spec, order: list[str], shared: list[CodedTerm], blocks: list[list[CodedTerm]]
) -> ColumnNames:
    covariates, stated = [*shared, *blocks[0]], list(itertools.chain(*blocks))
    every = [*shared, *stated]
    wide = [coded.term.name for coded in every if coded.labels != (coded.term.name,)]
    refuse_duplicates([*wide, *_labels(every)])
    positions = {term.name: own for term, own in _positions(covariates).items()}
    return ColumnNames(
        exposures=tuple(term.name for term in spec.exposures),
        mediators=tuple(term.name for term in spec.mediators),
        outcomes=tuple(term.name for term in spec.outcomes),
        columns=_labels(covariates),
        targets=_labels(itertools.chain(*blocks[1:])),
        terms={name: positions[name] for name in order if name in positions},
        system_terms=tuple(coded.term.name for coded in stated for _ in coded.labels),
        mediator_columns={term.name: own for term, own in _positions(blocks[2]).items()},
        factors={c.term.name: tuple(factor.name for factor in c.term.factors) for c in every},
    )
