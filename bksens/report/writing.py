"""Check a report's path, render it in the format that its name asks for, and replace the file."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import zlib
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from bksens.errors import BksensError, option
from bksens.report import html, latex
from bksens.report.document import Block, Figure

_NOT_WRITTEN = (".pdf", ".doc", ".rtf", ".odt", ".xlsx")


def checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise BksensError(f"{option('path', path)} is not a file name. Give one, such as 'a.html'.")
    file, given = Path(path).expanduser(), option("path", str(path))
    if file.is_dir():
        raise BksensError(f"{given} is a folder. Add a file name, such as report.html.")
    if not file.parent.is_dir():
        raise BksensError(
            f"{given} is in a folder that does not exist. Make the folder first, or give another "
            f"path."
        )
    if file.suffix.lower() in _NOT_WRITTEN:
        raise BksensError(
            f"{given} asks for a {file.suffix} file, which bksens does not write. End the name in "
            f".docx, .tex or .html, and convert that file."
        )
    if file.suffix.lower() == ".docx" and find_spec("docx") is None:
        raise BksensError(
            "A Word report needs python-docx. Install it with: pip install 'bksens[word]'"
        )
    return file


def image_format(file: Path) -> str:
    return {".docx": "png", ".tex": "pdf"}.get(file.suffix.lower(), "svg")


def write(file: Path, title: str, blocks: Sequence[Block]) -> None:
    """In the format that the file's name asks for. Only LaTeX has its figures in other files."""
    if file.suffix.lower() == ".docx":
        from bksens.report import word

        _replace({file: word.render(title, blocks)})
    elif file.suffix.lower() == ".tex":
        folder, figures = _figures_folder(file.stem), (b for b in blocks if isinstance(b, Figure))
        images = {file.parent / latex.figure_file(folder, each): each.content for each in figures}
        _replace(images | {file: latex.page(title, blocks, folder).encode("utf-8")})
    else:
        _replace({file: html.page(title, blocks).encode("utf-8")})


def _replace(contents: Mapping[Path, bytes]) -> None:
    """Write beside each file and then rename, so that a failure leaves an earlier report whole."""
    written: dict[Path, Path] = {}
    try:
        for file, content in contents.items():
            if file.exists() and not file.is_file():
                file.write_bytes(content)  # A device or a pipe, such as /dev/stdout, must stay one.
                continue
            target = file.resolve()
            target.parent.mkdir(exist_ok=True)
            written[target] = target.with_name(f".bksens-{secrets.token_hex(8)}.tmp")
            written[target].write_bytes(content)
            if target.exists():
                shutil.copymode(target, written[target])
        for target, temporary in written.items():
            temporary.replace(target)
    finally:
        for temporary in written.values():
            temporary.unlink(missing_ok=True)


def _figures_folder(stem: str) -> str:
    """A name that LaTeX can read, and that no other report in the folder shares."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "-", stem)
    mark = f"-{zlib.crc32(ascii(stem).encode()):08x}" if safe != stem else ""
    return f"{safe}{mark}-figures"
