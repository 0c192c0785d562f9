"""statsmodels' formula models, or their results -> the design that says the same."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bksens.data.columns import as_series, table_columns
from bksens.design.build import from_formula
from bksens.design.matrix import Design
from bksens.errors import BksensError, DataWarning, option, quoted, recording, warn
from bksens.linalg import Array, Positions

# By a model's class, or by a GLM's family and link.
_LINKS = {
    "OLS": None,
    "WLS": None,
    "Logit": "logit",
    "Probit": "probit",
    "Poisson": "log",
    "PHReg": "cox",
    "Gaussian, identity": None,
    "Binomial, logit": "logit",
    "Binomial, probit": "probit",
    "Poisson, log": "log",
}
_WEIGHTS = {"WLS": "weights", "GLM": "var_weights"}
_COV_TYPES = ("nonrobust", "HC0", "HC1", "HC3", "cluster")


@dataclass(frozen=True)
class _Given:
    """One regression. ``used`` are the positions in ``frame`` of the rows that it kept."""

    model: Any
    results: Any
    frame: pd.DataFrame
    used: Positions
    link: str | None

    @classmethod
    def of(cls, given: Any, argument: str) -> _Given:
        model = getattr(given, "model", given)
        link = _link_of(model, argument)
        if not isinstance(getattr(model, "formula", None), str) or model.data.frame is None:
            raise BksensError(
                f"The model in {argument} has no formula, or has lost its data. Build it with "
                "statsmodels.formula.api, or pass the table to from_formula."
            )
        _refuse_other_data(model, link)
        if given is not model:
            _refuse_other_fits(given)
        frame = model.data.frame
        if not isinstance(frame, pd.DataFrame) and (columns := table_columns(frame)):
            frame = {name: as_series(values, str(name)) for name, values in columns}
        frame = pd.DataFrame(frame)
        used = np.delete(np.arange(len(frame)), getattr(model.data, "missing_row_idx", []))
        return cls(model, None if given is model else given, frame, used, link)

    @property
    def weights(self) -> Array | None:
        name = _WEIGHTS.get(type(self.model).__name__)
        weights = None if name is None else getattr(self.model, name) * np.ones(len(self.used))
        return None if name == "var_weights" and np.all(weights == 1) else weights

    @property
    def groups(self) -> Any:
        own = getattr(self.results, "groups", None) if self.link == "cox" else None
        return getattr(self.results, "cov_kwds", {}).get("groups", own)

    def auxiliary(self) -> dict[str, Any]:
        """The arguments event, entry and offset, with a value for each row of the table."""
        model, given = self.model, {}
        if self.link == "cox":
            given = {"event": model.status, "entry": model.entry}
        # statsmodels has taken the logarithm of the exposure.
        logs = [getattr(model, name, None) for name in ("offset", "exposure")]
        if logs := [np.asarray(each, float) for each in logs if np.any(each)]:
            given["offset"] = sum(logs) * np.ones(len(self.used))
        columns = {
            name: self.spread(v)[0].astype(float) for name, v in given.items() if v is not None
        }
        return {name: self._as_named(values) for name, values in columns.items()}

    def _as_named(self, values: pd.Series) -> Any:
        """The name of the column that has these values, if one does, for the summary's sake."""
        own, numbers = values.to_numpy()[self.used], self.frame.select_dtypes(["number", "bool"])
        for name, column in numbers.items():
            is_free = isinstance(name, str) and name not in self.model.formula
            if is_free and np.array_equal(column.to_numpy(float, na_value=np.nan)[self.used], own):
                return name
        return values.to_numpy()

    @property
    def cov_type(self) -> str:
        given = getattr(self.results, "cov_type", "nonrobust")
        if self.link == "cox" and self.groups is not None:
            return "cluster"
        known = next((each for each in _COV_TYPES if each.lower() == given.lower()), None)
        if known is None:
            raise BksensError(
                f"{self.model.formula!r} was fitted with cov_type={given!r}, which is not among "
                f"{quoted(_COV_TYPES)}. Pass its .model, and choose the standard errors in fit()."
            )
        return known

    def spread(self, values: Any) -> pd.DataFrame:
        """Values for the rows that it kept, on all the rows of its table."""
        plain = np.asarray(values)
        frame = pd.DataFrame(plain.astype(object) if plain.dtype.kind in "iu" else plain, self.used)
        return frame.reindex(range(len(self.frame)))


