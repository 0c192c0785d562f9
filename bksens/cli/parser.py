"""The flags of the command."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

from bksens._version import __version__
from bksens.analyses.view import SCALES
from bksens.cli.model import MODERATED_PATHS
from bksens.errors import BksensError, suggestion
from bksens.files.cells import parse_either
from bksens.inference.cov_types import COV_TYPES
from bksens.inference.fitting import INTERVALS
from bksens.regression.families import FAMILIES

_USAGE = (
    "bksens FILE --outcome Y --exposure A --mediators M [M ...]\n"
    "              [--covariates C [C ...]] [options]\n"
    "       bksens FILE --formula 'Y ~ ...' --exposure A --mediators M [M ...] [options]"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BksensError(f"{message[0].upper()}{message[1:]}. See bksens --help.")


class _Once(argparse.Action):
    """Store a value, where argparse would let a second one silently replace the first."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{flag} is given twice")
        setattr(namespace, self.dest, values)


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    arguments, unknown = _parser().parse_known_args(argv)
    if unknown:
        advice = "Put quotes around a name that has spaces."
        if unknown[0].startswith("--"):
            advice = suggestion(unknown[0], flag_names())
        raise BksensError(f"Unknown argument {unknown[0]!r}. {advice}")
    needed = {
        "--outcome": arguments.outcome is not None or arguments.formula is not None,
        "--mediators": arguments.mediators or arguments.mediator_formulas,
    }
    if lacking := [flag for flag, is_given in needed.items() if not is_given]:
        _parser().error(f"the following arguments are required: {', '.join(lacking)}")
    arguments.alpha = arguments.alpha or 0.05
    # FILE may follow the one value of --treated or --groups, which would take it for a second.
    for listed in (arguments.treated, arguments.groups):
        if arguments.file is None and len(listed) == 2 and os.path.exists(listed[1]):
            arguments.file = Path(listed.pop())
    if arguments.file is None:
        raise BksensError("No FILE is given. Put it before the flags. See bksens --help.")
    return arguments


@cache
def flag_names() -> list[str]:
    return [flag for action in _parser()._actions for flag in action.option_strings]


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bksens",
        usage=_USAGE,
        description="How much hidden confounding would overturn a Baron-Kenny mediation result.",
        allow_abbrev=False,
    )
    formats = "a CSV, TSV, Excel, Stata, SPSS or Parquet file, or a folder of Parquet files"
    parser.add_argument("file", metavar="FILE", nargs="?", type=Path, help=formats)
    parser.add_argument("--version", action="version", version=f"bksens {__version__}")
    _add_model(parser.add_argument_group("the model"))
    _add_paths(parser.add_argument_group("moderators, interactions and chains"))
    _add_levels(parser.add_argument_group("multilevel data"))
    _add_corrections(
        parser.add_argument_group("risks, counts, survival, unreliable scales and imputations")
    )
    _add_inference(parser.add_argument_group("design and standard errors"))
    _add_reading(parser.add_argument_group("reading the file"))
    _add_output(parser.add_argument_group("output"))
    return parser


def _one(group: Any, flag: str, metavar: Any, purpose: str, **settings: Any) -> None:
    group.add_argument(
        flag, action=_Once, metavar=metavar, help=purpose, **{"type": _text, **settings}
    )


def _many(group: Any, flag: str, metavar: str, purpose: str, **settings: Any) -> None:
    settings = {"type": _text, "default": [], **settings}
    group.add_argument(flag, action="extend", nargs="+", metavar=metavar, help=purpose, **settings)


def _switch(group: Any, flag: str, purpose: str) -> None:
    group.add_argument(flag, action="store_true", help=purpose)


def _add_model(group: Any) -> None:
    _one(group, "--outcome", "Y", "the outcome column")
    _one(group, "--exposure", "A", "the exposure's column, or its term in --formula", required=True)
    _many(group, "--mediators", "M", "one or more mediator columns")
    _many(group, "--covariates", "C", "columns to adjust for; text becomes a factor")
    _one(group, "--formula", "F", "the outcome's regression, for any model: 'y ~ a * w + m + x'")
    _many(group, "--mediator-formulas", "F", "with --formula, mediators' own: 'm ~ a * w + x'")
    _many(group, "--factors", "C", "columns whose numbers are the levels of a factor")
    _many(group, "--treated", "T", "the level of the exposure that counts as 1, or several arms")
    _one(
        group, "--control", "C", "the level that counts as 0; alone, every arm is compared with it"
    )
    _many(group, "--where", "NAME=VALUE", "use only the rows with these values")
    _switch(group, "--randomized", "nothing confounds the exposure")


