"""Effects under confounders whose correlations are stated."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses import tables
from bksens.analyses.settings import (
    CORRELATION,
    NUMBER,
    Argument,
    argument,
    broadcast,
    numbers,
    on_exposure,
    vector,
)
from bksens.analyses.study import Study
from bksens.analyses.tables import Columns
from bksens.core.bounded import OneConfounder
from bksens.core.confounder import Confounder, covariance_given, phi_of_one
from bksens.core.effect import Effect, join, sign_of
from bksens.core.goal import ESTIMATE
from bksens.core.linalg import Array, dot, symmetric_root
from bksens.errors import BksensError
from bksens.inference.distribution import Reference

LADDER = np.array([0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5])


def adjusted(effect: Effect, phi: Array, reference: Reference, alpha: float) -> Columns:
    estimate, error = effect.at(phi)
    inference = tables.inference(estimate, error, reference, alpha)
    return {"observed": effect.observed, "adjusted": estimate, **inference}


def sensitivity(
    study: Study,
    r_a: Any,
    r_m: Any,
    r_y: Any,
    corr_m: Any,
    cov_u: Any,
    effects: Any,
    alpha: float,
    grid: bool,
) -> pd.DataFrame:
    if all(value is None for value in (r_a, r_m, r_y, corr_m, cov_u)):
        return _ladder(study, effects, alpha)
    if (r_m is None) == (corr_m is None):
        raise BksensError(
            "Give exactly one of corr_m (the confounder's plain partial correlations with the "
            "mediators) and r_m (their whitened form)."
        )
    if isinstance(r_m, dict) and len(study.mediators) > 1:
        raise BksensError(
            "r_m is whitened, so its entries belong to no one mediator and take no names. Use "
            "corr_m for correlations by name."
        )
    selection = study.select(effects)
    cov = None if cov_u is None else checked_cov_u(cov_u)
    shape = () if cov is None else (len(cov),)
    m_name, m_value = ("r_m", r_m) if corr_m is None else ("corr_m", corr_m)
    r_a = on_exposure("r_a", r_a, study.randomized, np.zeros(shape))
    settings = broadcast(
        {
            "r_a": _per_confounder("r_a", r_a, shape),
            m_name: vector(m_name, m_value, CORRELATION, study.mediators, shape),
            "r_y": _per_confounder("r_y", r_y, shape),
        },
        grid,
    )
    on_a, on_m, on_y = (
        values.reshape(settings.count, -1, *(shape or (1,))) for values in settings.values.values()
    )
    rho_a, rho_y = strength("r_a", on_a, "exposure"), strength("r_y", on_y, "outcome")
    if corr_m is not None:
        on_m = _whitened(study.paths.from_correlations() @ on_m, on_a, cov)
    rho_m = strength(m_name, on_m, "mediators")
    if cov is None:
        phi = phi_of_one(np.concatenate([on_a, on_m, on_y], axis=1)[..., 0])
    else:
        stated = zip(on_a[:, 0], on_m, on_y[:, 0], strict=True)
        phi = np.stack([Confounder.several(*each, cov).phi() for each in stated])

    shown: Columns = {}
    for name, values in settings.values.items():
        shown |= tables.spread(name, values, study.mediators if name == "corr_m" else None)
    shown |= {"rho_a": rho_a, "rho_m": rho_m, "rho_y": rho_y}
    reference = study.fit.reference
    rows = {label: shown | adjusted(effect, phi, reference, alpha) for label, effect in selection}
    return selection.noted(tables.by_effect(rows, settings.count, settings.listed))


def _per_confounder(name: str, value: Any, shape: tuple[int, ...]) -> Argument:
    if shape == (1,) and value is not None and np.ndim(value) == 0:
        value = [value]
    return argument(name, value, CORRELATION, shape)


def _whitened(plain: Array, on_a: Array, cov: Array | None) -> Array:
    """Rₘ, from correlations that are whitened on the mediators' side alone."""
    if cov is None:
        return plain
    given_a = [covariance_given(cov, each)[1] for each in on_a]
    sides = [np.linalg.solve(symmetric_root(c), np.diag(np.sqrt(np.diag(c)))).T for c in given_a]
    return plain @ np.stack(sides)


