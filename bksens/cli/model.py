"""The flags -> formulas and values -> fitted results. A column's name is never taken as code."""

from __future__ import annotations

import keyword
from argparse import Namespace
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from bksens.cli.data import is_number, split, variable_labels
from bksens.data.columns import read_column
from bksens.data.screening import find_level
from bksens.errors import BksensError, suggestion
from bksens.files.cells import parse_either
from bksens.model import BaronKenny
from bksens.results.mediation import MediationResults
from bksens.streaming.parquet import LargeTable, rows_with

# The paths that the moderator acts on, in Hayes's numbering: a from the exposure to the mediators,
# b from the mediators to the outcome, and c the direct one.
MODERATED_PATHS = {4: "", 5: "c", 6: "", 7: "a", 8: "ac", 14: "b", 15: "bc", 58: "ab", 59: "abc"}
_SERIAL_MODEL, _PARALLEL_MODEL = 6, 4
_WRITTEN_IN_FORMULA = ("outcome", "covariates", "process", "moderator", "interaction")


def check_model(arguments: Namespace) -> None:
    """Refuse flags that do not make one model."""
    if arguments.mediator_formulas and arguments.formula is None:
        raise BksensError("--mediator-formulas needs the outcome's regression too, in --formula.")
    for name in _WRITTEN_IN_FORMULA if arguments.formula is not None else ():
        if getattr(arguments, name):
            raise BksensError(
                f"--formula states the whole model, so --{name} cannot add to it. Write that in "
                f"the formula, or leave --formula out."
            )
    number, moderated = arguments.process, bool(MODERATED_PATHS.get(arguments.process))
    if moderated and arguments.moderator is None:
        raise BksensError(f"--process {number} has a moderator. Name it in --moderator.")
    if arguments.moderator is not None and not moderated:
        raise BksensError(
            "--moderator needs a model that says which paths it moderates. Pass --process 7 for "
            "the path to the mediators, 14 for the path from them, 58 for both or 5 for the "
            "direct path alone. Models 8, 15 and 59 add the direct path to 7, 14 and 58."
        )
    if arguments.common_slopes and arguments.within is None:
        raise BksensError("--common-slopes needs --within, the column that names the clusters.")
    if arguments.serial and number == _PARALLEL_MODEL:
        raise BksensError("--process 4 has parallel mediators. For --serial, use --process 6.")
    if _is_serial(arguments) and len(arguments.mediators + arguments.mediator_formulas) < 2:
        raise BksensError("A chain needs two or more --mediators. Name them in causal order.")


def formulas(arguments: Namespace) -> tuple[str, list[str]]:
    """The outcome's formula, and the mediators' formulas or, where those follow, their names."""
    if arguments.formula is not None:
        return arguments.formula, arguments.mediators + arguments.mediator_formulas
    paths = MODERATED_PATHS.get(arguments.process, "")
    exposure, mediators = term(arguments.exposure), list(map(term, arguments.mediators))
    covariates = list(map(term, arguments.covariates))

    def moderated(variable: str, path: str) -> str:
        return f"{variable} * {term(arguments.moderator)}" if path in paths else variable

    outcome = [moderated(exposure, "c"), *(moderated(mediator, "b") for mediator in mediators)]
    if arguments.interaction:
        outcome += [f"{exposure}:{mediator}" for mediator in mediators]
    formula = f"{term(arguments.outcome)} ~ {' + '.join(outcome + covariates)}"
    if not (paths or _is_serial(arguments)):
        return formula, mediators
    regressions = []
    for position, mediator in enumerate(mediators):
        earlier = mediators[:position] if _is_serial(arguments) else []
        regressors = [moderated(exposure, "a"), *earlier, *covariates]
        regressions.append(f"{mediator} ~ {' + '.join(regressors)}")
    return formula, regressions


def term(name: str) -> str:
    """A column in a formula: a plain word as it is, and any other name as a quoted string."""
    plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if plain else f"Q({name!r})"


def _is_serial(arguments: Namespace) -> bool:
    return bool(arguments.serial or arguments.process == _SERIAL_MODEL)


def stated_values(data: pd.DataFrame, entries: list[str]) -> dict[str, Any]:
    typed = _by_column("--at", entries, data)
    return {name: _value(data[name], "at", text) for name, text in typed.items()}


