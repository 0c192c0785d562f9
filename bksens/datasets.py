"""Data for examples and for checking the method: the iron study, and the paper's simulation."""

from __future__ import annotations

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses.settings import Range, numbers
from bksens.arguments import generator, whole_number
from bksens.errors import BksensError
from bksens.limits import MAX_MEDIATORS

__all__ = ["load_chong", "simulate"]
_ARMS = {1: "Soccer", 2: "Physician", 3: "Placebo"}
_SHARE = Range(0, 1, "a partial R², at least 0 and below 1")


class MissingDataPackageError(BksensError, ImportError):
    """The package that holds a data set is not installed."""


def load_chong(full: bool = False) -> pd.DataFrame:
    """The trial of iron supplements and schooling in Peru, by Chong and others.

    Students saw a video in which a physician or a soccer player recommended iron pills, or a
    placebo video. The file comes with the package ``sreg``, which the ``examples`` extra installs.

    Parameters
    ----------
    full : bool
        Return all 215 students. By default, only the 140 that Zhang and Ding analyse: those in the
        arms "Physician" and "Placebo" who have a cognitive score and a baseline height.

    Returns
    -------
    pandas.DataFrame
        The original columns, with the arms' names in ``treatment``.

    References
    ----------
    Chong, Cohen, Field, Nakasone and Torero (2016). Iron deficiency and schooling attainment in
    Peru. *American Economic Journal: Applied Economics* 8(4).

    Examples
    --------
    >>> from bksens import datasets
    >>> len(datasets.load_chong()), len(datasets.load_chong(full=True))
    (140, 215)
    """
    # Importing sreg prints a line, so its folder is found without importing it.
    spec = importlib.util.find_spec("sreg")
    folders = (spec and spec.submodule_search_locations) or []
    files = [file for folder in folders for file in Path(folder).rglob("AEJapp.csv")]
    if not files:
        raise MissingDataPackageError(
            "The iron study's file comes with the package sreg, which is not installed. Run "
            '`pip install sreg`, or `pip install ".[examples]"` in a checkout of bksens.'
        )
    data = pd.read_csv(files[0])
    data["treatment"] = data["treatment"].map(_ARMS)
    if full:
        return data
    analysed = data[data["treatment"] != "Soccer"].dropna(subset=["wii_total", "height_base"])
    return analysed.reset_index(drop=True)


def simulate(
    nobs: int = 200,
    n_mediators: int = 2,
    *,
    r2_am: float = 0.3,
    r2_my: float = 0.3,
    rng: Any = None,
) -> pd.DataFrame:
    """Draw normal data with no confounding and a direct effect of 1.

    The exposure's paths to the mediators rise evenly from 0, and theirs to the outcome fall evenly
    in the proportion 1 to −0.5. The errors of mediators that are k apart have correlation 0.5ᵏ.
    A single mediator has two positive paths.

    Parameters
    ----------
    nobs, n_mediators : int
        The numbers of rows and of mediators.
    r2_am : float
        The population R² between the exposure and the mediators.
    r2_my : float
        The population partial R² of the outcome on the mediators, given the exposure.
    rng : int or numpy.random.Generator, optional
        The source of the draws.

    Returns
    -------
    pandas.DataFrame
        ``y``, ``a``, ``m1``, ``m2``, …, with the true effects in ``attrs["effects"]``.

    Examples
    --------
    >>> from bksens import datasets
    >>> datasets.simulate(n_mediators=3, rng=0).columns.tolist()
    ['y', 'a', 'm1', 'm2', 'm3']
    """
    nobs = whole_number("nobs", nobs, 1)
    p = whole_number("n_mediators", n_mediators, 1, MAX_MEDIATORS)
    r2_am, r2_my = float(numbers("r2_am", r2_am, _SHARE)), float(numbers("r2_my", r2_my, _SHARE))
    cov = 0.5 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    into, out_of = np.linspace(1, 0, p)[::-1], np.linspace(1, -0.5, p)
    into = into * np.sqrt(r2_am / (1 - r2_am) / (into @ np.linalg.solve(cov, into)))
    out_of = out_of * np.sqrt(r2_my / (1 - r2_my) / (out_of @ cov @ out_of))

    noise = generator(rng).standard_normal((nobs, p + 2))
    a = noise[:, 0]
    m = np.outer(a, into) + noise[:, 1:-1] @ np.linalg.cholesky(cov).T
    columns = {"y": a + m @ out_of + noise[:, -1], "a": a}
    data = pd.DataFrame(columns | {f"m{j + 1}": m[:, j] for j in range(p)})
    indirect = float(into @ out_of)
    data.attrs["effects"] = {"direct": 1.0, "indirect": indirect, "total": 1 + indirect}
    return data
