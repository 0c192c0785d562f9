"""Effects under confounders whose partial correlations are stated, or bounded one by one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses import bounds, estimates
from bksens.analyses.bounds import towards_zero
from bksens.analyses.effects import Selection
from bksens.analyses.settings import (
    CORRELATION,
    CORRELATION_BOUND,
    NUMBER,
    Argument,
    Columns,
    argument,
    broadcast,
    by_effect,
    numbers,
    on_exposure,
    spread,
    vector,
)
from bksens.analyses.view import View
from bksens.arguments import whole_number
from bksens.bounds.marginal import CorrelationBox, far_corners
from bksens.bounds.region import ESTIMATE
from bksens.effects.confounders import Confounders, covariance_given
from bksens.effects.effect import Effect, sign_of
from bksens.errors import BksensError, UnboundedWarning, warn
from bksens.limits import MAX_MARGINAL_CONFOUNDERS
from bksens.linalg import Array, dot, polar_rotation, symmetric_root
from bksens.progress import progress_bar
from bksens.regression.basis import basis_of_rows

LADDER = np.array([0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5])


def adjusted(view: View, effect: Effect, confounders: Confounders, alpha: float) -> Columns:
    reference = view.fit.reference
    estimate, error = effect.at(effect.phi(confounders))
    columns = estimates.wald_columns(estimate, error, reference, alpha)
    if view.fit.interval != "wald":
        draws = effect.in_draws()
        values = draws.replicates(draws.phi(confounders))
        columns |= estimates.percentile_columns(values, draws.replication, view.fit, alpha)
    return {"observed": effect.observed, "adjusted": estimate, **columns}


def _whitener(view: View, block: int, own: list[int]) -> Array:
    estimator = view.fit.completed
    return estimator.whitening.blocks[block].from_correlations(own, estimator.replication.n_samples)


def mediator_whitener(view: View) -> Array:
    """Turns plain partial correlations with the mediators themselves into Rₘ."""
    return _whitener(view, 1, list(range(view.system.n_mediators)))


def exposure_whitener(view: View, name: str, given: Array) -> Array:
    """Turns plain partial correlations with the exposure itself, or each arm, into Rₐ."""
    own = view.exposure_columns
    if not own and given.any():
        raise BksensError(
            f"{name} is a correlation with the exposure itself, and {view.names.exposures[0]!r} is "
            f"no term of this model. Use worst_case or benchmark, which bound a confounder's tie "
            f"to all of its terms, or write the exposure as a term of its own."
        )
    return _whitener(view, 0, own or [0])


def _has_products(view: View) -> bool:
    return view.system.sizes[2] > view.system.n_mediators


def sensitivity(
    selection: Selection,
    r_a: Any,
    r_m: Any,
    r_y: Any,
    corr_m: Any,
    cov_u: Any,
    alpha: float,
    grid: bool,
) -> pd.DataFrame:
    view = selection.view
    if all(value is None for value in (r_a, r_m, r_y, corr_m, cov_u)):
        return _ladder(selection, alpha)
    _check_mediator_argument(view, r_m, corr_m)
    cov = None if cov_u is None else checked_cov_u(cov_u)
    shape = () if cov is None else (len(cov),)
    arms = [view.columns(view.system.exposure)[j] for j in view.exposure_columns]
    m_name, m_value = ("r_m", r_m) if corr_m is None else ("corr_m", corr_m)
    settings = broadcast(
        {
            "r_a": _on_exposure(r_a, view.randomized, arms, shape),
            m_name: vector(m_name, m_value, CORRELATION, view.mediator_columns, shape),
            "r_y": _per_confounder("r_y", r_y, shape),
        },
        grid,
    )
    on_a, on_m, on_y = (
        values.reshape(settings.count, -1, *(shape or (1,))) for values in settings.values.values()
    )
    on_a = exposure_whitener(view, "r_a", on_a) @ on_a
    rho_a, rho_y = strength("r_a", on_a, "exposure"), strength("r_y", on_y, "outcome")
    if corr_m is not None:
        on_m = _whitened(mediator_whitener(view) @ on_m, on_a, cov)
    rho_m = strength(m_name, on_m, "mediators")
    if cov is None:
        confounders = Confounders.one(on_a[..., 0], on_m[..., 0], on_y[..., 0])
    else:
        confounders = Confounders.several(on_a, on_m, on_y, cov)

    shown: Columns = {}
    labels = {"corr_m": view.mediator_columns, "r_a": arms if arms[1:] else None}
    for name, values in settings.values.items():
        shown |= spread(name, values, labels.get(name))
    shown |= {"rho_a": rho_a, "rho_m": rho_m, "rho_y": rho_y}
    rows = {label: shown | adjusted(view, each, confounders, alpha) for label, each in selection}
    return selection.noted(by_effect(rows, settings.count, settings.listed))


def _check_mediator_argument(view: View, r_m: Any, corr_m: Any) -> None:
    if (r_m is None) == (corr_m is None):
        raise BksensError(
            "Give exactly one of corr_m (the confounder's plain partial correlations with the "
            "mediators) and r_m (their whitened form)."
        )
    if r_m is not None and _has_products(view):
        raise BksensError(
            "r_m is whitened, so in a model with products of the mediators its entries would mix "
            "each mediator with its products. Use corr_m, the correlations with the mediators."
        )
    if isinstance(r_m, dict) and view.system.n_mediators > 1:
        raise BksensError(
            "r_m is whitened, so its entries belong to no one mediator and take no names. Use "
            "corr_m for correlations by name."
        )


def _on_exposure(r_a: Any, randomized: bool, arms: list[str], shape: tuple[int, ...]) -> Argument:
    if len(arms) < 2:
        return _per_confounder("r_a", on_exposure("r_a", r_a, randomized, np.zeros(shape)), shape)
    nothing = np.zeros((len(arms), *shape))
    r_a = nothing if np.isscalar(r_a) and r_a == 0 else on_exposure("r_a", r_a, randomized, nothing)
    if isinstance(r_a, dict):
        # An arm's name stands for its dummy, such as "Drug" for "arm[T.Drug]".
        dummies = {label.partition("[T.")[2][:-1]: label for label in arms}
        r_a = {dummies.get(str(arm), arm): value for arm, value in r_a.items()}
    return vector("r_a", r_a, CORRELATION, arms, shape)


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


def _ladder(selection: Selection, alpha: float) -> pd.DataFrame:
    """For each strength, the one confounder that is least favourable to each effect."""
    view, rows = selection.view, {}
    limits = np.outer(LADDER, [not view.randomized, 1.0, 1.0])
    for label, effect in selection:
        region = bounds.regions([effect], 1)(limits)
        worst = region.minimize(effect.times(sign_of(effect.observed)), ESTIMATE, "multipliers")
        correlations = (
            each[:, 0] + 0.0 for each in region.confounders(worst.point[:, None]).correlations()
        )
        r_a, r_m, r_y = correlations
        # Only the correlations that `sensitivity` would take back are shown.
        rows[label] = {"r_a": r_a[:, 0]} if r_a.shape[1] == 1 else {}
        rows[label] |= {} if _has_products(view) else spread("r_m", r_m)
        rows[label] |= {
            "r_y": r_y[:, 0],
            "rho_a": dot(r_a, r_a),
            "rho_m": dot(r_m, r_m),
            "rho_y": dot(r_y, r_y),
            **adjusted(view, effect, Confounders.one(r_a, r_m, r_y), alpha),
        }
    return selection.noted(by_effect(rows, len(LADDER), True))


def error_correlation(selection: Selection, corr: Any, alpha: float) -> pd.DataFrame:
    view, selected = selection.view, list(selection)
    if view.system.n_mediators > 1:
        raise BksensError(
            f"error_correlation is defined for one mediator of one column, and this model has "
            f"{view.system.n_mediators}. Use sensitivity(corr_m=..., r_y=...) instead."
        )

    def with_slope(slopes: Array) -> Confounders:
        """Confounders that add these standardized slopes to the outcome's on the mediator."""
        alpha = np.zeros((len(slopes), view.system.sizes[1], 1))
        loadings = np.broadcast_to(
            mediator_whitener(view) / 2, (len(slopes), view.system.sizes[2], 1)
        )
        return Confounders(alpha, loadings, 2 * slopes[:, None, None])

    if corr is None:
        # With one mediator and no confounding of the exposure, each effect is a line in that slope.
        line = with_slope(np.array([0.0, 1.0]))
        ends = [effect.at(effect.phi(line))[0] for _, effect in selected]
        roots = np.array([start / (start - end) for start, end in ends if start != end])
        roots = roots / np.hypot(1, roots)
        corr = np.union1d(np.arange(-9, 10) / 10, roots[np.abs(roots) < 1])
    given = argument("corr", corr, CORRELATION)
    confounders = with_slope(given.values / np.sqrt(1 - given.values**2))
    rows = {
        label: {"corr": given.values, **adjusted(view, effect, confounders, alpha)}
        for label, effect in selected
    }
    return selection.noted(by_effect(rows, len(given.values), given.listed))


