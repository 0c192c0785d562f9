"""What the command writes: the JSON object, the report, and errors and warnings in its flags."""

from __future__ import annotations

import ast
import json
import math
import os
import shlex
import unicodedata
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO
from warnings import WarningMessage

import pandas as pd

from bksens._version import __version__
from bksens.analyses.effects import PARTS
from bksens.cli.model import one_or_several
from bksens.cli.parser import flag_names
from bksens.errors import BksensError, Message, Option
from bksens.files.cells import text_of
from bksens.report.writing import checked_path
from bksens.results.mediation import MediationResults

_STAND_INS = {"²": "2", "−": "-", "–": "-", "—": "-", "×": "x", "→": ">", "’": "'"}
_FOR_PROGRAMMERS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
_BENCHMARK_COLUMNS = ["covariate", "r2_a", "r2_m", "r2_y", "worst_estimate", "ci_lower", "ci_upper"]
_OTHER_NAMES = {
    "arms": "--treated and --control",
    "j": "--benchmark",
    "path": "--report",
    "rng": "--seed",
    "subset": "--where",
}


def write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write("".join(_encodable(character, encoding) for character in text) + "\n")
        stream.flush()
    except OSError as error:
        _discard(stream)
        if not isinstance(error, BrokenPipeError):
            raise BksensError(f"Cannot write the output: {error.strerror}.") from error


def one_line(text: str) -> str:
    """Join the lines of a message, and disarm any terminal codes that came from the file."""
    joined = " ".join(line.strip() for line in text.splitlines() if line.strip())
    return "".join(" " if unicodedata.category(each) == "Cc" else each for each in joined)


def _encodable(character: str, encoding: str) -> str:
    try:
        character.encode(encoding)
    except UnicodeEncodeError:
        return _STAND_INS.get(character) or character.encode("ascii", "backslashreplace").decode()
    return character