def stated_contrast(data: pd.DataFrame, arguments: Namespace) -> dict[str, Any]:
    """The arguments of `MediationResults.at` for --contrast, if it is given."""
    if arguments.contrast and arguments.exposure not in data:
        raise BksensError(
            f"--contrast takes values of a column, and --exposure is the term "
            f"{arguments.exposure!r}. Name the column inside it."
        )
    pairs = zip(("treated", "control"), arguments.contrast or (), strict=False)
    sides = {side: _value(data[arguments.exposure], "contrast", text) for side, text in pairs}
    if sides and sides["treated"] == sides["control"]:
        raise BksensError(f"--contrast has {sides['control']!r} twice. Give two different values.")
    return sides


def reliabilities(data: pd.DataFrame, entries: list[str]) -> dict[str, float]:
    shares = {}
    for name, text in _by_column("--reliability", entries, data).items():
        if (number := parse_either(text)) is None:
            raise BksensError(f"--reliability of {name!r} is {text!r}. Give a number such as 0.8.")
        shares[name] = number
    return shares


def chosen_levels(data: pd.DataFrame, entries: list[str]) -> dict[str, list[Any]]:
    """For each column of --where, the values given for it."""
    chosen = defaultdict(list)
    for entry in entries:
        name, text = split("--where", entry, data.columns)
        factor = read_column(data[name], name).as_factor()
        code = find_level(factor, "where", text, "in the file", quiet=True)
        chosen[name].append(data[name].iloc[np.argmax(factor.values == code)])
    return dict(chosen)


def _by_column(flag: str, entries: list[str], data: pd.DataFrame) -> dict[str, str]:
    typed: dict[str, str] = {}
    for entry in entries:
        name, text = split(flag, entry, data.columns)
        if name not in data:
            raise BksensError(
                f"{flag} names {name!r}, which is not in the model. {suggestion(name, data)}"
            )
        if name in typed:
            raise BksensError(f"{flag} names {name!r} twice. Give one value for each run.")
        typed[name] = text
    return typed


def _value(series: pd.Series, argument: str, text: str) -> Any:
    """Any number for a numeric column, and otherwise a level that occurs, also by its label."""
    if is_number(series) and (number := parse_either(text)) is not None:
        return int(number) if number.is_integer() else number
    factor = read_column(series, str(series.name)).as_factor()
    if is_number(series) and not factor.value_labels:
        raise BksensError(f"--{argument} has {text!r} for {series.name!r}. Give a number.")
    return factor.levels[find_level(factor, argument, text, "in the file")]


def fit(
    data: pd.DataFrame, arguments: Namespace, large: LargeTable | None = None
) -> MediationResults:
    """The results, at the values and on the scale that the flags ask for.

    With a ``large`` table, ``data`` has only its columns' distinct values.
    """
    at = stated_values(data, arguments.at)
    contrast = stated_contrast(data, arguments)
    options = _given(
        n_boot=arguments.n_boot,
        buckets=arguments.buckets,
        rng=arguments.seed,
        groups=one_or_several(arguments.groups),
        strata=arguments.strata,
        nest=arguments.nest or None,
        use_t=arguments.use_t or None,
        interval=arguments.interval or ("percentile" if arguments.process else None),
    )
    results = _model(data, arguments, contrast, large).fit(arguments.cov_type, **options)
    if at or contrast:
        results = results.at(at or None, **contrast)
    if arguments.scale:
        results = results.on_scale(arguments.scale)
    return results.standardized() if arguments.standardized else results


def one_or_several(names: list[str]) -> str | list[str] | None:
    return names[0] if len(names) == 1 else names or None


def _model(
    data: pd.DataFrame, arguments: Namespace, contrast: dict[str, Any], large: LargeTable | None
) -> BaronKenny:
    control = arguments.control
    if contrast and control is None and not is_number(data[arguments.exposure]):
        control = contrast["control"]  # A factor's arms need a reference to be fitted at all.
    formula, mediators = formulas(arguments)
    chosen, is_written = chosen_levels(data, arguments.where) or None, bool(arguments.formula)
    options = _given(
        treated=one_or_several(arguments.treated),
        control=control,
        serial=(is_written and arguments.serial) or None,
        weights=arguments.weights,
        absorb=arguments.absorb or None,
        within=arguments.within,
        random_slopes=False if arguments.common_slopes else None,
        between=arguments.between,
        subset=chosen if large or not chosen else rows_with(data, chosen),
        link=arguments.link,
        event=arguments.event,
        entry=arguments.entry,
        offset=arguments.offset,
        reliability=reliabilities(data, arguments.reliability) or None,
        imputation=arguments.imputation,
        labels=variable_labels(data, arguments) if arguments.labels else None,
    )
    return BaronKenny.from_formula(
        formula,
        large or data,
        exposure=arguments.exposure if is_written else term(arguments.exposure),
        mediators=mediators,
        randomized=arguments.randomized,
        eval_env={},
        **options,
    )


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