def coefficient_sensitivity(
    selection: Selection,
    r_a: Any,
    r_y: Any,
    cov_u: Any,
    alpha: float,
    grid: bool,
) -> pd.DataFrame:
    view, names = selection.view, selection.view.names
    cov = np.eye(1) if cov_u is None else checked_cov_u(cov_u)
    shape = () if cov_u is None else (len(cov),)
    arguments = {
        "r_a": vector("r_a", r_a, CORRELATION, names.exposures, shape),
        "r_y": vector("r_y", r_y, CORRELATION, names.outcomes, shape),
    }
    settings = broadcast(arguments, grid)
    on_a, on_y = (v.reshape(settings.count, -1, len(cov)) for v in settings.values.values())
    shown = spread("r_a", settings.values["r_a"])
    shown |= spread("r_y", settings.values["r_y"])
    shown["rho_a"] = strength("r_a", on_a, "exposures")
    shown["rho_y"] = strength("r_y", on_y, "outcomes")
    confounders = Confounders.several(on_a, np.empty((settings.count, 0, len(cov))), on_y, cov)
    rows = {
        label: shown | adjusted(view, effect, confounders, alpha) for label, effect in selection
    }
    return selection.noted(by_effect(rows, settings.count, settings.listed))


def marginal_worst_case(
    selection: Selection,
    bounds: Mapping[str, Any],
    n_confounders: Any,
    alpha: float,
    grid: bool,
) -> pd.DataFrame:
    if n_confounders is None:
        raise BksensError(
            "n_confounders must be stated here, because with plain correlations the bias grows "
            "with the number of confounders. For any number of them, use worst_case."
        )
    q = whole_number("n_confounders", n_confounders, 1, MAX_MARGINAL_CONFOUNDERS)
    view = selection.view
    critical = view.fit.reference.critical(alpha)
    arguments = {name: argument(name, value, CORRELATION_BOUND) for name, value in bounds.items()}
    settings = broadcast(arguments, grid)
    if (q - 1) * settings.values["max_corr_u"].max() >= 1:
        raise BksensError(
            f"max_corr_u lets {q} confounders be collinear, which leaves the bias unbounded. Keep "
            f"it below {1 / (q - 1):.4g}."
        )
    to_exposure = exposure_whitener(view, "corr_a", settings.values["corr_a"])
    to_mediators = mediator_whitener(view)
    corners = far_corners(to_exposure), far_corners(to_mediators)
    box = CorrelationBox(settings.stacked(*bounds), q, to_exposure, to_mediators, corners)
    shown = {name: v for name, v in settings.values.items() if q > 1 or name != "max_corr_u"}
    rows: dict[str, Columns] = {}
    with progress_bar("Worst cases", view.fit.progress) as advance:
        for label, effect in selection:
            (estimate, t), _ = towards_zero(box, effect, None, True, advance, 1 / len(selection))
            rows[label] = {
                **shown,
                "observed": effect.observed,
                "worst_estimate": estimate,
                "worst_t": t,
                "critical": critical,
                "corr_m_max": box.largest_corr_m(),
            }
    _warn_of_large_box(
        box, np.any([np.isinf(row["worst_estimate"]) for row in rows.values()], axis=0)
    )
    return selection.noted(by_effect(rows, settings.count, settings.listed))