def _discard(stream: TextIO) -> None:
    """Keep Python from failing again when it flushes the stream at exit."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def as_flag(option: Option) -> str | None:
    """``--cov-type HC1`` for ``cov_type='HC1'``, and None for what the command has no flag for."""
    if option.name == "term":
        is_product = ":" in option.value
        others = ", or let --interaction or --moderator make the product" if is_product else ""
        return f"{option.python.replace('the formula', '--formula')}{others}"
    if option.name == "random_slopes":
        return "--common-slopes"
    flag = _OTHER_NAMES.get(option.name, "--" + option.name.replace("_", "-"))
    if flag.split()[0] not in flag_names():
        return None
    try:
        value = ast.literal_eval(option.value)
    except (SyntaxError, ValueError):  # No value, or one that cannot be typed.
        return flag
    if isinstance(value, dict):
        value = [f"{name}={each}" for name, each in value.items()]
    values = value if isinstance(value, list | tuple) else [] if value is True else [value]
    return " ".join([flag, *(shlex.quote(str(each)) for each in values)])


def in_flags(problem: object) -> str:
    """Advice that needs Python is left out, but the first sentence, the cause, always stays."""
    return one_line(Message(getattr(problem, "message", problem)).worded(as_flag))


def error_line(error: Exception) -> str:
    if isinstance(error, BksensError):
        return in_flags(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Use a file with fewer rows or columns, or a smaller --n-boot."
    return one_line(f"Unexpected {type(error).__name__}: {error}. This is a fault in bksens.")


def warning_lines(caught: Iterable[WarningMessage]) -> list[str]:
    """Each distinct warning once, without those that libraries address to programmers."""
    shown = (each.message for each in caught if not issubclass(each.category, _FOR_PROGRAMMERS))
    return list(dict.fromkeys(map(in_flags, shown)))


def describe(results: MediationResults, arguments: Namespace) -> dict[str, Any]:
    """Everything in the JSON object but the warnings."""
    codings = results.model.codings
    # Programs that read the basic model's object count on its having three effects.
    flags = ("process", "serial", "interaction", "within", "formula")
    basic, alpha = not any(getattr(arguments, flag) for flag in flags), arguments.alpha
    names = arguments.effects or list(results.params.index if basic else results.effect_names)
    effects: dict[str, Any] = {"effects": _effects(results, names, alpha)}
    if moderators := results.model.moderator_names:
        effects["moderation"] = {
            f"{name}: {label}" if moderators[1:] else label: numbers
            for name in moderators
            for label, numbers in _moderation(results, names, name, alpha).items()
        }
    if arguments.benchmark:
        effects["benchmarks"] = _benchmarks(results, arguments)
    with suppress(BksensError):  # Only some models have risk ratios.
        effects["e_values"] = results.e_values(alpha).to_dict("index")
    if (shares := results.intraclass_correlations) is not None:
        effects["intraclass_correlations"] = shares.to_dict()
    return {
        "nobs": int(results.nobs),
        **effects,
        "rows": {reason: int(count) for reason, count in asdict(results.model.rows).items()},
        "codings": {name: {"0": zero, "1": one} for name, (zero, one) in codings.items()},
        "settings": _settings(results, arguments),
        "version": __version__,
    }


def to_json(description: dict[str, Any], notes: list[str]) -> str:
    return json.dumps({**description, "warnings": notes}, indent=2, allow_nan=False)


def _numbers(row: pd.Series) -> dict[str, float | None]:
    return {key: float(value) if math.isfinite(value) else None for key, value in row.items()}


def _effects(results: MediationResults, names: list[str], alpha: float) -> dict[str, Any]:
    table = results.summary_frame(alpha, effects=names)
    return {
        effect: _numbers(row.drop("t")) | {"global_optimum": effect not in table.attrs["unproven"]}
        for effect, row in table.iterrows()
    }


def _moderation(
    results: MediationResults, names: list[str], name: str, alpha: float
) -> dict[str, Any]:
    """The changes in the effects along one moderator."""
    first, *others = results.model.moderator_levels[name] or (None,)
    if len(others) <= 1:
        return _effects(results.moderation(name), names, alpha)
    return {
        f"{text_of(level)} vs {text_of(first)}: {effect}": numbers
        for level in others
        for effect, numbers in _effects(
            results.moderation(name, [first, level]), names, alpha
        ).items()
    }


def _benchmarks(results: MediationResults, arguments: Namespace) -> dict[str, Any]:
    """By effect and by covariate: the worst case at its strength, and the multiples to reach 0."""
    options = {"effects": arguments.effects or PARTS, "alpha": arguments.alpha}
    table = results.benchmark(arguments.benchmark, **options)
    multiples = results.benchmark_breakdown(arguments.benchmark, **options)
    table = table[_BENCHMARK_COLUMNS].join(multiples[["k_estimate", "k_ci"]])
    by_effect: dict[str, Any] = {}
    for (effect, _), row in table.iterrows():
        by_effect.setdefault(effect, {})[row["covariate"]] = _numbers(row.drop("covariate"))
    return by_effect


def chosen_output(arguments: Namespace) -> dict[str, Any]:
    """The arguments of the summary and the report."""
    return {
        "alpha": arguments.alpha,
        "j": arguments.benchmark or None,
        "effects": arguments.effects or None,
    }


def _settings(results: MediationResults, arguments: Namespace) -> dict[str, Any]:
    flags = {name: value for name, value in vars(arguments).items() if name != "json"}
    return flags | {
        "file": str(arguments.file),
        "report": arguments.report and str(arguments.report),
        "treated": one_or_several(arguments.treated),
        "groups": one_or_several(arguments.groups),
        "skip_rows": _as_typed(arguments.skip_rows),
        "keep_rows": _as_typed(arguments.keep_rows),
        "cov_type": results.cov_type,
        "interval": results.interval,
        "n_boot": results.n_boot,
        "seed": results.seed,
        "use_t": results.use_t,
    }


def _as_typed(spans: list[range]) -> list[str]:
    return [f"{span[0]}-{span[-1]}" if span[1:] else str(span[0]) for span in spans]


def check_report_path(report: Path, source: Path) -> None:
    """Refuse a bad path before the work, not after it."""
    try:
        file = checked_path(report)
        if file.exists() and source.exists() and file.samefile(source):
            raise _report_error(report, "it is the data file, which would be lost")
    except OSError as error:
        raise _report_error(report, str(error.strerror)) from error


def write_report(results: MediationResults, arguments: Namespace) -> None:
    try:
        results.report(report := arguments.report, **chosen_output(arguments))
    except OSError as error:
        raise _report_error(report, error.strerror or str(error)) from error


def _report_error(report: Path, problem: str) -> BksensError:
    return BksensError(
        f"Cannot write the report to {str(report)!r}: {problem}. Give --report another path."
    )
