"""The design matrix of a model on the rows used, with its names, its System and its scenarios."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bksens.data.columns import Column
from bksens.data.rows import Folds, Grouping, Level, RowsUsed, crossed
from bksens.data.table import Dataset
from bksens.design.auxiliary import as_numbers
from bksens.design.centring import CentredTargets, centred_targets
from bksens.design.coding import (
    CodedTerm,
    Encoder,
    Values,
    as_covariate,
    check_size,
    fill,
    has_contrast_matrix,
    picklable,
)
from bksens.design.evaluation import Evaluator, Value
from bksens.design.inputs import Averages
from bksens.design.scenarios import (
    ScenarioBuilder,
    exposure_of,
    find_moderators,
    mediator_inputs,
    scenario_builder,
    warn_of_far_default,
)
from bksens.design.spec import Spec, refuse_hidden_constant
from bksens.design.syntax import Term
from bksens.design.targets import code_target, coding_of
from bksens.design.terms import ColumnNames, arrange_terms
from bksens.effects.system import System
from bksens.errors import BksensError, Message, option, quoted, suggestion
from bksens.linalg import Array

# A factor with more levels than this is taken for a set of fixed effects.
MANY_LEVELS = 10


@dataclass(frozen=True, kw_only=True)
class Design(RowsUsed):
    """A model on its rows, or on their covariance matrix.

    Attributes
    ----------
    table
        The user's data, in which to look up clusters and strata. None once the rows are removed.
    system
        The regressions as written.
    matrix
        (n, K + T), finite, in Fortran order and read-only: the K covariate columns, then
        ``names.targets``. It has no constant column.
    cov
        In place of any rows, the covariance matrix of those columns.
    factors
        The codes of each categorical factor, by its key.
    scenarios
        None for a single regression.
    exposure_position
        The exposure's column among the System's k, or k where it is none of them, as in a spline.
        None with several arms, and for a single regression.
    exposure_values
        (n,), where the exposure is none of the System's columns.
    auxiliary
        Any event, entry or offset, by its argument.
    unmoderated
        Under a link, for each of the System's covariates such as ``w:x``: what multiplies the
        moderators in each row, less its mean.
    reliability
        Of the System's columns that are measured with error.
    centred, folds
        Under a learner, what it predicts; and once the model is fitted, its folds.
    imputations
        For imputed data, the design of each imputation. This one has the values of the first.
    warnings
        Every `DataWarning` raised while the design was built.
    """

    spec: Spec = field(repr=False)
    table: Dataset | None = field(default=None, repr=False)
    names: ColumnNames
    system: System
    encoder: Encoder = field(repr=False)
    matrix: Array
    cov: Array | None = None
    factors: dict[str, Column] = field(default_factory=dict, repr=False)
    scenarios: ScenarioBuilder | None = field(default=None, repr=False)
    exposure_position: int | None = None
    exposure_values: Array | None = None
    auxiliary: dict[str, Column] = field(default_factory=dict, repr=False)
    unmoderated: dict[int, Array] = field(default_factory=dict, repr=False)
    reliability: dict[int, float] = field(default_factory=dict)
    centred: CentredTargets | None = field(default=None, repr=False)
    folds: Folds | None = field(default=None, repr=False)
    imputations: tuple[Design, ...] = field(default=(), repr=False)
    warnings: tuple[Message, ...] = ()

    @property
    def is_streamed(self) -> bool:
        """Whether the rows can be read, but only a partition at a time."""
        return self.table is not None and "partitions" in self.spec.features

    def with_warnings(self, raised: Iterable[Message]) -> Self:
        every = tuple(dict.fromkeys([*self.warnings, *raised]))
        return self if every == self.warnings else replace(self, warnings=every)

    def without_rows(self) -> Design:
        """The design with nothing that has a value for each row."""
        kept = {each.name: getattr(self, each.name) for each in fields(Design)}
        for name in ("matrix", "weights", "exposure_values"):
            if kept[name] is not None:
                kept[name] = np.empty((0, *kept[name].shape[1:]))
        learner = self.spec.learner and replace(self.spec.learner, estimator=None)
        return replace(
            Design(**kept),
            spec=replace(self.spec, outside={}, learner=learner),
            table=None,
            positions=None,
            index=pd.RangeIndex(0),
            absorb=tuple(levels.without_rows() for levels in self.absorb),
            level=self.level and self.level.without_rows(),
            factors={},
            auxiliary={name: _without_rows((each,))[0] for name, each in self.auxiliary.items()},
            unmoderated={},
            centred=None,
            folds=self.folds and self.folds.without_rows(),
            imputations=tuple(each.without_rows() for each in self.imputations),
        )


def build_design(
    spec: Spec,
    sample: RowsUsed,
    values: Values,
    variables: dict[str, Column],
    evaluator: Evaluator,
    averages: Averages,
) -> Design:
    """From the ``values`` of the factors, and the ``variables`` that are one complete column."""
    known, ones, codings = _coded_factors(spec, values)
    coded: Values = ChainMap(known, values)  # type: ignore[arg-type]
    refuse_hidden_constant(spec, coded)
    # The terms need only levels and widths. Keeping the values would copy every column at once.
    shapes = {key: known.get(key) or _without_rows(coded[key]) for key in values}
    factors = {key: _compact(value[0]) for key, value in known.items() if value[0].levels}
    encoder = Encoder(evaluator, (), {key: factor.levels for key, factor in factors.items()})
    moderators = find_moderators(spec, coded, variables, encoder, averages)
    rigid = {key for key, value in known.items() if has_contrast_matrix(value[0])}
    # A number whose values were picked as arms is a factor here, but not to patsy.
    rigid |= {key for key in spec.exposure_keys & factors.keys() if values[key][0].kind == "number"}
    noisy = noisy_terms(spec, shapes)
    apart = set().union(*(each.usual for each in moderators), *(term.key for term in noisy))
    nobs = len(known[spec.outcomes[0].factors[0].key][0].values)
    terms, names, system = arrange_terms(spec, shapes, nobs, apart, ones, rigid)
    check_size({term: len(own) for term, own in names.terms.items()}, nobs, len(names.targets))

    matrix = fill(terms, coded, nobs)
    matrix.flags.writeable = False
    design = Design(
        **{each.name: getattr(sample, each.name) for each in fields(RowsUsed)},
        spec=spec,
        names=with_labels(
            spec, replace(names, codings=codings, aliases=_aliases(names, spec)), sample.level
        ),
        system=system,
        encoder=replace(encoder, terms=terms),
        matrix=matrix,
        factors=factors,
        auxiliary={name: as_numbers(name, values[key]) for name, key in spec.auxiliary.items()},
        reliability={names.system_columns.index(term.name): r for term, r in noisy.items()},
    )
    if spec.learner is not None:
        centred = centred_targets(spec, terms, len(names.targets), coded, averages)
        design = replace(design, centred=centred)
    if not spec.mediators:
        return design

    exposure = exposure_of(spec, known, variables, encoder, averages)
    mediators = mediator_inputs(spec, known, variables, encoder, averages)
    scenarios = scenario_builder(
        terms, names, system, exposure, mediators, moderators, coded, averages
    )
    products = [term for term in spec.written if term.key & spec.mediator_keys]
    if not exposure.is_linear or any(term.key & spec.exposure_keys for term in products):
        warn_of_far_default(exposure)
    unmoderated = {
        j: np.prod([each.of(coded[each.key]) for each in rule.averaged], 0, float) - rule.scale
        for j, rule in enumerate(scenarios.columns)
        if rule.averaged and spec.link is not None
    }
    design = replace(design, scenarios=scenarios, unmoderated=unmoderated)

    # Standardized effects need the exposure's variance, unless it has several arms.
    (factor,), labels = spec.exposures[0].factors, names.system_columns
    column = known[factor.key][0] if factor.key in known else variables[factor.name]
    if len(column.levels) > 2:
        return design
    if factor.name in labels:
        return replace(design, exposure_position=labels.index(factor.name))
    return replace(design, exposure_position=len(labels), exposure_values=column.floats())


def _coded_factors(
    spec: Spec, values: Values
) -> tuple[dict[str, Value], dict[str, int], dict[str, tuple[str, str]]]:
    """The targets and the categorical factors; and the level that is 1 in a two-level target."""
    known, ones, codings = {}, {}, {}
    targets = {term.factors[0].key for _, term in spec.targets} if spec.mediators else set()
    covariates = [term for term in spec.written if spec.mediators or term not in spec.exposures]
    for key in dict.fromkeys(f.key for term in covariates for f in term.factors):
        if key not in targets:
            value = as_covariate(values[key])
            if value[0].kind != "number" or key in spec.exposure_keys:
                known[key] = value
    for role, term in spec.targets:
        key = term.factors[0].key
        column = code_target(values[key], term.name, role, spec.arms)
        # In a single regression the exposure may be inside a covariate, and keeps its levels.
        known.setdefault(key, (column,))
        if len(column.levels) == 2:
            ones[key] = known[key][0].levels.index(column.levels[1])
        if coding := coding_of(column):
            codings[term.name] = coding
    return known, ones, codings


def _aliases(names: ColumnNames, spec: Spec) -> dict[str, str]:
    """With the spellings of each dummy column, such as ``grade[T.2]`` for ``C(grade)[T.2]``."""
    aliases = spec.aliases()
    for alias, term in list(aliases.items()):
        for position in names.terms.get(term, ()):
            label = names.columns[position]
            if label.startswith(term + "["):
                aliases[alias + label[len(term) :]] = label
    taken = {*names.columns, *names.terms, *names.targets}
    return {alias: name for alias, name in aliases.items() if alias not in taken}


def _without_rows(value: Value) -> Value:
    return tuple(replace(column, values=column.values[:0].copy()) for column in value)


def _compact(factor: Column) -> Column:
    """A copy that is small, and that pickles."""
    codes = factor.values.astype(np.min_scalar_type(len(factor.levels)))
    return replace(factor, values=codes, levels=picklable(factor.levels), contrast=None)


def noisy_terms(spec: Spec, values: Values) -> dict[Term, float]:
    """The terms that are measured with error, with their reliabilities."""
    noisy: dict[Term, float] = {}
    if not spec.reliability:
        return noisy
    aliases, expressions = spec.aliases(), spec.expressions
    factors = {f.name: Term((f,)) for term in spec.terms for f in term.factors}
    for name, share in spec.reliability.items():
        term = factors.get(aliases.get(name, name))
        if term is None:
            raise BksensError(
                f"{name!r} in {option('reliability')} is not a variable of the model as it is "
                f"written. {suggestion(name, factors)}"
            )
        if term in noisy:
            raise BksensError(f"{option('reliability')} has {term.name!r} twice. Keep one.")
        (key,) = term.key
        holding = {k for k, e in expressions.items() if e.variables & expressions[key].variables}
        others = [t.name for t in spec.terms if t.key & holding and t.key != term.key]
        is_scale = len(values[key]) == 1 and values[key][0].kind == "number"
        if others or not is_scale:
            fault = f"its error would also be in {quoted(others)}"
            raise BksensError(
                f"{option('reliability')} cannot correct {term.name!r}, because "
                f"{fault if is_scale else 'it is not one column of numbers'}. The correction is "
                "for a scale that enters the model once, outside any product. Leave it out."
            )
        noisy[term] = share
    return {term: share for term, share in noisy.items() if share < 1}


def with_labels(spec: Spec, names: ColumnNames, level: Level | None = None) -> ColumnNames:
    """A variable's label also serves where it is declared a factor, as in ``C(x)``."""
    if not spec.labels:
        return names
    factors = [factor for term in spec.terms for factor in term.factors]
    every = [*spec.variables, *(f.name for f in factors), *names.factors, *names.columns]
    known = dict.fromkeys([*every, *names.targets, *([level.clusters.name] if level else [])])
    labels = {}
    for name, text in spec.labels.items():
        if name not in known and name not in names.aliases:
            raise BksensError(
                f"{name!r} in {option('labels')} is not a variable of the model. "
                + suggestion(name, known)
            )
        labels[name if name in known else names.aliases[name]] = text
    for name, parts in ((f.name, f.name.split(":")) for f in factors if f.subject is None):
        if parts[1:] and set(parts) <= known.keys() and set(parts) & labels.keys():
            labels.setdefault(name, " × ".join(labels.get(each, each) for each in parts))
    declared = {f.name: labels[f.subject] for f in factors if f.subject in labels}
    return replace(names, labels=declared | labels)