def _link_of(model: Any, argument: str) -> str | None:
    kind = name = type(model).__name__
    if kind == "GLM":
        family, link = type(model.family).__name__, type(model.family.link).__name__.lower()
        family = "Poisson" if getattr(model.family, "var_power", None) == 1 else family
        kind, name = f"{family}, {link}", f"GLM ({family}, {link})"
    if kind == "MixedLM":
        raise BksensError(
            f"{argument} is a MixedLM, whose slopes blend those within and between its groups. Use "
            f"from_formula, and pass the groups as {option('within')} or as {option('between')}."
        )
    if argument == "mediators" and _LINKS.get(kind, "") not in (None, "logit"):
        raise BksensError(
            f"mediators takes statsmodels' OLS or WLS, or for a binary mediator its Logit, and not "
            f"{name!r}. Fit it as one of those with statsmodels.formula.api."
        )
    if kind not in _LINKS:
        is_log = kind.endswith(", log") or kind.startswith("NegativeBinomial")
        raise BksensError(
            f"{argument} takes statsmodels' OLS, WLS, Logit, Probit, Poisson or PHReg, or a GLM "
            f"that is one of those, and not {name!r}. "
            + (
                f"Poisson's estimates of the same ratios differ somewhat, and hold for any "
                f"variance: use from_formula with {option('link', 'log')}."
                if is_log
                else "Fit it as one of those with statsmodels.formula.api."
            )
        )
    return _LINKS[kind]


def _refuse_other_data(model: Any, link: str | None) -> None:
    kind, formula = type(model).__name__, model.formula
    if link != "log" and np.any(getattr(model, "offset", None)):
        raise BksensError(f"{formula!r} has an offset. Enter it as a covariate instead.")
    if kind == "PHReg" and model.strata is not None:
        raise BksensError(
            f"{formula!r} has strata, and the bounds take one baseline hazard. Enter them as a "
            f"factor among the covariates instead."
        )
    if kind == "GLM" and np.any(np.multiply(model.freq_weights, model.n_trials) != 1):
        raise BksensError(
            f"{formula!r} has freq_weights or several trials, so that a row stands for several. "
            f"Repeat each row that many times. If they are sampling weights, give them as "
            f"var_weights, or use from_formula with {option('weights')}."
        )
    # statsmodels keeps any keyword that it is given, whether or not the model has a use for it.
    for name in ("weights", "var_weights", "freq_weights"):
        is_ignored = name != _WEIGHTS.get(kind) and name in getattr(model, "_init_keys", ())
        # Fitting a GLM overwrites its attribute "weights".
        if is_ignored and ((kind, name) == ("GLM", "weights") or np.any(getattr(model, name) != 1)):
            raise BksensError(
                f"{formula!r} was given {name}, which statsmodels' {kind} ignores, so its fit is "
                f"unweighted. For a weighted analysis, use from_formula with {option('weights')}. "
                f"Otherwise leave them out."
            )


def _warn_of_refits(every: list[_Given]) -> None:
    """Where the same formula is fitted otherwise than statsmodels fitted it."""
    *mediators, outcome = every
    logits = [each.model for each in mediators if each.link]
    if linear := [each.formula for each in logits if not outcome.link or (each.endog % 1).any()]:
        warn(
            f"{quoted(linear)} is fitted again by least squares, so the estimates can differ a "
            f"little. A mediator's regression is logistic only if it is binary and the outcome has "
            f"a link.",
            DataWarning,
        )
    if outcome.link != "cox":
        return
    model = outcome.model
    times = model.endog[model.status == 1]
    if model.ties != "efron" and len(np.unique(times)) < len(times):
        warn(
            f"{model.formula!r} has tied times, and is fitted again with Efron's method for them "
            f"in place of Breslow's, so its coefficients change a little. To end this warning, fit "
            f"it with ties='efron'.",
            DataWarning,
        )
    if model.entry is not None and np.isin(model.entry, times).any():
        warn(
            f"In {model.formula!r}, some rows enter at the very time of an event. statsmodels has "
            f"them at risk for it. Here, as in R, they are not, so the fit changes a little.",
            DataWarning,
        )


def _refuse_other_fits(results: Any) -> None:
    """The regressions are fitted again, which would silently undo these choices."""
    kind, formula = type(results).__name__, results.model.formula
    penalised = kind.startswith(("Regularized", "L1")) or getattr(results, "regularized", False)
    if penalised or hasattr(results, "constraints"):
        raise BksensError(
            f"{formula!r} was fitted with {'a penalty' if penalised else 'constraints'}, and the "
            "sensitivity formulas hold for plain regressions only. Fit it with .fit()."
        )
    given = getattr(results, "cov_kwds", {})
    changed = {
        "use_correction": not given.get("use_correction", True),
        "df_correction": not given.get("adjust_df", True),
    }
    unusual = [name for name in changed if changed[name] and "groups" in given]
    if given.get("scaling_factor") not in (None, 1):
        unusual.append("scaling_factor")
    if unusual:
        raise BksensError(
            f"{formula!r} was fitted with {quoted(unusual)} in cov_kwds, which fit() does not "
            "have. Leave that out, or pass its .model and choose the standard errors in fit()."
        )


def design_of(outcome: Any, mediators: Any, **options: Any) -> tuple[Design, dict[str, Any]]:
    """The design, and the options of ``fit`` that the results came with."""
    listed = mediators if isinstance(mediators, list | tuple) else [mediators]
    through = [_Given.of(each, "mediators") for each in listed]
    return _design_of(
        [*through, _Given.of(outcome, "outcome")],
        mediators=[each.model.formula for each in through],
        **options,
    )


def design_of_one(model: Any, **options: Any) -> tuple[Design, dict[str, Any]]:
    """`design_of` for a regression with no mediators."""
    return _design_of([_Given.of(model, "model")], **options)


