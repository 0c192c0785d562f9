"""Write to the terminal, whatever its encoding and whether or not anyone still reads."""

from __future__ import annotations

import os
import unicodedata
from contextlib import suppress
from typing import TextIO

from bksens.errors import BksensError

_STAND_INS = {"²": "2", "−": "-", "–": "-", "—": "-", "×": "x", "→": ">", "’": "'"}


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
