"""The command from end to end: its numbers, its streams and its status."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bksens import BaronKenny, MediationResults, __version__
from bksens.cli import main
from bksens.cli.output import as_flag, in_flags
from bksens.errors import BksensError, option
from bksens.inference.fit import Reference

EFFECTS = ("direct", "indirect", "total")
MODEL = ["--outcome", "y", "--exposure", "arm", "--mediators", "mood (0-10)"]
QUICK = ["--cov-type", "HC1"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    dose = rng.integers(0, 2, 160)
    mood = dose + rng.normal(size=160)
    return pd.DataFrame(
        {
            "y": dose + mood + rng.normal(size=160),
            "arm": np.where(dose == 1, "Drug", "None"),
            "mood (0-10)": mood,
            "1/0": rng.normal(size=160),
            "région": rng.integers(1, 5, 160),
            "three": rng.choice(["p", "q", "r"], 160),
            "school": np.arange(160) // 4,
            "district": np.arange(160) // 40,
            "w": rng.uniform(1, 3, 160),
        }
    )


@pytest.fixture
def path(data, tmp_path):
    data.to_csv(tmp_path / "study.csv", index=False)
    return tmp_path / "study.csv"


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


def model_of(data, covariates=None, **options):
    return BaronKenny(data["y"], data["arm"], data[["mood (0-10)"]], covariates, **options)


def assert_same(output, results):
    answer = json.loads(output, parse_constant=pytest.fail)
    effects = pd.DataFrame(answer["effects"]).T.astype(float)
    robustness = results.robustness_value(effects=EFFECTS)[["rv_estimate", "rv_ci"]]
    assert answer["nobs"] == results.nobs
    np.testing.assert_allclose(effects["estimate"], results.params, rtol=1e-10)
    np.testing.assert_allclose(effects["std_err"], results.bse, rtol=1e-10)
    np.testing.assert_allclose(effects["p_value"], results.pvalues, rtol=1e-7)
    np.testing.assert_allclose(effects[["ci_lower", "ci_upper"]], results.conf_int(), rtol=1e-10)
    np.testing.assert_allclose(effects[["rv_estimate", "rv_ci"]], robustness, atol=1e-8)
    return answer


def test_json_agrees_with_the_library(run, path, data):
    flags = ["--covariates", "1/0", "région", "--factors", "région", "--randomized"]
    arms = ["--treated", "Drug", "--control", "None"]
    status, output, errors = run(path, *MODEL, *flags, *arms, "--seed", 0, "--json")
    covariates = data[["1/0", "région"]].astype({"région": "category"})
    model = model_of(data, covariates, treated="Drug", control="None", randomized=True)
    answer = assert_same(output, model.fit(rng=0))
    assert (status, errors, answer["warnings"]) == (0, "", [])
    assert answer["codings"] == {"arm": {"0": "None", "1": "Drug"}}
    assert (answer["settings"]["seed"], answer["settings"]["n_boot"]) == (0, 1000)


def test_a_survey_design_agrees_with_the_library(run, path, data):
    flags = ["--weights", "w", "--groups", "school", "--strata", "district", "--absorb", "three"]
    _, output, _ = run(path, *MODEL, *flags, "--seed", 7, "--n-boot", 200, "--json")
    model = model_of(data, weights=data["w"], absorb=data["three"])
    assert_same(
        output, model.fit(n_boot=200, rng=7, groups=data["school"], strata=data["district"])
    )


def test_the_recorded_seed_repeats_a_run(run, path):
    first = json.loads(run(path, *MODEL, "--n-boot", 200, "--json")[1])
    again = run(path, *MODEL, "--n-boot", 200, "--json", "--seed", first["settings"]["seed"])
    assert json.loads(again[1]) == first


def test_rows_left_out_are_counted_and_warnings_are_lines(run, path, data):
    messy = data.assign(arm=data["three"], y=data["y"].mask(data.index < 9))
    messy.to_csv(path, index=False, na_rep="NA")
    _, output, errors = run(path, *MODEL, *QUICK, "--treated", "q", "--control", "p", "--json")
    answer = assert_same(output, model_of(messy, treated="q", control="p").fit("HC1"))
    assert answer["rows"]["other_arms"] == (messy["arm"] == "r").sum()
    assert answer["rows"]["missing"] == (messy["arm"][:9] != "r").sum()
    assert answer["warnings"] == ["Column 'y': read 'NA' as missing (line 2 and 8 more)."]
    assert errors == f"bksens: warning: {answer['warnings'][0]}\n"


def test_json_has_null_for_a_number_that_is_not_finite(run, path, monkeypatch):
    monkeypatch.setattr(Reference, "p_value", lambda *_: np.array([np.nan, np.inf, 0.5]))
    effects = json.loads(run(path, *MODEL, *QUICK, "--json")[1])["effects"]
    assert [effects[name]["p_value"] for name in EFFECTS] == [None, None, 0.5]


def test_summary_and_report(run, path, data):
    report = path.with_suffix(".html")
    status, output, errors = run(path, *MODEL, "--seed", 1, "--n-boot", 50, "--report", report)
    assert (status, errors) == (0, "")
    assert output == f"{model_of(data).fit(n_boot=50, rng=1).summary().worded(as_flag)}\n"
    assert "mood (0-10)" in report.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--covariate", "w"], "Did you mean '--covariates'?"),
        (["--outcome", "w"], "--outcome is given twice"),
        (["--seed", "-1"], "whole number"),
        (["--skip-rows", "5-2"], "whole number"),
        (["--encoding", "klingon"], "not a known encoding"),
        (["--covariates", "y"], "again in --covariates"),
        (["--covariates", "line\nbreak"], "no column"),
        (["--factors", "région"], "--covariates"),
        (["--treated", "Drug", "--control", "Drug"], "--treated and --control"),
        (["--cov-type", "cluster"], "--cov-type cluster needs --groups"),
        (["--report", "out.pdf"], "does not write"),
        (["--report", "."], "is a folder"),
        (["--report", "absent/out.html"], "--report absent/out.html is in a folder that does not"),
        (["--report", "./study.csv"], "is the data file"),
    ],
)
def test_an_error_is_one_line(run, path, monkeypatch, flags, message):
    monkeypatch.chdir(path.parent)
    status, output, errors = run(path, *MODEL, *flags)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_missing_arguments_and_files(run, tmp_path):
    assert run()[:2] == (2, "")
    assert "Cannot open" in run(tmp_path / "absent.csv", *MODEL)[2]


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        (PermissionError(13, "Permission denied"), 2, "Cannot write the report"),
        (RuntimeError("two\nlines"), 2, "Unexpected RuntimeError: two lines"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_a_late_failure_prints_nothing_else(run, path, monkeypatch, failure, status, message):
    def fail(*_, **__):
        raise failure

    monkeypatch.setattr(MediationResults, "report", fail, raising=False)
    path.write_text("A title, which earns a warning\n" + path.read_text("utf-8"), "utf-8")
    outcome = run(path, *MODEL, *QUICK, "--json", "--report", path.with_suffix(".html"))
    assert (*outcome[:2], outcome[2].count("\n")) == (status, "", 1)
    assert message in outcome[2]


def test_marked_arguments_become_flags_and_other_text_stays():
    error = BksensError(
        f"{option('eval_env')} leaves 'a control=1' empty. Give {option('rng', 3)} with "
        f"{option('use_t', True)}. Or pass {option('resamples')}. "
        f"Try {option('missing_values', {'my x': -9})} or {option('absorb', ['a', 'b'])}."
    )
    assert in_flags(error) == (
        "eval_env= leaves 'a control=1' empty. Give --seed 3 with --use-t. "
        "Try --missing-values 'my x=-9' or --absorb a b."
    )


def test_help_and_version(run):
    assert run("--version") == (0, f"bksens {__version__}\n", "")
    assert "--missing-values" in run("--help")[1]


def test_an_ascii_terminal(path, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", terminal)
    assert main([str(path), *MODEL, "région", *QUICK]) == 0
    assert b"r\\xe9gion" in terminal.buffer.getvalue()


def test_as_a_module_into_a_closed_pipe(path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "bksens", str(path), *MODEL, *QUICK, "--json"]
    with os.fdopen(writer) as pipe:
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, check=False)
    assert (done.returncode, done.stderr) == (0, b"")
