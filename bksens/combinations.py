"""The features that do not combine: one table, with the reason and the remedy for each pair.

A model, a fit and an analysis each name their features, and `refuse` checks them together. The
manual's page on combinations is this table.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

from bksens.errors import BksensError, named, option

# Each feature in use, with the words for how the user asked for it.
Features = Mapping[str, str]

_LINK, _STRATA, _LEARNER = named("link"), named("strata"), named("learner")
_IN_PARTITIONS = "it needs the rows of the data, which stay in their partitions"
_NOT_OBSERVED = (
    "least squares on one table of observed columns would not give the worst estimate",
    "Use worst_case for the bound itself.",
)
COMMON_SLOPES = f"Pass {option('random_slopes', False)}, for slopes that all clusters share."
_IN_MEMORY = "Fit a table in memory."
_AS_FACTOR = f"Make the levels covariates with {option('factors', python='C()')}"
_BY_CLUSTER = "its moments are no sums over rows"
_RESAMPLED = f"Use {option('cov_type', 'bootstrap')} or {option('cov_type', 'jackknife')}."
_NO_REGRESSION = "its slopes are not those of least squares on the rows", "Use paths()."
_LINEAR_LEVELS = (
    "only a linear model splits into levels",
    f"Leave out {_LINK}, for a linear model. For effects that blend the levels, keep it and pass "
    f"the clusters as {option('groups')}.",
)
_SPLINES = "and give the covariates splines, as in bs(x, 5)."
_NOT_DEMEANED = (
    "a function of demeaned covariates is not the demeaned function",
    f"Leave out {_LEARNER}, {_SPLINES} If the levels are few and large, keep it and enter them as "
    "a factor among the covariates.",
)
REFUSED = {
    ("link", "absorb"): (
        "fixed effects can be taken out of a linear model only",
        "If the levels are few and large, enter them as a factor among the covariates. Otherwise "
        f"leave out {_LINK}.",
    ),
    ("link", "within"): _LINEAR_LEVELS,
    ("link", "between"): _LINEAR_LEVELS,
    ("weights", "random slopes"): ("the slopes' covariance has weights of its own", COMMON_SLOPES),
    ("weights", "between"): (
        "each cluster counts once",
        f"Leave out {named('weights')}, and adjust for what the weights depend on.",
    ),
    ("absorb", "random slopes"): (
        "further fixed effects would mix the clusters' own regressions",
        f"{_AS_FACTOR}. {COMMON_SLOPES}",
    ),
    ("absorb", "between"): ("the latent means are taken of the raw columns", f"{_AS_FACTOR}."),
    ("learner", "link"): (
        "only a linear model can be fitted to residuals",
        f"Leave out {_LINK}, for a linear model. Or leave out {_LEARNER}, {_SPLINES}",
    ),
    ("learner", "absorb"): _NOT_DEMEANED,
    ("learner", "within"): _NOT_DEMEANED,
    ("learner", "between"): (
        "the latent means are taken of the raw columns",
        f"Leave out {_LEARNER}, {_SPLINES}",
    ),
    ("sandwich", "random slopes"): (_BY_CLUSTER, _RESAMPLED),
    ("sandwich", "between"): (_BY_CLUSTER, _RESAMPLED),
    ("link", "several outcomes"): ("a link takes one outcome", "Fit a model for each."),
    ("reliability", "link"): (
        "the correction is exact only where the outcome's regression is linear",
        f"Without {_LINK}, the model is a linear probability model, which can be corrected.",
    ),
    ("imputations", "partitions"): (_IN_PARTITIONS, "Load the imputations into memory."),
    ("absorb", "partitions"): (_IN_PARTITIONS, f"{_AS_FACTOR}, or fit a table in memory."),
    ("within", "partitions"): (_IN_PARTITIONS, _IN_MEMORY),
    ("between", "partitions"): (_IN_PARTITIONS, _IN_MEMORY),
    ("link", "partitions"): (_IN_PARTITIONS, f"Leave out {_LINK}, for a linear probability model."),
    ("learner", "partitions"): (_IN_PARTITIONS, _IN_MEMORY),
    ("resamples", "partitions"): (_IN_PARTITIONS, f"Pass {option('rng')} instead."),
    ("jackknife", "partitions"): (
        _IN_PARTITIONS,
        f"Use {option('cov_type', 'HC1')}, or with clusters {option('cov_type', 'cluster')}, which "
        "comes to the same with many rows or clusters.",
    ),
    ("resamples", "buckets"): (
        "the first are draws of rows, and the second would draw buckets in their place",
        "Give one of them.",
    ),
    ("two-way clusters", "strata"): (
        "clusters that cross each other cannot both nest in the strata",
        f"Leave {_STRATA} out, which errs towards wider intervals.",
    ),
    ("BCa", "imputations"): (
        "its adjustments are defined for one sample",
        f"Use {option('method', 'percentile')}, which pools the draws.",
    ),
    ("statsmodels results", "imputations"): (
        "it is a regression on one table",
        "paths() has the pooled coefficients. For a regression, fit one imputation alone.",
    ),
    ("statsmodels results", "random slopes"): _NO_REGRESSION,
    ("statsmodels results", "between"): _NO_REGRESSION,
    ("standardized", "differences or ratios"): (
        "under a link, the outcome's standard deviation is that of the latent outcome",
        "Use one of the two.",
    ),
    ("worst_confounder", "link"): _NOT_OBSERVED,
    ("worst_confounder", "reliability"): _NOT_OBSERVED,
    ("worst_confounder", "learner"): _NOT_OBSERVED,
    ("worst_confounder", "imputations"): _NOT_OBSERVED,
    ("worst_confounder", "random slopes"): (
        "a refit with it would also move the slopes' covariance, which the bounds hold fixed",
        _NOT_OBSERVED[1],
    ),
}


def refuse(features: Features) -> None:
    """Raise for the first pair of these features that does not combine."""
    for (first, second), (reason, remedy) in REFUSED.items():
        if first in features and second in features:
            raise BksensError(
                f"{features[first]} cannot be combined with {features[second]}: {reason}. {remedy}"
            )


def combine(features: Collection[str]) -> bool:
    return not any(first in features and second in features for first, second in REFUSED)
