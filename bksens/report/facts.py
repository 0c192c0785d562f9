"""What was fitted, to which rows, and how its errors were found."""

from __future__ import annotations

from collections.abc import Iterator

from bksens.analyses.description import Description, Inference, Variables
from bksens.report.document import Facts
from bksens.report.labels import Labels
from bksens.report.wording import counted, listed, setting

Items = Iterator[tuple[str, str]]

_STANDARD_ERRORS = {
    "HC0": "heteroskedasticity-consistent (HC0)",
    "HC1": "heteroskedasticity-consistent (HC1)",
    "HC3": "heteroskedasticity-consistent (HC3)",
    "jackknife": "cluster jackknife",
    "nonrobust": "classical",
}
_DROPPED = {
    "constant": "the exposure or a mediator did not vary",
    "columns": "there were fewer different rows than columns",
    "separation": "the outcome was separated",
    "reliability": "the reliability was impossible",
}
_LEFT_OUT = {
    "outside_subset": "outside the subset",
    "other_arms": "in other arms",
    "missing": "with missing values",
    "zero_weight": "of zero weight",
}


def describe(fit: Description) -> Facts:
    names = Labels(fit)
    return Facts([*_roles(names), *_model(names), *_sample(names), *_inference(names)])


def standard_errors(errors: Inference) -> str:
    """The kind of standard error, as words to go before "standard errors"."""
    stratified = "stratified " * bool(errors.strata)
    if errors.cov_type == "bootstrap":
        return f"{stratified}{'cluster ' * bool(errors.groups)}bootstrap"
    if errors.cov_type == "cluster":
        return f"{stratified}{'two-way ' * bool(errors.other_groups)}clustered"
    return stratified + _STANDARD_ERRORS[errors.cov_type]


def adjustment(names: Variables) -> str:
    """Such as "3 covariates and fixed effects", or nothing."""
    covariates = [counted(len(names.covariates), "covariate")] * bool(names.covariates)
    return listed(covariates + ["fixed effects"] * bool(names.absorbed))


def left_out(fit: Description) -> str:
    counts = fit.sample.left_out or {}
    return listed([f"{count:,} {_LEFT_OUT[why]}" for why, count in counts.items() if count])


def binary(fit: Description) -> list[str]:
    """The two-valued variables that a linear regression predicts."""
    names = fit.variables
    linear = (*names.mediators, *(() if fit.structure.link else names.outcomes))
    return [name for name in linear if name in names.codings]


def terms(names: Labels, by_regression: dict[str, list[tuple[str, ...]]]) -> str:
    """Such as "w and a × w to the regression of y". Regressions with the same terms go together."""
    targets: dict[str, list[str]] = {}
    for target, added in by_regression.items():
        targets.setdefault(listed([names.term(term) for term in added], limit=8), []).append(target)
    return ", and ".join(
        f"{added} to the regression{'s' * (len(each) > 1)} of {names.every(each, 4)}"
        for added, each in targets.items()
    )


def reliabilities(names: Labels) -> str:
    return listed([f"{v:g} for {names(k)}" for k, v in names.fit.structure.reliability.items()])


def _coded(names: Labels, name: str) -> str:
    zero, one = names.fit.variables.codings.get(name, ("0", "1"))
    remarks = [f"{one} = 1, {zero} = 0"] * ((zero, one) != ("0", "1"))
    remarks += ["binary, modelled linearly"] * (name in binary(names.fit))
    return names(name) + f" ({'; '.join(remarks)})" * bool(remarks)


def _exposure(names: Labels) -> str:
    focus = names.focus
    status = "randomized" if names.fit.randomized else "not randomized"
    if not focus.in_deviations:
        return f"{names.contrast()}, {status}"
    unit = "standard deviation" if focus.standardized else "unit"
    start, end = (setting(value or 0, False) for value in (focus.control, *focus.treated[:1]))
    return f"{names.exposure} (per {unit}{f', from {start} to {end}' * focus.is_curved}), {status}"


