"""The attributes by which maketables' ``ETable`` reads results."""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd

from bksens.analyses import estimates
from bksens.analyses.selection import Selection
from bksens.analyses.view import View


def claim_results() -> None:
    """Have maketables, if it is loaded, read our results through its plug-in format.

    It tries that format last, and takes anything with ``params`` for a statsmodels regression. It
    has no public way to go first. Should its registry move, tables just lose the rows added here.
    """
    module = sys.modules.get("maketables.extractors")
    registry = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if not registry or not hasattr(module, "PluginExtractor"):
        return
    if not any(getattr(each, "can_handle", None) is _is_ours for each in registry):
        extractor = module.PluginExtractor()  # type: ignore[union-attr]
        extractor.can_handle = _is_ours
        registry.insert(0, extractor)


def _is_ours(results: object) -> bool:
    return isinstance(results, ForETable)


class ForETable:
    _view: View

    def _select(self, effects: Any) -> Selection:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        selection = self._select(None)
        names = {"estimate": "b", "std_err": "se", "t": "t", "p_value": "p"}
        table = estimates.table(selection, 0.05)
        table = table.rename(columns=names | {"ci_lower": "ci95l", "ci_upper": "ci95u"})
        table[["ci90l", "ci90u"]] = estimates.table(selection, 0.1)[["ci_lower", "ci_upper"]]
        # ETable takes the colon in "Drug: direct" for that of a product.
        items = selection.items.items()
        return table.set_axis([f"{e.kind} ({e.arm})" if e.arm else label for label, e in items])

    @property
    def __maketables_depvar__(self) -> str:
        return ", ".join(self._view.names.outcomes)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return dict(self._view.names.labels)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return " + ".join(each.name for each in self._view.fit.checked.absorb) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_clusters", "se_type"] if self._view.fit.groups else ["N", "se_type"]

    def __maketables_stat__(self, key: str) -> int | str | None:
        fit = self._view.fit
        clusters = [each for each in (fit.groups, fit.other_groups) if each]
        by = f", by {' and '.join(each.name for each in clusters)}" if clusters else ""
        sizes = " and ".join(f"{each.size:,}" for each in clusters) or None
        return {"N": fit.checked.nobs, "n_clusters": sizes, "se_type": fit.cov_type + by}.get(key)