def _design_of(every: list[_Given], **options: Any) -> tuple[Design, dict[str, Any]]:
    last = every[-1]
    data = _one_table(every)
    shared = np.flatnonzero(np.bincount(np.concatenate([e.used for e in every])) == len(every))
    weights = _weights(every, shared)
    defaults = _defaults(every, shared, data)

    with recording() as raised:
        if any(len(each.used) > len(shared) for each in every):
            sizes = quoted(len(each.used) for each in every)
            warn(
                f"The regressions were fitted to different rows ({sizes}). All are fitted again to "
                f"the {len(shared):,} that they share, so their coefficients change.",
                DataWarning,
            )
        built = from_formula(
            last.model.formula,
            data,
            weights=weights,
            link=last.link,
            **last.auxiliary(),
            **options,
        )
        _warn_of_refits(every)

    built = built.with_warnings(raised)
    for each in every:
        _check_same(each, built)
    return built, defaults


def _one_table(every: list[_Given]) -> pd.DataFrame:
    data = every[-1].frame.copy(deep=False)
    for each in every[:-1]:
        if not each.frame.index.equals(data.index):
            raise BksensError(
                f"{each.model.formula!r} and {every[-1].model.formula!r} were given tables with "
                f"different rows ({len(each.frame):,} and {len(data):,}). Fit all the regressions "
                "to one table and one subset."
            )
        for name in each.frame.columns.difference(data.columns, sort=False):
            data[name] = each.frame[name].array
    return data


def _weights(every: list[_Given], shared: Positions) -> Array | None:
    if all(each.weights is None for each in every):
        return None
    given = [np.ones(len(each.used)) if each.weights is None else each.weights for each in every]
    spread = [each.spread(w)[0].to_numpy() for each, w in zip(every, given, strict=True)]
    scaled = [each[shared] / each[shared].mean() for each in spread]
    if not np.allclose(scaled, scaled[-1], rtol=1e-6, atol=0):
        raise BksensError(
            "The regressions have different weights, but one set must serve them all. Give each "
            f"the same, or use from_formula with {option('weights')}."
        )
    return np.asarray(spread[-1])


def _defaults(every: list[_Given], shared: Positions, data: pd.DataFrame) -> dict[str, Any]:
    """Clusters are added to ``data`` and named, so that the defaults hold none of the rows."""
    fitted = [each for each in every if each.results is not None]
    robust = [each for each in fitted if each.cov_type != "nonrobust"]
    if not robust:
        return {"cov_type": "nonrobust"} if fitted else {}
    kinds = list(dict.fromkeys(each.cov_type for each in robust))
    given = [each.groups for each in robust if kinds == ["cluster"]]
    groups = [each.spread(labels) for each, labels in zip(robust, given, strict=False)]
    codes = [[pd.factorize(each[j].iloc[shared])[0].tolist() for j in each] for each in groups]
    if len(kinds) > 1 or any(each != codes[0] for each in codes):
        raise BksensError(
            f"The regressions have different {'clusters' if groups else 'standard errors'} "
            f"({quoted(kinds)}). Pass their .model, and choose the standard errors in fit()."
        )
    if not groups:
        return {"cov_type": kinds[0]}
    names = []
    for j, labels in groups[-1].items():
        name = str(getattr(given[-1], "name", None) or f"groups{j + 1 if j else ''}")
        while name in data and data[name].iloc[shared].tolist() != labels.iloc[shared].tolist():
            name += "_"
        data[name] = data.get(name, labels.array)
        names.append(name)
    return {"cov_type": "cluster", "groups": names}


def _check_same(given: _Given, built: Design) -> None:
    """The formula is evaluated afresh, so see that it still says what statsmodels fitted."""
    kept = np.arange(len(given.frame)) if built.positions is None else built.positions
    rows = np.searchsorted(given.used, kept)
    first = built.matrix.shape[1] - built.system.width
    if np.isin(kept, given.used).all():
        endog, exog = given.model.endog[rows], given.model.exog[rows]
        for regression in built.system.regressions:
            regressors = [*range(first), *(first + j for j in regression.regressors)]
            if np.allclose(built.matrix[:, first + regression.target], endog, rtol=1e-6, atol=0):
                mine = built.matrix[:, regressors]
                if _spans(mine, exog) and _spans(exog, mine):
                    return
    raise BksensError(
        f"{given.model.formula!r} now gives other columns than statsmodels fitted. The data may "
        "have changed since, or a transform such as bs() may have seen rows that are left out. "
        "Fit the regressions again to the complete rows, or use from_formula."
    )


def _spans(columns: Array, others: Array) -> bool:
    """Whether the columns, with a constant, fit each of the others exactly."""
    columns, others = (each - each.mean(axis=0) for each in (columns, others))
    columns, others = (each[:, np.ptp(each, axis=0) > 0] for each in (columns, others))
    columns = columns / np.linalg.norm(columns, axis=0)
    left = others - columns @ np.linalg.lstsq(columns, others, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) <= 1e-5 * np.linalg.norm(others, axis=0)).all())
