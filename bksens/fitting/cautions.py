"""Warnings for the samples in which a fit's intervals cannot be taken at their word."""

from __future__ import annotations

import math

import numpy as np

from bksens.design.values import Grouping
from bksens.errors import Message, option
from bksens.fitting import blocks, dependence
from bksens.fitting.blocks import Examined
from bksens.inference import lost_draws
from bksens.limits import MAX_DRAWS

# The thresholds are where the coverage study's limits begin to miss more than 5% of the time.
FEW_CLUSTERS, FEW_CARRIERS, FEW_LEFT_OUT = 30, 10, 5
FEW_ROWS, FEW_ROWS_PER_COLUMN = 30, 2.5
FEW_WEIGHTED_ROWS, UNEVEN_WEIGHTS = 200, 1.2
FEW_EVENTS_PER_COLUMN = 8
# A percentile with fewer draws beyond it changes too much from seed to seed.
FEW_IN_TAIL = 10


def messages(fit: Examined, effective: float) -> list[str]:
    """``effective`` is how many equal rows or clusters would carry the exposure's variation."""
    made = (fit.n_draws or 0) + sum(fit.dropped.values())
    lost = lost_draws.cautions(fit.dropped, made, fit.units)
    found = (
        fit.groups and _clusters(fit, fit.groups, effective),
        fit.other_groups and _clusters(fit, fit.other_groups, fit.other_groups.size),
        blocks.too_narrow(fit, effective) or _unclustered(fit),
        blocks.too_wide(fit),
        _rows(fit),
        _weights(fit),
        _events(fit),
        *lost,
        _few_draws(fit),
        None if lost else _rare_rows(fit),
        _lone_strata(fit),
    )
    return [Message(text) for text in found if text]


def _carriers(fit: Examined, groups: Grouping | None) -> dict[int, float]:
    """How many equal rows or clusters would carry each column's variation, given the others.

    The columns are the System's that hold the exposure or a product: an arm or a moderator's level
    may be rare though the exposure as a whole is not.
    """
    basis, system, found = fit.checked.basis, fit.checked.system, dict[int, float]()
    if basis.rows is None:
        return found
    for block, skipped in ((system.exposure, 0), (system.mediators, system.n_mediators)):
        columns = range(block.start + skipped, block.stop)
        directions = np.linalg.inv(basis.target_factor[block, block]).T[skipped:]
        for column, direction in zip(columns, directions, strict=True):
            by_row = (basis.rows[:, basis.split :][:, block] @ direction) ** 2
            shares = by_row if groups is None else np.bincount(groups.codes, by_row)
            found[column] = float(shares.sum() ** 2 / (shares @ shares))
    return found


def _label(fit: Examined, column: int) -> str:
    return fit.checked.names.system_columns[fit.checked.system_columns[column]]


def _holds_a_dummy(fit: Examined, column: int) -> bool:
    """A product of two measurements has long tails in any sample, and marks no small group."""
    position = fit.checked.system_columns[column] - fit.checked.design.system.width
    values = fit.checked.rows("cautions").matrix[:, position]
    return bool((values == 0).any() or len(np.unique(values)) == 2)


def _clusters(fit: Examined, groups: Grouping, effective: float) -> str | None:
    advice, jackknifed = "Read them as optimistic.", fit.cov_type == "jackknife"
    if not (jackknifed or fit.strata or fit.other_groups):
        advice += f" Those of {option('cov_type', 'jackknife')} miss less often."
    if groups.size < FEW_CLUSTERS and not jackknifed:
        return (
            f"There are only {groups.size} clusters in {groups.name!r}. With fewer than "
            f"{FEW_CLUSTERS}, intervals tend to be too narrow. {advice}"
        )
    first = fit.checked.system.exposure.start
    carriers = _carriers(fit, groups) or {first: effective}
    carriers = {
        column: count
        for column, count in carriers.items()
        if column == first or (count < FEW_CARRIERS and _holds_a_dummy(fit, column))
    }
    column = min(carriers, key=carriers.__getitem__)
    if carriers[column] >= (FEW_LEFT_OUT if jackknifed else FEW_CARRIERS):
        return None
    return (
        f"In effect only {carriers[column]:.1f} of the {groups.size} clusters in {groups.name!r} "
        f"carry the variation of {_label(fit, column)!r}, as when one arm has few clusters. "
        f"Intervals then tend to be too narrow. {advice}"
    )


