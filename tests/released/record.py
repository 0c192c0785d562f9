"""Records a release's interface, and the results of its pinned calls, in ``VERSION.json``.

Run it from a copy of the release, which then comes before the checkout on the path:

    mkdir /tmp/release && git archive RELEASE bksens | tar -x -C /tmp/release
    (cd /tmp/release && PYTHONPATH=$OLDPWD $OLDPWD/.venv/bin/python -m tests.released.record)

Never record a release's file from later code.
"""

import importlib
import inspect
import json
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import bksens
from tests.released import v0_1_0, v0_2_0

RELEASES = {"0.1.0": v0_1_0, "0.2.0": v0_2_0}
# The package's own folders call these, and the manual leaves them out.
UNDOCUMENTED = ("of_fit", "worded")


def parameters(function):
    """Each parameter as its name, its kind and the text of its default, or None if required."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def interface(version):
    """The parameters of each public function, with None for a property, and the errors' bases."""
    members, bases = {}, {}
    for module in ("bksens", "bksens.datasets", "bksens.report"):
        for name in RELEASES[version].NAMES[module].split():
            value, path = getattr(importlib.import_module(module), name), f"{module}:{name}"
            if not inspect.isclass(value):
                members[path] = parameters(value)
            elif issubclass(value, Exception):
                bases[name] = [base.__name__ for base in value.__mro__]
            else:
                for attribute, member in inspect.getmembers(value):
                    if not attribute.startswith("_") and attribute not in UNDOCUMENTED:
                        members[f"{path}.{attribute}"] = (
                            parameters(member) if callable(member) else None
                        )
    # Users construct no other class themselves.
    members["bksens:BaronKenny"] = parameters(bksens.BaronKenny)
    return members, bases


def command_flags():
    """The flags that ``--help`` lists."""
    listed = v0_1_0.command("--help")
    return sorted(set(re.findall(r"^ +(?:-\w, )?(--[a-z-]+)", listed, re.MULTILINE)))


def plain(value):
    """A result as lists, dicts and numbers of 12 digits. A table's columns stay in order."""
    if isinstance(value, pd.Series):
        value = value.to_frame("values")
    if isinstance(value, pd.DataFrame):
        value = {
            "index": value.index.tolist(),
            "index names": value.index.names,
            "columns": {str(name): column.tolist() for name, column in value.items()},
        }
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return float(f"{value:.12g}") if isinstance(value, float) else value


@cache
def cases(version):
    """Each pinned call's tolerance, fit and expression, by a name that holds the last two."""
    return {
        f"{fit}: {call}".removeprefix(": "): (tolerance, fit, call)
        for tolerance, fits, call in RELEASES[version].CALLS
        for fit in fits
    }


@cache
def fitted(version, name):
    return RELEASES[version].FITS[name]()


def output(version, case, fitted=fitted):
    """The result of a case. Later releases may add warnings, so those are not pinned."""
    _, fit, call = cases(version)[case]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bksens.BksensWarning)
        res = fitted(version, fit) if fit else None
        return plain(eval(call, vars(RELEASES[version]), {"res": res}))


def record():
    version = bksens.__version__
    members, bases = interface(version)
    sections = {
        "members": members,
        "bases": bases,
        "command": {"flags": command_flags()},
        "outputs": {case: output(version, case) for case in cases(version)},
    }
    # One entry to a line, so that a difference between two recordings can be read.
    blocks = [
        f'"{section}": {{\n'
        + ",\n".join(
            f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}"
            for key, value in entries.items()
        )
        + "\n}"
        for section, entries in sections.items()
    ]
    path = Path(__file__).with_name(f"{version}.json")
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")
    print(f"Recorded {Path(bksens.__file__).parent} in {path}")


if __name__ == "__main__":
    record()
