"""Signs that a column was misread or holds codes for missing values, and the lookup of a level."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bksens.data.columns import Column, is_sequence
from bksens.errors import BksensError, DataWarning, option, quoted, warn
from bksens.files.cells import fold, parse_either, same_number, text_of, tidy
from bksens.linalg import Array, Flags

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
# Decimal commas, thousands separators, currencies and percentages.
_FORMATTED_NUMBER = re.compile(r"\s*[-+−]?[$€£]?\s?\d[\d.,' ]*\s?[%€]?\s*")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\s*([a-z]{3,9},? )?(\d{4}([-/.])\d\d?\3\d\d?|\d\d?([-/.])\d\d?\4(\d\d){1,2}"
    rf"|\d\d?[-/ ]?{_MONTH}[-/ ]?(\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})([ T:]\d.*)?\s*"
    r"|-?\d+ days?,? \+?\d+:\d\d:[\d.]+",  # a duration, as pandas and Python write it
    re.IGNORECASE,
)
# A few doses, sessions or bands make an ordinary factor. Many are measurements.
_FEW_LEVELS = 12
_TIME = re.compile(r"\s*\d+:\d\d(:\d\d)?(\.\d+)?( ?[ap]m)?\s*", re.IGNORECASE)
_QUANTITY = re.compile(
    r"\s*[-+−<>≤≥~(]?([A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF)?\s?-?\d[\d.,'\s]*"
    r"(\W|(?!st|nd|rd|th)\D{2,8}|\s\D)?\s*"  # but 3a and 21st are labels
)
_BAND = re.compile(r"\s*([<>≤≥]=? ?\d+|\d+ ?(\+|(-|–|to) ?\d+|or \w+))\s*")
_MISSING_LABELS = {"", ".", "nan", "n/a", "#n/a", "<na>", "null"}
_NON_ANSWER = re.compile(
    r"refus|missing|don.?t know|do not know|no (answer|response)|not (applicable|asked|answered)"
    r"|^(dk|n/?a)$",
    re.IGNORECASE,
)
_AS_FACTOR = option("factors", python="a category (C() in a formula)")
_AS_MISSING = option("missing_values", python="NaN")
_HIGH_CODES: list[float] = [10**digits - last for digits in range(2, 10) for last in (1, 2, 3)]
_HIGH_CODES += [int(digit * length) for digit in "678" for length in range(2, 6)]
_HIGH_CODES += [99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_LOW_CODES = [-7, -8, -9, *(-code for code in _HIGH_CODES)]
MISSING_CODES = _LOW_CODES + _HIGH_CODES


def refuse_misread(column: Column) -> None:
    """Refuse dates, and text that was meant as numbers: each value would get a dummy."""
    if column.kind not in ("date", "text"):
        return
    name, factor = column.name, column.as_factor()
    if len(factor.levels) <= 2:  # One dummy fits two values as well as any number could.
        return
    if column.kind == "date":
        raise _date_error(name)
    present = factor.values if factor.missing is None else factor.values[~factor.missing]
    shares = np.bincount(present) / len(present)
    texts = [str(level) for level in factor.levels]
    many = len(texts) > _FEW_LEVELS
    if shares[_match(_DATE, texts) | (many & _match(_TIME, texts))].sum() > 0.5:
        raise _date_error(name)
    odd = [text for text in texts if not _NUMBER.fullmatch(text)]
    if odd and not many and _match(_BAND, odd).all():
        return
    numeric = _match(_NUMBER, texts) | _match(_QUANTITY if many else _FORMATTED_NUMBER, texts)
    if shares[numeric].sum() > 0.5 or numeric.mean() > 0.5:
        doubt = column.provenance and column.provenance.doubt
        raise BksensError(doubt) if doubt else _text_error(name, odd)


def _match(pattern: re.Pattern[str], texts: list[str]) -> Flags:
    return np.array([bool(pattern.fullmatch(text)) for text in texts])


def refuse_identifier(factor: Column) -> None:
    """Refuse a dummy for every row here, since the later error would not name the column."""
    if len(factor.levels) == len(factor.values) > _FEW_LEVELS:
        raise BksensError(
            f"The covariate {factor.name!r} has another label in every row, such as "
            f"{factor.levels[0]!r}, so its dummies would fit the data exactly. Leave it out, or "
            "give it as numbers."
        )


def in_numeric_order(factor: Column) -> Column:
    """Put "5" before "10", which as text comes first and would reverse the contrast."""
    if factor.kind != "text" or not _match(_NUMBER, list(map(str, factor.levels))).all():
        return factor
    return factor.with_levels(tuple(sorted(factor.levels, key=lambda level: float(str(level)))))


def _date_error(name: str) -> BksensError:
    return BksensError(
        f"{name!r} holds dates, times or durations. Convert it to a number, such as a count of "
        f"days. For one effect for each value, use {_AS_FACTOR} or {option('absorb')}."
    )


def _text_error(name: str, cells: list[str]) -> BksensError:
    cause = f"because of the cells {quoted(cells)}" if cells else "although every cell is a number"
    mend = " Mend those cells or make them missing." if cells else ""
    return BksensError(
        f"{name!r} looks numeric but arrived as text, {cause}.{mend} Convert it with "
        f"{option('convert', python='pandas.to_numeric')}. If it holds labels, use {_AS_FACTOR}."
    )


def refuse_infinite(name: str, numbers: NDArray[Any]) -> None:
    count = int(np.isinf(numbers).sum())
    if count:
        raise BksensError(
            f"{name!r} is infinite in {count:,} of the rows used. Mend those values, or leave "
            f"their rows out with {_AS_MISSING}."
        )


def warn_of_missing_codes(column: Column) -> None:
    """Warn of values such as -99 or "n/a" that are being used as data."""
    labels = _labels_in_use(column)
    codes = [f"{text_of(code)} ({at})" for code, at in labels.items() if _NON_ANSWER.search(at)]
    if codes:
        warn(
            f"Column {column.name!r} uses {', '.join(codes)} as a number, because the file does "
            f"not declare it missing. If it is missing, mark it with {_AS_MISSING}.",
            DataWarning,
        )
    if column.kind == "text":
        levels = column.as_factor().levels
        suspects = [level for level in levels if str(level).strip().lower() in _MISSING_LABELS]
    elif column.kind == "number":
        suspects = _stray_codes(
            column.values if column.missing is None else column.values[~column.missing]
        )
    else:
        return
    if suspects:
        what = "far from its other values" if column.kind == "number" else "among its levels"
        warn(
            f"{column.name!r} has {quoted(suspects)} {what}, which looks like a code for a missing "
            f"value. It is used as it stands. If it is such a code, mark it with {_AS_MISSING}.",
            DataWarning,
        )


def warn_of_labelled_codes(column: Column, role: str) -> None:
    """Warn where a covariate or an exposure is fitted as a slope, but its file labels the codes."""
    labels = list(_labels_in_use(column).values())
    # A scale that labels only its ends and its middle is no set of categories.
    if len(labels) >= 3 and len(labels) == len(column.as_factor().levels):
        remedy = f"If they are categories, use {_AS_FACTOR}"
        if role == "exposure":
            remedy += f", and name the arm to compare with in {option('control')}"
        warn(
            f"Column {column.name!r} has {len(labels)} labelled levels ({quoted(labels, 4)}), and "
            f"its codes are used as numbers, which suits a rating scale. {remedy}.",
            DataWarning,
        )


def warn_of_guessed_order(factor: Column, is_arm: bool = False) -> None:
    """For a factor of two levels whose order decides the sign of an effect."""
    is_guessed = factor.provenance is not None and factor.provenance.guessed_order
    if not is_guessed or len(factor.levels) != 2:
        return
    first, second = factor.levels
    remedy = "To choose, recode it to 0 and 1."
    if is_arm:
        remedy = f"To confirm that, pass {option('control', first)}, or else name the other."
    warn(
        f"The data does not say for certain which level of {factor.name!r} comes first. "
        f"{second!r} counts as {'treated' if is_arm else '1'}, and {first!r} as "
        f"{'the control' if is_arm else '0'}. {remedy}",
        DataWarning,
    )


def _labels_in_use(column: Column) -> dict[Any, str]:
    if column.kind != "number" or not (labels := column.value_labels):
        return {}
    return {code: labels[code] for code in column.as_factor().levels if code in labels}


def _stray_codes(numbers: NDArray[Any]) -> list[float]:
    if not numbers.size or not (
        float(numbers.min()) in _LOW_CODES or float(numbers.max()) in _HIGH_CODES
    ):
        return []
    numbers = numbers.astype(np.float64)
    coded = np.isin(numbers, MISSING_CODES)
    rest, codes = numbers[~coded], numbers[coded]
    if rest.size < 10 or rest.min() == rest.max():
        return []
    distinct, counts = np.unique(codes, return_counts=True)
    pairs = zip(distinct.tolist(), counts.tolist(), strict=True)
    stray = [code for code, count in pairs if _is_stray(code, count, rest)]
    return [int(code) if code.is_integer() else code for code in stray]


def _is_stray(code: float, count: int, rest: Array) -> bool:
    """A heavy tail can end at 99 by chance, so a code that occurs once must lie further out."""
    low, high = rest.min(), rest.max()
    gap = max(low - code, code - high) / (high - low)
    if abs(code) < 10:
        return bool(count >= 3 and low >= 0 and gap > 0.5)
    # A negative code needs no distance from amounts that are otherwise never negative.
    if count >= 2:
        return bool(gap > 1 or code < 0 <= low)
    if set(str(int(abs(code)))) != {"9"}:
        return False
    whole = (rest == np.round(rest)).all()
    return bool(code < 0 <= low or gap > (5 if whole else 1))


def find_level(factor: Column, argument: str, wanted: Any, where: str, quiet: bool = False) -> int:
    """The code of the level that equals ``wanted``, or that it spells.

    In a column from a file, it may also be the level's Stata or SPSS label, or differ in case.
    A match by label is mentioned, unless ``quiet``, since the output names the level by its code.
    """
    if isinstance(wanted, set) or (is_sequence(wanted) and not isinstance(wanted, tuple)):
        raise BksensError(
            f"{option(argument)} takes one level of {factor.name!r}. To pool several, recode the "
            "column."
        )
    levels = factor.levels
    labels = factor.value_labels
    by_value = _by_value(factor, wanted)
    by_label = [
        code
        for code, level in enumerate(levels)
        if isinstance(wanted, str) and level in labels and fold(labels[level]) == fold(wanted)
    ]
    matches = list(dict.fromkeys(by_value + by_label))
    if len(matches) == 1:
        if not (by_value or quiet):
            warn(
                f"{wanted!r} is the file's label for code {text_of(levels[matches[0]])} of "
                f"{factor.name!r}.",
                DataWarning,
            )
        return matches[0]
    shown = [f"{text_of(at)} = {labels[at]}" if at in labels else at for at in levels]
    if not matches:
        raise BksensError(
            f"{option(argument, wanted)} is not a level of {factor.name!r} {where}. The levels "
            f"there are {quoted(shown, limit=20)}."
        )
    first = levels[matches[0]]
    remedy = "one exactly" if isinstance(first, str) else f"the code as {first:.1f}"
    raise BksensError(
        f"{option(argument, wanted)} fits more than one level of {factor.name!r}: "
        f"{quoted(shown[code] for code in matches)}. Type {remedy}."
    )


def _by_value(factor: Column, wanted: Any) -> list[int]:
    """The codes that pass the strictest test that any passes."""
    text = tidy(str(wanted))
    number = parse_either(text)

    def equal(level: Any) -> bool:
        return (level == wanted) is True or (level == wanted) is np.True_

    def same_value(level: Any) -> bool:
        value = parse_either(str(level))
        return number is not None and value is not None and same_number(value, number)

    tests = [equal, lambda level: text in (str(level), text_of(level)), same_value]
    if factor.provenance is not None:
        tests.insert(2, lambda level: fold(text_of(level)) == fold(text))
    for test in tests:
        if codes := [code for code, level in enumerate(factor.levels) if test(level)]:
            return codes
    return []