def _rare_rows(fit: Examined) -> str | None:
    """Only dummies count: a few rows carry a spline's or a power's column in any sample."""
    if fit.groups or fit.strata or fit.cov_type == "nonrobust":
        return None
    checked, left_out = fit.checked, fit.cov_type == "HC3"
    for column, count in _carriers(fit, None).items():
        position = checked.system_columns[column] - checked.design.system.width
        if count >= (FEW_LEFT_OUT if left_out else FEW_CARRIERS):
            continue
        if len(np.unique(checked.rows("cautions").matrix[:, position])) == 2:
            return (
                f"In effect only {count:.1f} of the {checked.nobs} rows carry the variation of "
                f"{_label(fit, column)!r}, as when one arm is very small. Intervals then tend to "
                f"be too narrow. Read them as optimistic."
                + f" Those of {option('cov_type', 'HC3')} miss less often."
                * (not left_out)
            )
    return None


def _unclustered(fit: Examined) -> str | None:
    return None if fit.groups else dependence.within_levels(fit.checked)


def _rows(fit: Examined) -> str | None:
    basis = fit.checked.basis
    n_columns = basis.width - len(fit.checked.names.outcomes)
    if fit.cov_type != "bootstrap" or basis.nobs >= max(FEW_ROWS, FEW_ROWS_PER_COLUMN * n_columns):
        return None
    return (
        f"The sample is small for the bootstrap: {basis.nobs} rows for {n_columns} coefficients. "
        f"Its standard errors can be far off. Compare {option('cov_type', 'nonrobust')} with "
        f"{option('use_t', True)}."
    )


def _weights(fit: Examined) -> str | None:
    rows = fit.checked.basis.rows
    if rows is None or fit.groups is not None or fit.cov_type in ("HC3", "nonrobust"):
        return None
    # Kish's design effect. The first column holds the roots of weights that have mean 1.
    spread = np.mean(rows[:, 0] ** 4)
    if spread < UNEVEN_WEIGHTS or len(rows) / spread >= FEW_WEIGHTED_ROWS:
        return None
    return (
        f"With their uneven weights, the {len(rows)} rows count for only {len(rows) / spread:.0f}, "
        f"and intervals tend to be too narrow. Use {option('cov_type', 'HC3')} with "
        f"{option('interval', 'percentile')}."
    )


def _events(fit: Examined) -> str | None:
    checked, link = fit.checked, fit.checked.design.link
    if link is None:
        return None
    ones = int(checked.rows(option("link", link)).matrix[:, -1].sum())
    events, n_columns = min(ones, checked.nobs - ones), checked.basis.width - 1
    if events >= FEW_EVENTS_PER_COLUMN * n_columns:
        return None
    return (
        f"The rarer value of {checked.names.outcomes[0]!r} occurs in only {events} rows, for "
        f"{n_columns} coefficients. With fewer than {FEW_EVENTS_PER_COLUMN} for each, {link} "
        f"estimates lean away from 0, and so do their limits. Take terms out if you can. The "
        f"intervals that miss least are those of {option('cov_type', 'bootstrap')} with "
        f"{option('interval', 'wald')}."
    )


def _few_draws(fit: Examined) -> str | None:
    if fit.n_draws is None or fit.n_draws >= lost_draws.FEW:
        return None
    return (
        f"With only {fit.n_draws} bootstrap draws, the standard errors are uncertain by about "
        f"{(2 * fit.n_draws - 2) ** -0.5:.0%} of themselves. Make at least {lost_draws.ENOUGH}, "
        f"as with {option('n_boot', 1000)}."
    )


def short_tail(tail: float, n_draws: int) -> Message | None:
    """For a percentile limit that leaves the share ``tail`` of the draws beyond it."""
    if tail * n_draws >= FEW_IN_TAIL - 0.5:
        return None
    needed = FEW_IN_TAIL / max(tail, 1e-300) * (1 - 1e-9)
    step = 10 ** (math.floor(math.log10(needed)) - 1)
    needed = math.ceil(needed / step) * step
    remedy = f"Fit again with at least {needed:,} draws, as {option('n_boot', needed)}."
    if needed > MAX_DRAWS:
        remedy = "No fit can make enough draws for so small an alpha, so use Wald limits."
    return Message(
        f"Only about {tail * n_draws:.2g} of the {n_draws:,} draws lie beyond each percentile "
        f"limit, where {FEW_IN_TAIL} are needed, so those limits depend on the seed and tend to be "
        f"too narrow. {remedy}"
    )


def _lone_strata(fit: Examined) -> str | None:
    lone = int((fit.units.sampled == 1).sum())
    if fit.strata is None or not lone:
        return None
    return (
        f"{lone} of the {fit.strata.size} strata of {fit.strata.name!r} have one row or cluster, "
        f"which adds nothing to the standard errors. If the table was filtered to a "
        f"subpopulation, give from_formula the whole table and {option('subset')}. Otherwise merge "
        f"each with a similar stratum."
    )