def _add_paths(group: Any) -> None:
    numbers = list(MODERATED_PATHS)
    purpose = f"PROCESS's model {', '.join(map(str, numbers))}, with percentile intervals"
    _one(group, "--process", "N", purpose, type=_whole, choices=numbers)
    _one(group, "--moderator", "W", "the moderator of a --process model")
    _switch(group, "--interaction", "let the exposure interact with the mediators")
    _switch(group, "--serial", "each mediator affects those named after it")
    _many(group, "--at", "NAME=VALUE", "the effects at these values of the moderator or mediators")
    _one(group, "--contrast", ("T", "C"), "the effects of exposure T against C", nargs=2)
    _switch(group, "--standardized", "the effects in standard deviations")


def _add_levels(group: Any) -> None:
    _one(group, "--within", "G", "the effects within these clusters, each with its own slopes")
    _switch(group, "--common-slopes", "with --within, all clusters have the same slopes")
    _one(group, "--between", "G", "the effects between these clusters, on their latent means")


def _add_corrections(group: Any) -> None:
    _one(
        group,
        "--link",
        "LINK",
        f"the outcome's model: {', '.join(FAMILIES)}",
        choices=tuple(FAMILIES),
    )
    _one(group, "--event", "E", "1 where a survival time ends in the event, such as 'status == 2'")
    _one(group, "--entry", "T", "under cox, the time after which a row is at risk")
    _one(group, "--offset", "O", "under log, a term with coefficient 1, such as 'np.log(years)'")
    _one(group, "--scale", "SCALE", f"the effects' scale: {', '.join(SCALES)}", choices=SCALES)
    _many(group, "--reliability", "NAME=R", "correct for the measurement error of these columns")
    _one(group, "--imputation", "COLUMN", "the column that numbers the imputations of a long file")


def _add_inference(group: Any) -> None:
    kinds = tuple(COV_TYPES)
    _one(group, "--weights", "W", "a column of sampling weights")
    _many(group, "--groups", "G", "a column of clusters, or two for two-way clustering")
    _one(group, "--strata", "S", "a column of strata")
    _switch(group, "--nest", "the labels of the clusters start again in each stratum")
    _many(group, "--absorb", "F", "columns of fixed effects, or interactions such as state:year")
    _one(group, "--cov-type", "KIND", f"{', '.join(kinds)} (default: bootstrap)", choices=kinds)
    _one(group, "--interval", "KIND", "wald (the default) or percentile", choices=INTERVALS)
    _one(group, "--n-boot", "N", "the number of bootstrap draws (default: 1000)", type=_positive)
    _one(
        group,
        "--buckets",
        "N",
        "resample this many random groups of rows, for speed",
        type=_positive,
    )
    _one(group, "--seed", "N", "makes the draws repeatable", type=_whole)
    _switch(group, "--use-t", "use t in place of the normal")


def _add_reading(group: Any) -> None:
    _one(group, "--sep", "CHAR", "the field separator, or 'tab' or 'space'")
    _one(group, "--decimal", "MARK", "the decimal mark: '.' or ','", choices=(".", ","))
    _one(group, "--encoding", "NAME", "the text encoding, such as cp1251")
    _one(group, "--sheet", "NAME", "the sheet of a workbook")
    _one(group, "--header-row", "N", "the line or row of the column names", type=_positive)
    _many(group, "--column-names", "C", "the name of every column, for a file with no header")
    _many(group, "--skip-rows", "N", "lines or rows to leave out, such as 2 150-153", type=_span)
    _many(group, "--keep-rows", "N", "lines or rows that are data, however they look", type=_span)
    _many(group, "--missing-values", "V", "more missing values, such as -99 or income=999")
    _many(group, "--as-text", "C", "columns of labels to take as written, NA included")


def _add_output(group: Any) -> None:
    _many(group, "--effects", "E", "the effects to assess, such as 'indirect[m]' or direct")
    _many(group, "--benchmark", "C", "covariates to compare with (default: the strongest)")
    _one(group, "--alpha", "A", "one minus the confidence level (default: 0.05)", type=_share)
    _switch(group, "--labels", "name the variables by their labels in a Stata or SPSS file")
    _switch(group, "--json", "print one JSON object, not the summary")
    _one(group, "--report", "OUT", "also write a report: .html, .docx or .tex", type=Path)


def _text(value: str) -> str:
    """Recover UTF-8 text that was typed under an ASCII locale."""
    if re.search("[\udc80-\udcff]", value):
        return os.fsencode(value).decode("utf-8", "replace")
    return value


def _whole(value: str, least: int = 0) -> int:
    if not value.isdecimal() or int(value) < least:
        raise argparse.ArgumentTypeError(f"{value!r} is not a whole number from {least} up")
    return int(value)


def _positive(value: str) -> int:
    return _whole(value, least=1)


def _share(value: str) -> float:
    if (number := parse_either(value)) is None or not 0 < number < 1:
        raise argparse.ArgumentTypeError(f"{value!r} is not between 0 and 1. For 95%, give 0.05")
    return number


def _span(value: str) -> range:
    first, dash, last = value.partition("-")
    start = _positive(first or value)
    return range(start, (_whole(last, least=start) if dash else start) + 1)
