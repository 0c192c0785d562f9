"""Whether a covariate does more than its partial R² says, as a rare one can under a link.

A benchmark takes the confounder to act as the covariate would in a linear model. One refit without
the covariate shows whether the covariate itself does.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bksens.analyses.covariates import choose
from bksens.analyses.effects import Selection
from bksens.effects.estimator import Estimator
from bksens.errors import InferenceWarning, quoted, warn
from bksens.linalg import norm

_MOST_RATIO = 1.25
# A smaller excess, in standard errors, is as likely to be noise.
_LEAST_EXCESS = 0.25


def caution(selection: Selection, j: Any) -> str | None:
    view = selection.view
    if view.family.link is None:
        return None
    linear = {label: each.linear or each.estimand for label, each in selection.items.items()}
    errors = [norm(view.fit.completed.summarised(each)[1:]) for each in linear.values()]
    ratios: list[tuple[float, str, str]] = []
    plain = set().union(*view.covariate_terms.values())
    for name, columns in choose(view, j)[0]:
        # Leaving out a covariate whose products stay would measure their coding.
        if not plain.issuperset(columns) or not (moments := view.fit.without_covariate(columns)):
            continue
        estimator = Estimator(view.fit.completed.system, moments)
        # An omitted covariate joins the latent error, whose size a logit or Cox model holds fixed.
        shrinkage = moments.factors[2, -1, -1] / moments.factors[1, -1, -1]
        for (label, estimand), error in zip(linear.items(), errors, strict=True):
            whole, implied, refitted = estimator.replicates(estimand)
            change = refitted - whole
            allowed = max(abs(implied - whole), np.sign(change) * (shrinkage * implied - whole))
            if abs(change) > max(_MOST_RATIO * allowed, allowed + _LEAST_EXCESS * error):
                ratios.append((abs(change) / max(allowed, abs(change) / 100), name, label))
    if not ratios:
        return None
    ratio, name, label = max(ratios)
    others = list(dict.fromkeys(each for _, each, _ in ratios if each != name))
    also = f" The same holds for {quoted(others)}." if others else ""
    return (
        f"Leaving {name!r} out moves {label!r} {'over ' if ratio > 99 else ''}{ratio:.3g} times as "
        f"far as its partial R² implies, as a rare and strong covariate can under a link.{also} A "
        f"confounder like it could do more than the benchmark shows, so report an E-value too."
    )


def warn_of_excess(selection: Selection, j: Any) -> None:
    if text := caution(selection, j):
        warn(text, InferenceWarning)
