"""Run the command: the result to standard output, and warnings or one error to standard error."""

from __future__ import annotations

import atexit
import gc
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from bksens.cli.data import load, with_level_labels
from bksens.cli.model import check_model, fit
from bksens.cli.output import (
    as_flag,
    check_report_path,
    chosen_output,
    describe,
    error_line,
    to_json,
    warning_lines,
    write,
    write_report,
)
from bksens.cli.parser import parse_arguments
from bksens.errors import BksensError
from bksens.streaming.parquet import LargeTable

_FAILED = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``bksens`` with these arguments, or those of the process, and return its status."""
    if argv is None:
        # The process is ours, and collecting its modules at exit would take a tenth of a short run.
        atexit.register(gc.freeze)
    try:
        output, notes = _run(parse_arguments(argv))
        write(sys.stdout, output)
        for note in notes:
            _tell(f"warning: {note}")
    except SystemExit:  # argparse has printed the help or the version.
        return 0
    except KeyboardInterrupt:
        _tell("interrupted")
        return _INTERRUPTED
    except Exception as error:
        _tell(f"error: {error_line(error)}")
        return _FAILED
    return 0


def _run(arguments: Namespace) -> tuple[str, list[str]]:
    """Do all the work before printing any of it, so that a failure prints only its error."""
    check_model(arguments)
    if arguments.report is not None:
        check_report_path(arguments.report, arguments.file)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table, flags = load(arguments), arguments
        large = table if isinstance(table, LargeTable) else None
        data = large.distinct() if large else table
        if arguments.labels:
            data, flags = with_level_labels(data, arguments)
        results = fit(data, flags, large)
        answer: dict[str, Any] | str
        if arguments.json:
            answer = describe(results, arguments)
        else:
            answer = str(results.summary(**chosen_output(arguments)).worded(as_flag))
        if arguments.report is not None:
            write_report(results, arguments)
    notes = warning_lines(caught)
    return answer if isinstance(answer, str) else to_json(answer, notes), notes


def _tell(message: str) -> None:
    with suppress(BksensError):  # There is nowhere left to report a failure of standard error.
        write(sys.stderr, f"bksens: {message}")
