"""`compare`, which sets several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from bksens.errors import BksensError, suppressed
from bksens.progress import progress_bar
from bksens.report.summary import Summary
from bksens.results.estimates import Estimates
from bksens.results.presentation import checked_digits


@suppressed()
def compare(
    results: Sequence[Estimates] | Mapping[Any, Estimates],
    effects: Any = None,
    *,
    alpha: float = 0.05,
    digits: int = 3,
) -> Summary:
    """One table with a column for each specification or outcome.

    It has the effects, each mediator's share of the total, the robustness values, and rows for the
    outcome, the fixed effects, the clusters and the number of rows.

    Parameters
    ----------
    results : list or dict
        Fitted results, or views of them. A dict's keys head the columns, and a list's are numbered.
    effects : str, list or dict, optional
        By default, those of each fit's `summary`. A fit that lacks one of them has a blank there.
    alpha, digits
        As in `MediationResults.summary`.

    Returns
    -------
    Summary
        With ``as_text()``, ``as_html()``, ``as_latex()`` and ``save(path)``. It is one float in
        LaTeX, and one table in Word.

    Examples
    --------
    >>> import bksens
    >>> table = bksens.compare({"Grades": iron, "In SDs": iron.standardized()}, "indirect")
    >>> table.tables[0].data[2]
    ['Indirect', '0.138', '0.108']
    """
    from bksens.report.comparison import comparison

    if not isinstance(results, Mapping | list | tuple) or not results:
        raise BksensError(
            "results must be a list or a dict of fitted results, and not empty. For one fit, use "
            "its table()."
        )
    if not isinstance(results, Mapping):
        results = {f"({number})": each for number, each in enumerate(results, 1)}
    for name, each in results.items():
        if not isinstance(each, Estimates):
            raise BksensError(
                f"results has a {type(each).__name__} as {name!r}. Give what fit() returns for a "
                f"BaronKenny or a LinearOVB."
            )
    views = {str(name): each._view for name, each in results.items()}
    if len(views) < len(results):
        raise BksensError("results has two keys that read the same. Give each fit its own name.")
    asked = {view.fit.progress for view in views.values()}
    with progress_bar("compare", asked.pop() if len(asked) == 1 else None):
        return comparison(views, effects, alpha, checked_digits(digits))
