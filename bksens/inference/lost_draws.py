"""Why bootstrap draws are left out, and what to tell the user of them."""

from __future__ import annotations

from collections.abc import Mapping

from bksens.errors import BksensError, option
from bksens.inference.units import Units

# Past this share of the draws, those left out are pointed out.
NOTABLE = 0.01
# With fewer draws a standard error is uncertain by over 10%, and with the second count by 5%.
FEW, ENOUGH = 50, 200

_CAUSES = {
    "constant": "the exposure or a mediator did not vary in them, given the other terms",
    "columns": "they had fewer different rows than the model has columns",
    "separation": "the outcome was separated in them",
    "reliability": "the reliability was impossible in them",
}


def _remedy(reason: str, units: Units) -> str:
    left_out = option("cov_type", "HC3" if units.edges is None else "jackknife")
    if reason == "constant" and len(units.strata) > 2:
        return (
            f"Few rows or clusters carry the estimates. If the strata are pairs, pass the pair as "
            f"{option('groups')} and leave out {option('strata', python='strata')}."
        )
    if reason == "constant" and units.edges is not None:
        return (
            f"Few clusters carry the estimates. If few are treated, pass a column that marks all "
            f"the rows of those clusters as {option('strata')}."
        )
    return {
        "constant": (
            f"Few rows carry the estimates. If one arm is rare, pass the arms as "
            f"{option('strata')}, or merge it with another."
        ),
        "columns": (
            f"A draw holds only about 63% of the rows, so there are too many columns to resample. "
            f"Use fewer mediators or covariates, or {left_out}."
        ),
        "separation": (
            "The rarer outcome has too few rows for this many terms, or in some level of a factor. "
            "Merge small levels, or take terms out."
        ),
        "reliability": (
            "So near the least possible reliability the corrected estimates are unstable, and no "
            "interval is to be trusted."
        ),
    }[reason]


def cautions(dropped: Mapping[str, int], made: int, units: Units) -> list[str]:
    return [
        f"{count} of {made} bootstrap draws were left out, because {_CAUSES[reason]}. The others "
        f"are no fair sample, so the standard errors may be too small. {_remedy(reason, units)}"
        for reason, count in dropped.items()
        if count > NOTABLE * made
    ]


def refusal(dropped: Mapping[str, int], made: int, units: Units) -> BksensError:
    """For a bootstrap that has lost most of its draws, or has fewer than two."""
    reason, lost = max(dropped, key=dropped.__getitem__), sum(dropped.values())
    if not lost:
        return BksensError(f"The bootstrap needs 2 or more draws, and has {made}. Give {ENOUGH}.")
    mostly = "" if dropped[reason] == lost else "mostly "
    remedy = _remedy(reason, units) if made >= FEW else f"Make at least {ENOUGH} draws."
    return BksensError(
        f"{lost} of {made} bootstrap draws cannot be used, {mostly}because {_CAUSES[reason]}. The "
        f"rest would give no true standard error. {remedy}"
    )
