"""Progress bars, and stopping long work."""

import importlib
import inspect
import io
import signal
import sys
import threading
import time

import numpy as np
import pytest

from bksens import LinearOVBResults, MediationResults, progress, threads
from bksens.inference import draws
from bksens.results.watching import with_progress
from tests import oracle
from tests.paths.models import SPECS, random_data


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "option", "patience", "shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, None, 3600, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, 3600, True),
    ],
)
def test_a_bar_is_for_long_work_that_someone_watches(monkeypatch, stream, option, patience, shown):
    model = oracle.model_of(oracle.random_data(0, 1))
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "DELAY_SECONDS", patience)
    model.fit(rng=0, progress=option).benchmark()
    output = sys.stderr.getvalue()
    assert ("Bootstrap" in output and "Benchmarks" in output) if shown else not output


def test_building_a_model_and_a_sandwich_have_bars_too(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    oracle.model_of(oracle.random_data(0, 1), absorb=[0, 1] * 60).fit("HC1")
    for label in ("Fixed effects", "Design", "Standard errors"):
        assert label in sys.stderr.getvalue()


def test_an_interrupt_stops_the_threads_and_leaves_the_model_usable(monkeypatch):
    model, started = oracle.model_of(oracle.random_data(0, 1, 100_000)), []
    expected = model.fit(n_boot=20, rng=0).bse
    monkeypatch.setattr(draws, "_WORTH_THREADS", 0)
    monkeypatch.setattr(threads, "worker_count", lambda: 2)

    def interrupted(*_):
        started.append(threading.current_thread())
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(draws.Resampling, "_products", interrupted)
        model.fit(rng=0)
    assert 0 < len(started) <= 6
    assert not any(thread.is_alive() for thread in started)
    assert model.fit(n_boot=20, rng=0).bse.equals(expected)


def test_progress_false_reaches_the_bars_of_a_design_that_is_checked_again(monkeypatch):
    model = oracle.model_of(oracle.random_data(0, 1), absorb=[0, 1] * 60)
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    results = model.fit(groups=[None, *range(119)], n_boot=50, rng=0, progress=False)
    results.conf_int(method="bca"), results.outcome_results, results.mediator_results
    results.worst_confounder(0.1, 0.1, 0.1)
    assert not sys.stderr.getvalue()


def test_many_short_steps_share_one_wait(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    with progress.progress_bar("summary", None):
        for label in ("First", "Second", "Third"):
            with progress.progress_bar(label, None):
                now[0] += 1.5
    assert "Second" not in sys.stderr.getvalue()
    assert "Third: 3 s so far" in sys.stderr.getvalue()


def test_the_bar_appears_during_one_long_step(monkeypatch):
    written = threading.Event()
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(sys.stderr, "flush", lambda: sys.stderr.getvalue() and written.set())
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.05)
    with progress.progress_bar("joint_worst_case", None):
        assert written.wait(60)
    assert "joint_worst_case: " in sys.stderr.getvalue()
    assert sys.stderr.getvalue().endswith(" \r")


@pytest.mark.parametrize("kind", [MediationResults, LinearOVBResults])
def test_every_analysis_has_a_bar(kind):
    methods = dict(inspect.getmembers(kind, inspect.isfunction))
    wrapper = with_progress(len).__code__
    without = {
        name for name, each in methods.items() if name[0] != "_" and each.__code__ is not wrapper
    }
    assert without <= {"at", "moderation", "standardized", "on_scale", "complete"}


@pytest.mark.parametrize("cov_type", ["bootstrap", "HC1"])
def test_an_interrupt_anywhere_in_a_summary_leaves_the_results_as_they_were(monkeypatch, cov_type):
    monkeypatch.setattr(sys, "stderr", Terminal())
    model, calls, last = SPECS["chain"].model(random_data(3, 400)), 0, None
    options = {"rng": 0, "interval": "percentile", "progress": True}

    def count(frame, event, _):
        nonlocal calls
        # Python lets no interrupt out of a generator that is being discarded.
        is_plain = not frame.f_code.co_flags & inspect.CO_GENERATOR
        name = frame.f_globals["__name__"]
        calls += (
            event == "call" and is_plain and name.startswith("bksens") and name != progress.__name__
        )
        if calls == last:
            raise KeyboardInterrupt

    def counted_summary(results):
        sys.setprofile(count)
        try:
            return str(results.summary(effects="path[m2]"))
        finally:
            sys.setprofile(None)

    expected = counted_summary(model.fit(cov_type, **options))
    # One fit is stopped ever later, so that each stop leaves its own part-built state to the next.
    results = model.fit(cov_type, **options)
    for last in np.geomspace(5, calls / 2, 25).astype(int).tolist():  # noqa: B007
        calls = 0
        with pytest.raises(KeyboardInterrupt):
            counted_summary(results)
        assert progress._line.get().closed.is_set()
    assert str(results.summary(effects="path[m2]")) == expected


def test_an_interrupt_waits_for_an_import_to_end(tmp_path, monkeypatch):
    code = "import signal\nsignal.raise_signal(signal.SIGINT)\nWHOLE = True\n"
    (tmp_path / "slow_to_import.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)

    @with_progress
    def analysis(_):
        importlib.import_module("slow_to_import")
        for _ in range(1000):
            time.sleep(0.01)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            analysis(oracle.model_of(oracle.random_data(0, 1)).fit("HC1"))
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert sys.modules.pop("slow_to_import").WHOLE
