"""Numbers, lists and stock phrases, as tables, sentences and plots print them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

from bksens.errors import Message

# In a table, in place of what would overturn an effect whose interval already covers the null.
DASH = "–"
RANKING = "The order allows for degrees of freedom, and puts fixed effects and the like last."
# A larger multiple of a covariate's strength says only that the covariate is weak.
LARGEST_MULTIPLE_SHOWN = 100
_MOST_PLACES, _LARGEST = 7, 1e9


def level(alpha: float) -> str:
    """The confidence level, in decimal arithmetic so that it never rounds to 100%."""
    return f"{(100 - 100 * Decimal(f'{float(alpha):.6g}')).normalize():f}%"


def plural(noun: str, count: float) -> str:
    return noun if count == 1 else noun + "s"


def with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {plural(noun, count)}"


def listed(names: Sequence[str], joiner: str = "and", limit: int = 30) -> str:
    """Such as "a, b and c". Names past the limit are counted."""
    if len(names) > limit:
        names = [*names[: limit - 1], f"{len(names) - limit + 1:,} more"]
    return f"{', '.join(names[:-1])} {joiner} {names[-1]}" if len(names) > 1 else "".join(names)


def for_readers(text: str) -> str:
    """A message for a paper or a report: the remedies that name an argument are left out."""
    if not isinstance(text, Message):
        return text
    return text.worded(lambda _: None, lambda each: f"{each.name} {each.value}".strip())


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _signed(text: str) -> str:
    return "−" + text[1:] if text.startswith("-") else text


@dataclass(frozen=True)
class Decimals:
    """The decimal places of some numbers in the same units."""

    digits: int
    places: int

    @classmethod
    def suiting(cls, digits: int, errors: Iterable[float]) -> Decimals:
        """``digits`` places, unless the least standard error would show too few digits or many."""
        least = min((error for error in errors if 0 < error < math.inf), default=1.0)
        fewest, most = max(digits - 1, 1) - 1 - _exponent(least), digits - _exponent(least)
        return cls(digits, max(min(max(digits, fewest), most), 0))

    def __call__(self, value: float) -> str:
        """A number that is not 0 never reads as 0, since the sign of a limit matters."""
        if not math.isfinite(value):
            return "" if math.isnan(value) else _signed(str(float(value))).replace("inf", "∞")
        if value == 0:
            return "0"
        places = self.places if round(value, self.places) else -_exponent(value)
        if places > max(_MOST_PLACES, self.digits + 2) or abs(value) >= _LARGEST:
            digits = min(max(self.digits, places + _exponent(value) + 1), 12)
            return _signed(f"{value:.{digits - 1 if abs(value) < _LARGEST else self.digits}e}")
        return _signed(f"{value:.{places}f}")

    def ratio(self, logarithm: float) -> str:
        """A ratio that is not 1 never reads as 1, nor one that is not 0 as 0."""
        value, places = math.inf if logarithm > 700 else math.exp(logarithm), self.places
        if 0 < value < 0.1:
            places = max(places, 1 - _exponent(value))
        while round(value, places) == 1 != value and places < _MOST_PLACES:
            places += 1
        return "1" if logarithm == 0 else Decimals(self.digits, places)(value)

    def share(self, value: float) -> str:
        """A partial R² or a robustness value, which reads as 0 or 1 only if it is."""
        least = 10.0**-self.digits
        if value in (0, 1):
            return f"{value:.0f}"
        if value < least / 2:
            return f"<{least:.{self.digits}f}"
        text = f"{min(value, 1 - least):.{self.digits}f}"
        return f">{text}" if value >= 1 - least / 2 else text

    def percent(self, value: float) -> str:
        """A share in a sentence, with one digit less than the table has, and at least two."""
        if value < 1e-5:
            return "under 0.001%"
        places = max(self.digits - 1, 2) - 1 - _exponent(float(f"{100 * value:.2g}"))
        text = f"{100 * value:.{max(places, 0)}f}"
        return "over 99%" if float(text) >= 100 else f"{text}%"

    def multiple(self, value: float, fewer: int = 0) -> str:
        """A multiple of a covariate's strength, with enough digits to tell it from 1."""
        if value == 0 or math.isinf(value):
            return "0" if value == 0 else "none"
        places = max(max(self.digits - fewer, 2) - 1 - _exponent(value), 0)
        while round(value, places) == 1 != value and places < _MOST_PLACES:
            places += 1
        return f"{value:,.{places}f}" if places <= _MOST_PLACES and value < 1e6 else f"{value:.1e}"


def p_value(value: float, least: float = 0.0) -> str:
    """``least`` is the smallest that the draws can give, which says only that it is no larger."""
    if 0.001 <= value <= least * (1 + 1e-9):
        return f"<{math.ceil(1000 * value) / 1000:.3f}"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def statistic(value: float) -> str:
    return Decimals(3, 2)(value)


def setting(value: str | float, exact: bool = True) -> str:
    """A level as it is, a round number in full, and any other, such as a mean, to four digits."""
    if isinstance(value, str):
        return value
    if exact and float(f"{value:.7g}") == value:
        return _signed(f"{value + 0.0:.10g}")
    if abs(value) < 1000:
        return _signed(f"{round(value, 12) + 0.0:.4g}")
    return _signed(f"{round(value, 1):.15g}")