def split_imputations(design: Design, count: int) -> Design:
    """From a design whose rows are stacked imputations, the first one's, which holds them all."""
    if count == 1:
        return design
    parts, size, exposure = [], len(design.index), design.exposure_values
    for rows in (np.arange(start, start + size) for start in range(0, count * size, size)):
        matrix = np.asfortranarray(design.matrix[rows])
        matrix.flags.writeable = False
        part = replace(
            design,
            matrix=matrix,
            factors={key: factor.take(rows) for key, factor in design.factors.items()},
            exposure_values=None if exposure is None else exposure[rows],
            auxiliary={name: each.take(rows) for name, each in design.auxiliary.items()},
            unmoderated={j: values[rows] for j, values in design.unmoderated.items()},
            centred=design.centred and design.centred.take(rows),
        )
        parts.append(part)
    return replace(parts[0], imputations=tuple(parts))


def factors_of(design: Design, more_than: int = 1) -> Iterator[tuple[Grouping, tuple[Any, ...]]]:
    """Each factor that is a term of its own on the right side, with its levels."""
    for coded in design.encoder.terms[: -len(design.names.outcomes)]:
        factor, *others = coded.term.factors
        column = design.factors.get(factor.key)
        if column and not others and len(column.levels) > more_than:
            name, codes = factor.subject or factor.name, column.values.astype(np.intp)
            yield Grouping(name, codes, len(column.levels)), column.levels