def _roles(names: Labels) -> Items:
    fit, variables = names.fit, names.fit.variables
    for role, members in (
        ("Outcome", variables.outcomes),
        ("Exposure", variables.exposures),
        ("Mediator", variables.mediators),
    ):
        shown = listed([_coded(names, name) for name in members], limit=60)
        if role == "Exposure" and variables.mediators:
            shown = _exposure(names)
        if role == "Outcome" and fit.structure.link:
            shown += f", by {fit.structure.link} regression"
        if role == "Mediator" and fit.structure.is_chain:
            shown += ", in that causal order"
        if members:
            yield role + "s" * (len(members) > 1), shown
    if moderators := [*map(names.setting, fit.focus.at), *filter(None, [names.changes()])]:
        changed = "effects are changes " * bool(fit.focus.changes)
        moderators[-1] = changed + moderators[-1]
        yield "Moderators" if moderators[1:] else "Moderator", "; ".join(moderators)
    yield "Covariates", names.every(variables.covariates) or "none"
    if variables.dropped:
        yield "Dropped", f"{names.every(variables.dropped)} (constant or collinear)"
    if variables.absorbed:
        sets = [f"{names(e.name)} ({counted(e.size, 'level')})" for e in variables.absorbed]
        yield "Fixed effects", f"{listed(sets)}, absorbed"


def _model(names: Labels) -> Items:
    structure = names.fit.structure
    listed_terms = {":".join(term) for own in structure.regressions.values() for term in own}
    shared = [name for name in names.fit.variables.covariates if name not in listed_terms]
    others = "other " * (len(shared) < len(names.fit.variables.covariates))
    for number, (target, own) in enumerate(structure.regressions.items()):
        regressors = [*map(names.term, own), *[f"the {others}covariates"] * bool(shared)]
        line = f"{names(target)} on {listed(regressors) or 'a constant'}"
        yield "" if number else "Regressions", line
    if structure.reliability:
        yield "Reliability", f"{reliabilities(names)}; the estimates are corrected for it"
    if names.focus.standardized:
        true = ", as true scores" * bool(structure.reliability)
        latent = "latent " * bool(structure.link)
        yield "Standardized", f"effects are in standard deviations of the {latent}outcome{true}"


def _sample(names: Labels) -> Items:
    fit, sample = names.fit, names.fit.sample
    if sample.left_out is None:
        yield "Rows", f"{sample.nobs:,}, given as a covariance or correlation matrix"
        return
    given, reasons = sample.nobs + sum(sample.left_out.values()), left_out(fit)
    ending = f"of {given:,}; left out {reasons}" if reasons else "(none left out)"
    yield "Rows", f"{sample.nobs:,} used {ending}"
    if sample.n_imputations:
        yield "Imputations", f"{sample.n_imputations:,}, pooled by Rubin's rules"
    if sample.weights:
        kind = "sampling weights"
        if fit.inference.cov_type == "nonrobust":
            kind = "classical standard errors treat them as precision weights, not " + kind
        yield "Weights", f"{names(sample.weights)} ({kind})"


def _inference(names: Labels) -> Items:
    errors = names.fit.inference
    kind = standard_errors(errors)
    if errors.n_draws is None:
        kind += ", by the delta method" * (errors.cov_type not in ("HC3", "jackknife"))
    elif errors.seed is None:
        kind += f", {counted(errors.n_draws, 'draw')} given as resamples"
    else:
        buckets = f" of {errors.n_buckets:,} buckets" if errors.n_buckets else ""
        kind += f", {counted(errors.n_draws, 'draw')}{buckets}, seed {errors.seed}"
    if lost := [f"{n:,} where {_DROPPED[why]}" for why, n in errors.dropped.items() if n]:
        kind += f"; of the draws, left out {listed(lost)}"
    if errors.df is not None:
        df = round(errors.df, 1)
        kind += f"; t distribution with {df:,.10g} degree{'s' * (df != 1)} of freedom"
    yield "Std. errors", kind
    for label, groupings in (
        ("Clusters", (errors.groups, errors.other_groups)),
        ("Strata", (errors.strata,)),
    ):
        if sizes := [f"{each.size:,}, by {names(each.name)}" for each in groupings if each]:
            yield label, "; ".join(sizes)
    if errors.n_empty:
        unused = counted(errors.n_empty, "more cluster" if errors.groups else "more row")
        yield "Subpopulation", f"the standard errors also count the strata's {unused}, left out"
