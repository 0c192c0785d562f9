"""Clean columns and flags -> fitted results."""

from __future__ import annotations

from argparse import Namespace

import pandas as pd

from bksens.cli.columns import Variables
from bksens.model import BaronKenny
from bksens.results import MediationResults


def fit(variables: Variables, arguments: Namespace) -> MediationResults:
    measures, identifiers = variables.measures, variables.identifiers
    model = BaronKenny(
        measures[arguments.outcome],
        measures[arguments.exposure],
        measures[arguments.mediators],
        _optional(measures, arguments.covariates),
        randomized=arguments.randomized,
        treated=variables.treated,
        control=variables.control,
        weights=_optional(measures, arguments.weights),
        absorb=_optional(identifiers, arguments.absorb),
    )
    draws = {} if arguments.n_boot is None else {"n_boot": arguments.n_boot}
    return model.fit(
        arguments.cov_type,
        rng=arguments.seed,
        groups=_optional(identifiers, arguments.groups),
        strata=_optional(identifiers, arguments.strata),
        use_t=arguments.use_t or None,
        **draws,
    )


def _optional(
    frame: pd.DataFrame, names: str | list[str] | None
) -> pd.Series | pd.DataFrame | None:
    return frame[names] if names else None