def fixed_effect_terms(design: Design, groupings: Sequence[Grouping] = ()) -> list[str]:
    """The factors of many levels, a panel's periods, and the terms that repeat a grouping."""
    names = {each.name for each in groupings}
    factors = [factor for factor, _ in factors_of(design)]
    many = [*groupings, *design.absorb, *(each for each in factors if each.size > MANY_LEVELS)]
    for factor in (each for each in factors if each.size <= MANY_LEVELS):
        # Labels that were given as values may have no name, or another.
        if any(_repeats(factor, each) for each in many):
            names.add(factor.name)

    def is_fixed_effect(coded: CodedTerm) -> bool:
        is_factor = not coded.term.key.isdisjoint(design.encoder.levels)
        return coded.term.subjects in names or (is_factor and len(coded.labels) >= MANY_LEVELS)

    return [coded.term.name for coded in design.encoder.terms if is_fixed_effect(coded)]


def exposure_factors(design: Design) -> list[str]:
    """The terms that an exposure such as ``treat:post`` is the product of."""
    parts = {part for name in design.names.exposures if ":" in name for part in name.split(":")}
    return [coded.term.name for coded in design.encoder.terms if coded.term.subjects in parts]


def _repeats(factor: Grouping, units: Grouping) -> bool:
    """Whether the factor has the units' own levels, or is their period: one row at each level."""
    nobs = len(factor.codes)
    if factor.size == units.size == crossed(factor, units).size:
        return True
    return (
        2 * units.size <= nobs <= factor.size * units.size and crossed(factor, units).size == nobs
    )
