"""The errors and warnings of the package, and the messages that they carry."""

from __future__ import annotations

import difflib
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
# Private-use characters delimit an option. repr() escapes them, so a quoted name never matches.
_OPTION = re.compile("\ue000(\\w+)\ue001(.*?)\ue001(.*?)\ue002", re.DOTALL)
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z\ue000])(?![^\ue000]*\ue002)")
_LONGEST_VALUE = 60
_ANY_VALUE = object()
_recorded: ContextVar[list[Message] | None] = ContextVar("recorded", default=None)
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


@dataclass(frozen=True)
class Option:
    """An argument that a message names, its value's repr if any, and its wording in Python."""

    name: str
    value: str
    python: str


def option(name: str, value: object = _ANY_VALUE, *, python: str | None = None) -> str:
    """Mark an argument inside a message. It reads ``name=value``, or ``python`` if given."""
    shown = "" if value is _ANY_VALUE else " ".join(repr(value).split())
    if len(shown) > _LONGEST_VALUE:
        shown = shown[: _LONGEST_VALUE - 3] + "..."
    return f"\ue000{name}\ue001{shown}\ue001{python or f'{name}={shown}'}\ue002"


class Message(str):
    """Text worded for Python, which knows the arguments that it names."""

    marked: str

    def __new__(cls, text: object) -> Message:
        marked = text.marked if isinstance(text, Message) else str(text)
        message = super().__new__(cls, _OPTION.sub(r"\3", marked))
        message.marked = marked
        return message

    @property
    def options(self) -> tuple[Option, ...]:
        return tuple(Option(*groups) for groups in _OPTION.findall(self.marked))

    def worded(
        self,
        spell: Callable[[Option], str | None],
        otherwise: Callable[[Option], str] = lambda each: each.python,
    ) -> str:
        """The text with each option respelled. A sentence goes where ``spell`` gives None.

        The first sentence states the cause, so it stays, and falls back on ``otherwise``.
        """

        def spelled(match: re.Match[str]) -> str:
            each = Option(*match.groups())
            return spell(each) or otherwise(each)

        cause, *rest = _SENTENCE_END.split(self.marked)
        kept = [text for text in rest if None not in map(spell, Message(text).options)]
        return _OPTION.sub(spelled, " ".join([cause, *kept]))


class _WithMessage(Exception):
    def __init__(self, message: object = "") -> None:
        self.message = Message(message)
        super().__init__(str(self.message))

    @property
    def arguments(self) -> tuple[str, ...]:
        """The names of the arguments that the message is about, or that would mend the fault."""
        return tuple(dict.fromkeys(each.name for each in self.message.options))


class BksensError(_WithMessage, ValueError):
    """Input that bksens cannot answer for. The message names the cause and the remedy.

    Examples
    --------
    >>> from bksens import BksensError
    >>> try:
    ...     iron.model.fit("HC9")
    ... except BksensError as error:
    ...     print(error.arguments)
    ('cov_type',)
    """


class BksensWarning(_WithMessage, UserWarning):
    """The base of every warning from bksens.

    ``warnings.simplefilter("error", BksensWarning)`` stops a pipeline at any of them.
    """


class DataWarning(BksensWarning):
    """The data look wrong, or a part of them was left out."""


class InferenceWarning(BksensWarning):
    """A standard error or an interval may not mean what it says for this sample."""


class UnboundedWarning(BksensWarning):
    """The stated strengths are more than a confounder can have, or leave the bias unbounded."""


def warn(message: str, category: type[BksensWarning] = BksensWarning) -> None:
    """Warn from the first line outside the package, however deep the call is."""
    if (recorded := _recorded.get()) is not None and issubclass(category, DataWarning):
        recorded.append(Message(message))
    if _quiet.get():
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE_FOLDER)
        or frame.f_globals.get("__name__") in ("functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(category(message), stacklevel=level)


@contextmanager
def recording() -> Iterator[list[Message]]:
    """Collect each `DataWarning` raised inside, whatever the user's filters do with it."""
    outer, messages = _recorded.get(), list[Message]()
    token = _recorded.set(messages)
    try:
        yield messages
    finally:
        _recorded.reset(token)
        if outer is not None:
            outer.extend(messages)


@contextmanager
def suppressed() -> Iterator[list[Message]]:
    """Collect each `DataWarning` raised inside, and neither show it nor pass it on."""
    messages = list[Message]()
    recorded, quiet = _recorded.set(messages), _quiet.set(True)
    try:
        yield messages
    finally:
        _recorded.reset(recorded)
        _quiet.reset(quiet)


def quoted(values: Iterable[object], limit: int = 8) -> str:
    """List values for a message, and count those past the limit."""
    texts = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Say what to type in place of an unknown name: the nearest choice, or else all of them."""
    known = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"Use one of {quoted(known)}."


def choices(name: object, known: Iterable[object], noun: str) -> str:
    """`suggestion` for names that a user cannot guess, so that they are listed in any case."""
    every = list(known)
    nearest = suggestion(name, every)
    opening = f"{nearest} " if nearest.endswith("?") else ""
    return f"{opening}The {noun} are {quoted(every, 30)}."


def named(argument: str) -> str:
    """An argument in a message, without its value."""
    return option(argument, python=argument)
