"""What was fitted, to which rows, and how its standard errors were found."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from bksens.analyses.view import View
from bksens.data.rows import Grouping
from bksens.inference.bootstrap import CAUSES
from bksens.inference.fit import Fit
from bksens.regression.between import LEAST_RELIABILITY
from bksens.report.document import Facts
from bksens.report.labels import Labels
from bksens.report.wording import counted, listed, plural, setting

Items = Iterator[tuple[str, str]]
_LEFT_OUT = {
    "outside_subset": "outside the subset",
    "other_arms": "in other arms",
    "missing": "with missing values",
    "zero_weight": "of zero weight",
}


def describe(names: Labels) -> Facts:
    return Facts(
        [*_roles(names), *_model(names), *_sample(names), *_level(names), *_inference(names)]
    )


def standard_errors(fit: Fit) -> str:
    """The kind of standard error, as words to go before "standard errors"."""
    sampling, kind = fit.sampling, fit.kind
    words = {
        "stratified": sampling.strata,
        "two-way": sampling.other_groups,
        "cluster": sampling.groups and "groups" not in kind.needs,
        kind.words: True,
    }
    return " ".join(word for word, applies in words.items() if applies)


def inference(fit: Fit) -> str:
    """What the intervals come from, such as "5,000 bootstrap draws"."""
    kind = standard_errors(fit)
    if fit.n_boot is not None:
        return counted(fit.n_boot, f"{kind} draw")
    draws = "" if fit.interval == "wald" else f" and {counted(fit.n_draws, 'draw')}"
    return f"{kind} standard errors{draws}"


def sample(view: View) -> str:
    """The rows that were used, and those left out."""
    fit = view.fit
    is_weighted = fit.checked.design.weights is not None
    text = counted(fit.checked.nobs, "weighted observation" if is_weighted else "observation")
    level = fit.checked.design.level
    if level and any(each.size != level.clusters.size for each in fit.sampling.clusters):
        text += f" of {level.clusters.size:,} units"
    if sizes := [f"{each.size:,}" for each in fit.sampling.clusters]:
        text += f" in {listed(sizes)} clusters"
    if count := events(view):
        text += f" with {count}"
    if reasons := left_out(fit):
        text += f" (after leaving out {reasons})"
    return text + (f", pooled over {fit.n_imputations:,} imputations" if fit.n_imputations else "")


def adjustment(names: Labels, limit: int = 20) -> str:
    """Such as "age, sex and fixed effects of year", or nothing. Too many covariates are counted."""
    view = names.view

    def named(terms: Collection[str], noun: str = "covariate") -> list[str]:
        is_many = len(terms) > limit
        return [counted(len(terms), noun)] if is_many else [names.term(t, "-by-") for t in terms]

    parts = named(view.covariate_terms)
    if learner := _learner(view):
        parts += named(view.scenarios.moderators, "moderator") if view.names.mediators else []
        return f"{listed(parts)} by {learner}"
    if sets := [each.name for each in fixed_effects(view)]:
        parts.append(f"fixed effects of {names.every(sets)}")
    if interacted := view.interacted_covariates:
        products = f"{listed([*named(interacted), 'their products with'])} {names.exposure}"
        return f"{listed(parts)}, and for {products}" if parts else products
    return listed(parts)


def _learner(view: View) -> str:
    """Such as "Ridge, cross-fitted in 5 folds", or nothing."""
    learner, folds = view.fit.checked.design.spec.learner, view.fit.checked.design.folds
    if learner is None or folds is None:
        return ""
    sizes = " by ".join(f"{each.size:,}" for each in folds.ways)
    return f"{learner.name}, cross-fitted in {sizes} folds"


def fixed_effects(view: View) -> tuple[Grouping, ...]:
    """Those of ``absorb``, without the clusters of ``within``."""
    design = view.fit.checked.design
    return design.absorb[bool(design.level) :]


def left_out(fit: Fit) -> str:
    counts = vars(fit.checked.design.rows)
    return listed([f"{counts[why]:,} {words}" for why, words in _LEFT_OUT.items() if counts[why]])


def binary(view: View) -> list[str]:
    """The two-valued variables that a linear regression predicts."""
    names = view.names
    linear = (*names.mediators, *(() if view.family.link else names.outcomes))
    logistic = view.discrete if view.is_natural else ()
    return [name for name in linear if name in names.codings and name not in logistic]


def events(view: View) -> str:
    """Such as "88 events", or nothing. Over imputations it is their mean."""
    count = view.fit.checked.n_events
    return "" if count is None else counted(round(count), "event")


def added_terms(names: Labels, times: str = " × ") -> str:
    """Such as "w and a × w to the regression of y". Regressions with the same terms go together."""
    targets: dict[str, list[str]] = {}
    for target, added in names.view.added_terms.items():
        terms = listed([names.term(term, times) for term in added], limit=8)
        targets.setdefault(terms, []).append(target)
    return ", and ".join(
        f"{added} to the {plural('regression', len(each))} of {names.every(each, 4)}"
        for added, each in targets.items()
    )


def regressions(view: View) -> dict[str, list[str]]:
    """Each regression's own terms, or nothing for parallel mediators with no products."""
    system, terms = view.system, view.terms
    n_terms = len(set(terms[system.exposure.start : system.outcomes.start]))
    is_plain = n_terms == 1 + len(view.names.mediators) and not (view.added_terms or view.links)
    if is_plain or not view.names.mediators:
        return {}
    return {
        terms[each.target]: list(dict.fromkeys(terms[j] for j in each.regressors))
        for each in system.regressions
    }


