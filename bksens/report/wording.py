"""Phrases that tables, sentences and plots share."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal

from bksens.errors import Message

PARALLEL_MEDIATORS = (
    "An effect through one mediator also assumes that the mediators do not cause one another."
)
RANKING = "The order allows for degrees of freedom, and puts fixed effects and the like last."
# A larger multiple of a covariate's strength says only that the covariate is weak.
MOST_TELLING_MULTIPLE = 100


def level(alpha: float) -> str:
    """The confidence level, in decimal arithmetic so that it never rounds to 100%."""
    return f"{(100 - 100 * Decimal(f'{float(alpha):.6g}')).normalize():f}%"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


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
