"""The fitted results that the docstrings' examples refer to, and a backend with no window."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session")
def example_results():
    from bksens import LinearOVB, datasets
    from tests.studies import iron_model, moderated_jobs

    formula = "gradesq34 + wii_total ~ anemic + male"
    ovb = LinearOVB.from_formula(formula, datasets.load_chong(), exposure="anemic")
    return {"iron": iron_model().fit(rng=0), "moderated": moderated_jobs(), "ovb": ovb.fit("HC1")}


@pytest.fixture(autouse=True)
def _docstring_examples(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("doctest_namespace").update(
            request.getfixturevalue("example_results")
        )
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture(autouse=True)
def _closed_figures():
    """Past 20 open figures matplotlib warns, which would fail whichever test plots next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