def reliabilities(names: Labels) -> str:
    return listed([f"{r:g} for {names(name)}" for name, r in names.view.fit.reliability.items()])


def _coded(names: Labels, name: str) -> str:
    zero, one = names.view.names.codings.get(name, ("0", "1"))
    remarks = [] if (zero, one) == ("0", "1") else [f"{one} = 1, {zero} = 0"]
    if name in binary(names.view):
        remarks.append("binary, modelled linearly")
    elif names.view.is_natural and name in names.view.discrete:
        remarks.append("by logistic regression")
    return f"{names(name)} ({'; '.join(remarks)})" if remarks else names(name)


def _exposure(names: Labels) -> str:
    reported = names.reported
    status = "randomized" if names.view.randomized else "not randomized"
    if not reported.in_deviations:
        return f"{names.contrast()}, {status}"
    per = "per standard deviation" if reported.standardized else "per unit"
    if reported.is_curved:
        start, end = (setting(each or 0, False) for each in (reported.control, reported.treated[0]))
        per += f", from {start} to {end}"
    return f"{names.exposure} ({per}), {status}"


def _roles(names: Labels) -> Items:
    view, checked = names.view, names.view.fit.checked
    for role, members in (
        ("Outcome", view.names.outcomes),
        ("Exposure", view.names.exposures),
        ("Mediator", view.names.mediators),
    ):
        shown = listed([_coded(names, name) for name in members], limit=60)
        if role == "Exposure" and view.names.mediators:
            shown = _exposure(names)
        if role == "Outcome" and view.family.link:
            shown += f", by {names.words.model} regression"
            shown += "".join(
                f"; {argument}: {names(column.name)}"
                for argument, column in checked.design.auxiliary.items()
            )
        if role == "Mediator" and view.links:
            shown += ", in that causal order"
        if members:
            yield plural(role, len(members)), shown
    moderators = [names.setting(each) for each in view.reported.at]
    if view.reported.changes:
        moderators.append(f"effects are changes {names.changes()}")
    if moderators:
        yield plural("Moderator", len(moderators)), "; ".join(moderators)
    covariates = [names.every(view.covariate_terms)]
    if interacted := names.every(view.interacted_covariates):
        covariates.append(f"{interacted}, each also times the exposure, and at its mean")
    yield "Covariates", "; ".join(filter(None, covariates)) or "none"
    if folds := checked.design.folds:
        whole = "of whole clusters" if view.fit.sampling.groups else "of rows"
        drawn = "as given" if folds.are_given else whole
        also = "; it also takes out the moderators" if moderators else ""
        yield "Learner", f"{_learner(view)} {drawn}, seed {folds.seed}{also}"
    if checked.dropped:
        yield "Dropped", f"{names.every(checked.dropped)} (constant or collinear)"
    if sets := [f"{names(e.name)} ({counted(e.size, 'level')})" for e in fixed_effects(view)]:
        yield "Fixed effects", f"{listed(sets)}, absorbed"


