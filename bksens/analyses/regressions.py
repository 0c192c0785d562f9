"""The model's two regressions, fitted by statsmodels on the rows used."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses.fitting import Fit
from bksens.analyses.prepare import demeaned


def regression(fit: Fit, needed_by: str, target: int, n_regressors: int) -> Any:
    """Regress one target on the constant, the first few targets and the covariates."""
    from statsmodels.regression.linear_model import OLS, WLS

    prepared = fit.prepared
    design, names = prepared.rows(needed_by), prepared.names
    first = len(names.columns)
    kept = prepared.basis.kept
    columns = [*range(first, first + n_regressors), *kept[kept < first], first + target]
    labels = [(*names.columns, *names.targets)[column] for column in columns]
    values = np.column_stack(
        [np.ones(len(design.matrix)), demeaned(design, design.matrix[:, columns])]
    )
    frame = pd.DataFrame(values, index=design.index.copy(), columns=["Intercept", *labels])
    endog, exog = frame.iloc[:, -1], frame.iloc[:, :-1]

    if design.weights is None:
        model = OLS(endog, exog, hasconst=True)
    else:
        model = WLS(endog, exog, design.weights.copy(), hasconst=True)
    # statsmodels would judge the rank by a threshold that mistakes a large offset for collinearity.
    nobs, n_columns = exog.shape
    model.df_model, model.df_resid = n_columns - 1, nobs - n_columns - fit.n_absorbed
    options: dict[str, Any] = {"method": "qr", "use_t": fit.reference.df is not None}
    if fit.groups is None:
        return model.fit(cov_type="HC1" if fit.cov_type == "bootstrap" else fit.cov_type, **options)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": fit.groups.codes}, **options)
    results._results.cov_params_default *= (nobs - n_columns) / model.df_resid
    return results
