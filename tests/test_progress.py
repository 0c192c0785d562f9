"""Progress bars, and stopping long work."""

import io
import sys
import threading

import pytest

from bksens import progress, threads
from bksens.inference import draws
from tests import oracle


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
