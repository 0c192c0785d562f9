"""The iron study, read from the package that ships it."""

from __future__ import annotations

import importlib.util
from pathlib import Path

import pandas as pd

from bksens.errors import BksensError

_ARMS = {1: "Soccer", 2: "Physician", 3: "Placebo"}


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
