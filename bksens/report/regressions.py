"""Each regression as written: its coefficients, its fit, and the tests of its products."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bksens.analyses.estimates import wald_columns
from bksens.errors import BksensError
from bksens.inference.fit import Reference
from bksens.interop.regressions import Fitted, each_regression
from bksens.report import wording
from bksens.report.document import Block, Paragraph, Table
from bksens.report.formatter import Formatter
from bksens.report.labels import capital
from bksens.report.tables import Field, assemble
from bksens.report.wording import Decimals, for_readers, level

_MOST_REGRESSIONS, _MOST_DUMMIES = 9, 12


def blocks(fmt: Formatter) -> list[Block]:
    """The tables, or the reason that there are none."""
    if (count := len(fmt.view.system.regressions)) > _MOST_REGRESSIONS:
        return [Paragraph(f"The model's {count:,} regressions are too many to list.")]
    try:
        fits = each_regression(fmt.view.fit, "A regression's table", fmt.view.completed)
    except BksensError as error:
        cause = for_readers(error.message).partition(". ")[0].rstrip(".")
        return [Paragraph(f"{cause}.")]
    return [table for each in fits for table in (_coefficients(fmt, each), _tests(fmt, each))]


def _coefficients(fmt: Formatter, fitted: Fitted) -> Table:
    results, names = fitted.results, fmt.names
    wide = [term for term, own in fitted.terms.items() if len(own) > _MOST_DUMMIES]
    rows = [j for j in range(len(fitted.labels)) if not any(j in fitted.terms[t] for t in wide)]
    values, errors = np.asarray(results.params)[rows], np.sqrt(np.diag(fitted.covariance))[rows]
    tests = wald_columns(values, errors, fitted.reference, fmt.alpha)
    numbers = [Decimals.suiting(fmt.digits, [error]) for error in errors]

    def cells(column: Any) -> list[str]:
        return [number(value) for number, value in zip(numbers, column.tolist(), strict=True)]

    span = f"{level(fmt.alpha)} Wald CI"
    columns = [
        Field("", "Coefficient", cells(values)),
        Field("", "SE", cells(errors)),
        Field("", "t" if fitted.reference.df else "z", list(map(wording.statistic, tests["t"]))),
        Field("", "p", list(map(wording.p_value, tests["p_value"]))),
        Field(span, "Lower", cells(tests["ci_lower"])),
        Field(span, "Upper", cells(tests["ci_upper"])),
    ]
    labels = [("", _label(fmt, fitted, j)) for j in rows]
    notes = [f"Standard errors are {fitted.kind.words}.", *_remarks(fmt, fitted)]
    notes += [f"The many levels of {names.every(wide, 4)} are not listed."] if wide else []
    model = names.words.model if fitted.has_link else "linear"
    title = f"{capital(model)} regression of {_target(fmt, fitted)}"
    return assemble(title, "Term", labels, columns, notes)


def _target(fmt: Formatter, fitted: Fitted) -> str:
    return fmt.names.outcome if fitted.has_link else fmt.names.coded(fitted.target)


def _label(fmt: Formatter, fitted: Fitted, column: int) -> str:
    """A product's column has a factor's level, if any, after each of its factors."""
    label, factors = fitted.labels[column], fmt.view.names.factors
    term = next((term for term, own in fitted.terms.items() if column in own), None)
    if term is None:
        return "Constant"
    parts = label.split(":")
    return " × ".join(map(fmt.names, parts if len(parts) == len(factors[term]) else [label]))


def _remarks(fmt: Formatter, fitted: Fitted) -> Iterator[str]:
    view = fmt.view
    discrete = [view.mediator_columns[j] for own in view.discrete.values() for j in own]
    if fitted.has_link:
        yield f"Coefficients are on the {fmt.names.words.scale} scale."
    elif view.is_natural and fitted.target in discrete:
        yield "The natural effects use a logistic regression on the same terms."
    if view.fit.checked.design.absorb:
        yield "Fixed effects are absorbed."
    if view.fit.checked.learning:
        yield "Each variable is what the learner leaves of it."
    if view.fit.reliability:
        yield "These are the observed scores, with no correction for reliability."
    if view.standardized:
        yield "The coefficients are not standardized."


def _highest_products(fmt: Formatter, fitted: Fitted) -> list[str]:
    """The products that are part of no other, whose tests do not depend on any centring."""
    factors = {term: set(fmt.view.names.factors[term]) for term in fitted.terms}
    return [
        term
        for term, own in factors.items()
        if len(own) > 1 and not any(own < other for other in factors.values())
    ]


def _wald(values: Any, covariance: Any, columns: Sequence[int]) -> float:
    """NaN where the clusters are too few to test so many coefficients."""
    own = np.asarray(covariance)[np.ix_(columns, columns)]
    errors = np.sqrt(np.diag(own))
    if not errors.all() or np.linalg.eigvalsh(own / np.outer(errors, errors))[0] < 1e-10:
        return np.nan
    scaled = np.asarray(values)[list(columns)] / errors
    return float(scaled @ np.linalg.solve(own / np.outer(errors, errors), scaled))


def _tests(fmt: Formatter, fitted: Fitted) -> Table:
    results, products = fitted.results, _highest_products(fmt, fitted)
    tested = [
        [j for own in fitted.terms.values() for j in own],
        *(fitted.terms[t] for t in products),
    ]
    sizes = np.array([len(each) for each in tested])
    wald = np.array([_wald(results.params, fitted.covariance, each) for each in tested])

    def test(span: str, values: Any, df: float | None) -> list[Field]:
        """F, or without ``df`` chi-squared."""
        name, statistics = ("Chi-squared", values) if df is None else ("F", values / sizes)
        p_values = [float(p) for p in map(Reference(df).wald_p_value, values, sizes)]
        shown = ["" if np.isnan(each) else wording.p_value(each) for each in p_values]
        return [
            Field(span, name, list(map(wording.statistic, statistics))),
            Field(span, "p", shown),
        ]

    columns = [Field("", "df", [f"{size:,}" for size in sizes])]
    notes = ["A blank: there are too few clusters for that test." if np.isnan(wald).any() else ""]
    if fitted.has_link:
        columns += test("Wald", wald, None)
    else:
        df = fitted.reference.df
        classical = results.scale * np.asarray(results.normalized_cov_params)
        plain = np.array([_wald(results.params, classical, each) for each in tested])
        shares = plain / (plain[0] + results.df_resid)
        columns.insert(0, Field("", "R-squared", list(map(fmt.share, shares))))
        is_classical = fitted.kind.method == "normal theory"
        span = "Classical" if is_classical else "Robust"
        columns += test(span, wald, df)
        notes.append(f"Each F has {df:,.10g} degrees of freedom in its denominator.")
        design = fmt.view.fit.checked.design
        # PROCESS prints the classical tests, which hold only for independent, unweighted rows.
        if not (is_classical or fmt.view.fit.sampling.groups) and design.weights is None:
            columns += test("Classical", plain, results.df_resid)
        notes.append("A product's R-squared is what it adds." if products else "")
        notes.append("R-squared is of what the fixed effects leave." if design.absorb else "")
    labels = [("", "All terms"), *(("", fmt.names.term(term)) for term in products)]
    title = f"Tests in the regression of {_target(fmt, fitted)}"
    return assemble(title, "Tested", labels, columns, notes)