def _model(names: Labels) -> Items:
    view, written = names.view, regressions(names.view)
    shared = set(view.covariate_terms).difference(*written.values())
    rest = "the other covariates" if len(shared) < len(view.benchmark_terms) else "the covariates"
    for number, (target, own) in enumerate(written.items()):
        regressors = [*map(names.term, own), *([rest] if shared else [])]
        line = f"{names(target)} on {listed(regressors) or 'a constant'}"
        yield "" if number else "Regressions", line
    if view.added_terms:
        yield "Completed", f"confounding is assessed after adding {added_terms(names)}"
    if view.fit.reliability:
        yield "Reliability", f"{reliabilities(names)}; the estimates are corrected for it"
    if view.reported.standardized:
        text = f"effects are in {names.unit()}"
        text += "" if view.family.link or names.level else " of the outcome"
        yield "Standardized", f"{text}, as true scores" if view.fit.reliability else text


def _sample(names: Labels) -> Items:
    fit, design = names.view.fit, names.view.fit.checked.design
    if design.cov is not None:
        yield "Rows", f"{fit.checked.nobs:,}, given as a covariance or correlation matrix"
        return
    reasons = left_out(fit)
    ending = f"of {design.rows.given:,}; left out {reasons}" if reasons else "(none left out)"
    yield "Rows", f"{fit.checked.nobs:,} used {ending}"
    if (count := fit.checked.n_events) is not None:
        whole = "rows" if design.weights is None else "weight"
        share = f" ({fit.checked.event_share:.1%} of the {whole})"
        yield "Events", f"{round(count):,}{'' if names.words.mean == 'rate' else share}"
    if fit.n_imputations:
        yield "Imputations", f"{fit.n_imputations:,}, pooled by Rubin's rules"
    if design.weights is not None:
        kind = "sampling weights"
        if fit.kind.method == "normal theory":
            kind = "classical standard errors treat them as precision weights, not " + kind
        yield "Weights", f"{names(design.weights_name or 'given')} ({kind})"


def _level(names: Labels) -> Items:
    checked = names.view.fit.checked
    level, summary = checked.design.level, checked.clusters
    if level is None or summary is None:
        return
    how = "with random slopes" if names.view.has_random_slopes else "with common slopes"
    yield "Level", f"{names.level}, {how if level.name == 'within' else 'on their latent means'}"
    least, median, most = summary.sizes
    sizes = f"{least:,} to {most:,} rows (median {median:,g})" if least < most else f"{most:,} rows"
    text = f"{counted(level.clusters.size, 'cluster')} of {sizes}"
    if level.name == "within" and summary.n_varying < level.clusters.size:
        text += f"; the exposure varies in {summary.n_varying:,}"
    yield "Sizes", text
    shares = [f"{max(r, 0):.2f} for {names(name)}" for name, r in summary.correlations.items()]
    yield "ICC", f"{listed(shares, limit=12)} (intraclass correlations)"
    if summary.as_observed:
        yield (
            "As observed",
            f"{names.every(summary.as_observed)} (means with a reliability under "
            f"{LEAST_RELIABILITY:g}, which are not corrected)",
        )


def _inference(names: Labels) -> Items:
    fit, sampling = names.view.fit, names.view.fit.sampling
    kind = standard_errors(fit)
    if fit.n_boot is not None and fit.seed is None:
        kind += f", {counted(fit.n_boot, 'draw')} given as resamples"
    elif fit.n_boot is not None:
        n_buckets = fit.replicates.tables[0].n_buckets
        buckets = f" of {n_buckets:,} buckets" if n_buckets else ""
        kind += f", {counted(fit.n_boot, 'draw')}{buckets}, seed {fit.seed}"
    elif fit.kind.method != "jackknife":
        kind += ", by the delta method"
    if lost := [f"{n:,} where {CAUSES[why]}" for why, n in fit.replicates.dropped.items()]:
        kind += f"; of the draws, left out {listed(lost)}"
    if fit.reference.df is not None:
        df = round(fit.reference.df, 1)
        kind += f"; t distribution with {df:,.10g} {plural('degree', df)} of freedom"
    yield "Std. errors", kind
    for label, groupings in (("Clusters", sampling.clusters), ("Strata", [sampling.strata])):
        if sizes := [f"{each.size:,}, by {names(each.name)}" for each in groupings if each]:
            yield label, "; ".join(sizes)
    if fit.n_empty:
        unused = counted(fit.n_empty, "more cluster" if sampling.groups else "more row")
        yield "Subpopulation", f"the standard errors also count the strata's {unused}, left out"