def checked_cov_u(cov_u: Any) -> Array:
    cov = np.atleast_2d(numbers("cov_u", cov_u, NUMBER))
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise BksensError(f"cov_u has shape {cov.shape}. Give a q × q matrix for q confounders.")
    if (np.diag(cov) > 0).all():
        spreads = np.sqrt(np.diag(cov))
        corr = cov / np.outer(spreads, spreads)
        if np.abs(corr - corr.T).max() > 1e-10:
            raise BksensError("cov_u is not symmetric. Give the confounders' covariance matrix.")
        if np.linalg.eigvalsh(corr)[0] > 1e-12:
            return (cov + cov.T) / 2
    raise BksensError(
        "cov_u is impossible: it is not positive definite, so no distinct confounders have these "
        "covariances. Give positive variances, and lower the correlations between them."
    )


def strength(name: str, measures: Array, role: str) -> Array:
    """The partial R² of (settings, ·, q) R measures, which must be below 1."""
    r2 = np.linalg.norm(measures, 2, axis=(1, 2)) ** 2
    if (r2 >= 1 - 1e-14).any():
        worst = int(r2.argmax())
        where = f" in setting {worst}" if len(r2) > 1 else ""
        raise BksensError(
            f"{name} is impossible{where}: it implies a partial R² of {r2[worst]:.4g} with the "
            f"{role}, and that must be below 1. Multiply it by less than {r2[worst] ** -0.5:.4g}."
        )
    return r2


def _ladder(study: Study, effects: Any, alpha: float) -> pd.DataFrame:
    """For each strength, the one confounder that is least favourable to each effect."""
    selection, rows = study.select(effects), {}
    bounds = np.outer(LADDER, [not study.randomized, 1.0, 1.0])
    region = OneConfounder(bounds, len(study.mediators))
    for label, effect in selection:
        worst = region.lowest(effect.times(sign_of(effect.observed)), ESTIMATE, "multipliers")
        found = region.correlations(worst.point[:, None])[:, 0] + 0.0
        r_a, r_m, r_y = found[:, 0], found[:, 1:-1], found[:, -1]
        rows[label] = {
            "r_a": r_a,
            **tables.spread("r_m", r_m),
            "r_y": r_y,
            "rho_a": r_a**2,
            "rho_m": dot(r_m, r_m),
            "rho_y": r_y**2,
            **adjusted(effect, phi_of_one(found), study.fit.reference, alpha),
        }
    return selection.noted(tables.by_effect(rows, len(LADDER), True))


def error_correlation(study: Study, corr: Any, effects: Any, alpha: float) -> pd.DataFrame:
    if len(study.mediators) > 1:
        raise BksensError(
            f"error_correlation is defined for one mediator, and this model has "
            f"{len(study.mediators)}. Use sensitivity(corr_m=..., r_y=...) instead."
        )
    selected = list(study.select(effects))
    if corr is None:
        # With one mediator and no confounding of the exposure, each effect is a line in φ₂.
        slopes = [(effect.observed, effect.directions()[0, 0]) for _, effect in selected]
        roots = np.array([-observed / slope for observed, slope in slopes if slope])
        roots = roots / np.hypot(1, roots)
        corr = np.union1d(np.arange(-9, 10) / 10, roots[np.abs(roots) < 1])
    given = argument("corr", corr, CORRELATION)
    second = given.values / np.sqrt(1 - given.values**2)
    phi = join(0 * second, second[:, None], 0 * second[:, None])
    rows = {
        label: {"corr": given.values, **adjusted(effect, phi, study.fit.reference, alpha)}
        for label, effect in selected
    }
    return tables.by_effect(rows, len(phi), given.listed)
