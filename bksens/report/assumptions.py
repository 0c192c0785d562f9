"""What a causal reading of the effects assumes, in words."""

from __future__ import annotations

from bksens.analyses.view import View
from bksens.regression.families import is_binary
from bksens.report import facts
from bksens.report.formatter import Formatter
from bksens.report.wording import plural

_OF_LEVEL = {
    "within": "the same slopes in every cluster",
    "between": "rows that are independent draws about their cluster's latent mean",
}


def assumptions(fmt: Formatter, brief: bool = False) -> str:
    """The ``brief`` form follows the model's facts, and the other a sentence on the effects."""
    view, names = fmt.view, fmt.names
    if not view.names.mediators:
        parts = [
            f"a {names.model} model",
            *_of_the_learner(view),
            *_of_the_outcome(view),
        ]
        return f"{', '.join(parts)}, and confounders that the exposure does not affect"
    mediators = plural("the mediator", len(view.names.mediators))
    models = "linear models" if view.family.link else f"{names.model} models"
    if not brief and (binary := facts.binary(view)):
        models += f" (also for binary {names.every(binary, 4)})"
    if view.family.link:
        logistic = list(view.discrete) if view.is_natural else []
        if len(logistic) == len(view.names.mediators):
            models = f"{'logistic models' if logistic[1:] else 'a logistic model'} for {mediators}"
        else:
            models += f" for {mediators}"
            models += f" (logistic for {names.every(logistic, 4)})" if logistic else ""
        models += f" and a {names.words.model} model for the outcome"
    steps = map(names, view.names.mediators) if view.links else [mediators[4:]]
    order = f"the causal order from exposure to {' to '.join(steps)} to outcome"
    order = order if brief or view.links else "the stated causal order"
    parts = [models, *([] if view.interacts else ["no exposure-mediator interaction"]), order]
    parts += [*_of_the_learner(view), *_of_the_outcome(view)]
    if view.randomized and not brief:
        parts.append("a randomized exposure")
    if view.has_random_slopes:
        parts.append("confounders whose own slopes are the same in every cluster")
    elif level := view.fit.checked.design.level:
        parts.append(_OF_LEVEL[level.name])
    if view.fit.reliability:
        parts.append("independent measurement errors of known size")
    if view.fit.n_imputations:
        parts.append("values missing at random")
    if not brief and any(each.effect.assumes_parallel for each in fmt.findings.effects):
        parts.append("mediators that do not cause one another (for each path)")
    return f"{', '.join(parts)}, and no unmeasured confounder that the exposure affects"


def _of_the_learner(view: View) -> list[str]:
    return ["a learner whose errors are small"] if view.fit.checked.learning else []


def _of_the_outcome(view: View) -> list[str]:
    """What an outcome with events assumes of the sample."""
    if not view.family.has_mean:
        return [
            "proportional hazards",
            "uninformative censoring",
            "a cohort with one row per person",
        ]
    if view.family.link is None and not is_binary(view.fit.checked.design):
        return []
    return ["a cohort (not unweighted case-control data, or person-periods)"]