def _warn_of_large_box(box: CorrelationBox, infinite: Any) -> None:
    too_large = np.flatnonzero(infinite | (box.bounds[:, 1] > box.largest_corr_m()))
    if not len(too_large):
        return
    first = too_large[0]
    name, value, largest = "corr_m", box.bounds[first, 1], box.largest_corr_m()[first]
    if largest == 0:
        name, value, largest = "corr_a", box.bounds[first, 0], box.largest_corr_a()[first]
    outcome = "the bias is unbounded" if infinite[first] else "the search stops there"
    warn(
        f"{name}={value:g} lets the confounding fix the exposure or the mediators exactly, so "
        f"{outcome}. The largest box that fits has {name} below {largest:.4g}.",
        UnboundedWarning,
    )


def partial_correlation(y: pd.DataFrame, x: pd.DataFrame, controls: pd.DataFrame) -> pd.DataFrame:
    left, right = _whitened_residuals("y", y, controls), _whitened_residuals("x", x, controls)
    values = np.clip(left.T @ right / len(left), -1.0, 1.0)
    return pd.DataFrame(values, index=y.columns, columns=x.columns)


def _whitened_residuals(name: str, block: pd.DataFrame, controls: pd.DataFrame) -> Array:
    """The block's residuals on the controls, whitened by the symmetric root."""
    size, n_controls = block.shape[1], controls.shape[1]
    matrix = np.hstack([controls.to_numpy(float).reshape(len(block), -1), block.to_numpy(float)])
    basis = basis_of_rows(matrix, size, None)
    for redundant in basis.redundant:
        if redundant.column >= n_controls:
            raise BksensError(
                f"{name}: the column {block.columns[redundant.column - n_controls]!r} is constant, "
                f"or collinear with the other columns or with those given. Remove it."
            )
    assert basis.rows is not None
    return basis.rows[:, -size:] @ polar_rotation(basis.target_factor[None])[0].T
