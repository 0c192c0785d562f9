"""Programs written against a release keep working, and the same seed gives the same numbers.

The expected values come from running each release: see ``released/record.py``.
"""

import importlib
import json
import pkgutil
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import bksens
from bksens import seed_constants
from tests.released import record

FOLDER = Path(record.__file__).parent
RELEASED = {
    version: json.loads((FOLDER / f"{version}.json").read_text(encoding="utf-8"))
    for version in record.RELEASES
}


# The sign of a sketch's axis can rest on rounding, so 0.2.0 itself gives these percentiles where
# OpenBLAS uses AVX-512, and the recorded ones where it does not.
WITH_AVX_512 = {
    "124 mediators: at_size(res)": {
        "0": [0.92844712634, 0.860096257239, 1.94044126429],
        "1": [1.11997271702, 1.08044488426, 2.04396617934],
    }
}
AVX_512 = ("SkylakeX", "Cooperlake", "SapphireRapids")
if any(pool.get("architecture") in AVX_512 for pool in threadpool_info()):
    for case, columns in WITH_AVX_512.items():
        RELEASED["0.2.0"]["outputs"][case]["columns"] |= columns


def each(section):
    return [(version, key) for version in RELEASED for key in RELEASED[version][section]]


@pytest.mark.parametrize("version", RELEASED)
def test_released_names_import(version):
    for module, names in record.RELEASES[version].NAMES.items():
        for name in names.split():
            value = getattr(importlib.import_module(module), name)
            assert value is getattr(bksens, name, value)


@pytest.mark.parametrize("version", RELEASED)
def test_errors_and_warnings_keep_their_bases(version):
    for name, bases in RELEASED[version]["bases"].items():
        assert set(bases) <= {base.__name__ for base in getattr(bksens, name).__mro__}


@pytest.mark.parametrize(("version", "path"), each("members"))
def test_released_calls_still_bind(version, path):
    released, member = RELEASED[version]["members"][path], pkgutil.resolve_name(path)
    if released is None:
        assert hasattr(member, "__get__") and not callable(member), "no longer a property"
        return
    now = record.parameters(member)
    if version == "0.1.0" and path.endswith(".conf_int"):
        # None stands for the fit's own interval, which is Wald's unless the user chose another.
        now = [[*p[:2], "'wald'"] if (p[0], p[2]) == ("method", "None") else p for p in now]
    names = {name for name, _, _ in released}
    assert [each for each in now if each[0] in names] == released
    by_position = [each for each in released if each[1] != "KEYWORD_ONLY"]
    assert now[: len(by_position)] == by_position
    required = [name for name, kind, default in now if default is None and "VAR_" not in kind]
    assert set(required) <= names


@pytest.mark.parametrize("version", RELEASED)
def test_the_command_keeps_its_flags(version):
    assert set(RELEASED[version]["command"]["flags"]) <= set(record.command_flags())


def differences(now, released, tolerance, where=""):
    """Where a result departs from the released one. New keys and columns are no departure."""
    if isinstance(released, dict) and isinstance(now, dict):
        kept = [key for key in now if key in released]
        if set(kept) != set(released) or (where == "/columns" and kept != list(released)):
            yield f"{where}: {list(now)}, released {list(released)}"
        for key in kept:
            yield from differences(now[key], released[key], tolerance, f"{where}/{key}")
    elif isinstance(released, list) and isinstance(now, list) and len(now) == len(released):
        for i, pair in enumerate(zip(now, released, strict=True)):
            yield from differences(*pair, tolerance, f"{where}/{i}")
    else:
        expected = released
        if isinstance(released, float):
            expected = pytest.approx(released, rel=tolerance, abs=tolerance / 10, nan_ok=True)
        if now != expected:
            yield f"{where}: {now!r}, released {released!r}"


def departures(version, case, **options):
    now, released = record.output(version, case, **options), RELEASED[version]["outputs"][case]
    return list(differences(now, released, record.cases(version)[case][0]))


@pytest.mark.parametrize("version", RELEASED)
def test_every_case_was_recorded(version):
    assert list(record.cases(version)) == list(RELEASED[version]["outputs"])


@pytest.mark.parametrize(("version", "case"), each("outputs"))
def test_seeded_output_is_as_released(version, case):
    found = departures(version, case)
    assert not found, "\n".join(found)


def test_each_constant_of_the_seed_has_a_pin():
    crosses = record.v0_2_0.CROSSES
    assert set(crosses) == set(filter(str.isupper, vars(seed_constants)))
    assert {case for case, _ in crosses.values()} <= set(RELEASED["0.2.0"]["outputs"])
