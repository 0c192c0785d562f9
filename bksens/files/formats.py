"""Tell a file's format, and hand it to its reader."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bksens.errors import BksensError, BksensWarning, option
from bksens.files.cells import Contents
from bksens.files.excel import read_xls, read_xlsx
from bksens.files.labelled import read_spss, read_stata
from bksens.files.options import ReadOptions
from bksens.files.parquet import read_parquet
from bksens.files.text import read_delimited


@dataclass(frozen=True)
class Format:
    name: str
    read: Callable[[Path, Sequence[str], ReadOptions], Contents]
    package: str = ""
    signatures: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()
    options: tuple[str, ...] = ()


_HEADER = ("header_row", "column_names")
_SHEET = ("sheet", *_HEADER)
_TEXT = Format("text", read_delimited, options=("sep", "encoding", *_HEADER))
PARQUET = Format("Parquet", read_parquet, "pyarrow", (b"PAR1\x15",), (".parquet", ".pq"))
_BINARY = (
    Format("Excel", read_xlsx, "openpyxl", (b"PK\x03\x04",), (".xlsx", ".xlsm"), _SHEET),
    # No suffix: many programs save text under the name .xls.
    Format("Excel", read_xls, "xlrd", (b"\xd0\xcf\x11\xe0",), (), _SHEET),
    Format("Stata", read_stata, "pyreadstat", (b"<stata_dta>",), (".dta",), ("encoding",)),
    Format("SPSS", read_spss, "pyreadstat", (b"$FL2", b"$FL3"), (".sav", ".zsav"), ("encoding",)),
    PARQUET,
)
_UNSUPPORTED = {
    *(".7z", ".bz2", ".gz", ".xz", ".zip", ".zst"),
    *(".arrow", ".feather", ".json", ".jsonl", ".pkl", ".rda", ".rdata", ".rds"),
    *(".docx", ".numbers", ".ods", ".pdf", ".por", ".sas7bdat", ".xlsb", ".xpt"),
}


def read_contents(path: Path, names: Sequence[str], options: ReadOptions) -> Contents:
    """Read the named columns of a file, or with no names all of them."""
    form = format_of(path)
    check_options(form, options)
    with read_errors(path, form):
        contents = form.read(path, names, options)
    if contents.cells.empty:
        raise BksensError(f"{str(path)!r} has column names but no rows of data.")
    return contents


@contextmanager
def read_errors(path: Path, form: Format) -> Iterator[None]:
    try:
        yield
    except (BksensError, BksensWarning, MemoryError):
        raise
    except ImportError as error:
        raise BksensError(
            f"Reading {form.name} files needs {form.package}, from the 'files' extra. Run "
            f'pip install ".[files]" in the bksens checkout, or pip install {form.package}.'
        ) from error
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise BksensError(
            f"Cannot read {str(path)!r} as {form.name}: {str(error).rstrip('.')}. It may be "
            "damaged, protected by a password or in another format. Save it again."
        ) from error


def format_of(path: Path) -> Format:
    """Trust the first bytes over the name."""
    if path.is_fifo():  # Looking at the start of a pipe would use it up.
        return _TEXT
    if path.is_dir():
        return PARQUET
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise BksensError(f"Cannot open {str(path)!r}: {error.strerror}.") from error
    if not start:
        raise BksensError(f"{str(path)!r} is empty. Save or export it again.")
    suffix = path.suffix.lower()
    if suffix in _UNSUPPORTED:
        raise BksensError(
            f"Cannot read {suffix} files such as {str(path)!r}. "
            "Unpack or save the data as CSV, TSV, Excel, Stata, SPSS or Parquet."
        )
    by_content = [form for form in _BINARY if start.startswith(form.signatures)]
    by_name = [form for form in _BINARY if suffix in form.suffixes]
    return (*by_content, *by_name, _TEXT)[0]


def check_options(form: Format, options: ReadOptions) -> None:
    for name in ("sep", "encoding", *_SHEET):
        if getattr(options, name) is not None and name not in form.options:
            raise BksensError(f"{option(name)} does not apply to {form.name} files. Leave it out.")
