"""The findings in words: the answer that opens a summary, and the paragraph for a paper."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import groupby

from bksens.analyses.view import View
from bksens.regression.families import is_binary
from bksens.report import facts
from bksens.report.findings import Formatter, Result
from bksens.report.labels import capital
from bksens.report.wording import (
    LARGEST_MULTIPLE_SHOWN,
    Decimals,
    counted,
    for_readers,
    listed,
    plural,
    with_article,
)

_STATED_IN_WORDS, _ASSESSED_IN_WORDS = 12, 8
_OF_LEVEL = {
    "within": "the same slopes in every cluster",
    "between": "rows that are independent draws about their cluster's latent mean",
}


def answer(fmt: Formatter) -> str:
    """The leading effects, what would overturn each, and that as a multiple of a covariate."""
    first, *others = fmt.findings.leading
    sample = f"; {counted(fmt.view.fit.checked.nobs, 'observation')}"
    if level := fmt.view.fit.checked.design.level:
        sample += f" in {counted(level.clusters.size, 'cluster')}"
    if events := facts.events(fmt.view):
        sample += f", {events}"
    if fmt.view.fit.n_imputations:
        sample += f", {fmt.view.fit.n_imputations:,} imputations"
    if fmt.view.fit.reliability:
        sample += "; corrected for reliability"
    sentences = [f"{_opening(fmt, first, 'is', sample)}."]
    threat = _overturned(fmt, first, "that", explain=True)
    if fmt.view.added_terms and "completed model" not in threat and _has_share(first):
        threat = f"{threat[:-1]}, in the completed model."
    sentences.append(threat)
    sentences += [*_benchmarked(fmt, first), *_rare_and_strong(fmt, first)]
    explained = _has_share(first)
    for result in others:
        value = _value(fmt, result)
        sentences.append(f"{capital(_brief_name(fmt, result, introduced=False))} is {value}.")
        sentences.append(_overturned(fmt, result, "that", explain=not explained))
        explained |= _has_share(result)
    return " ".join(sentences)


def paragraph(fmt: Formatter) -> str:
    findings = fmt.findings
    sentences = [*_estimates(fmt), f"{_sample(fmt)}."]
    sentences += [*completion(fmt, findings.leading), *disagreements(fmt)]
    # The total effect is not at stake in a question about mediation, unless it is asked for.
    at_stake = [*findings.leading, *(r for r in findings.effects if _is_at_stake(r))]
    explained = False
    for number, result in enumerate(
        list({id(r): r for r in at_stake}.values())[:_ASSESSED_IN_WORDS]
    ):
        text = _overturned(fmt, result, "the", explain=not explained)
        sentences.append(f"For {_brief_name(fmt, result)}, {text[0].lower()}{text[1:]}")
        if number == 0:
            sentences += [*_benchmarked(fmt, result), *_rare_and_strong(fmt, result)]
        explained |= _has_share(result)
    sentences.append(f"The analysis assumes {assumptions(fmt)}.")
    return " ".join([*sentences, *map(for_readers, findings.cautions)])


def _is_at_stake(result: Result) -> bool:
    return result.effect.kind == "indirect" if result.change else result.effect.kind != "total"


def _brief_name(fmt: Formatter, result: Result, introduced: bool = True) -> str:
    """An index that has been ``introduced`` needs its moderator only where there are several."""
    if not (result.change and fmt.is_index(result)):
        return fmt.name(result)
    arm = f" for {fmt.names.arm(result.effect.arm)}" if result.effect.arm else ""
    is_known = introduced and len({each.change for each in fmt.findings.effects} - {None}) == 1
    along = "" if is_known else f" ({fmt.names.change(result.change)})"
    return f"the index of moderated mediation{arm}{along}"


def _value(
    fmt: Formatter, result: Result, unit: str = "", interval: str = "", more: str = ""
) -> str:
    if result.estimate.is_fixed:
        return f"{fmt.null} (by the model's form{more})"
    number = fmt.number(result)(result.estimate.value)
    if fmt.ratio and (result.change or fmt.view.reported.changes):
        number = f"a factor of {number}"
    kind = interval or fmt.interval.partition(" ")[2]
    return f"{number}{unit and ' ' + unit} ({kind} {fmt.limits(result)}{more})"


def _opening(fmt: Formatter, result: Result, verb: str, more: str = "") -> str:
    """The first estimate, with everything that says what it is an effect of."""
    names, reported, effect = fmt.names, fmt.view.reported, result.effect
    ends, unit = f"of {names.contrast(effect.arm)} on {names.outcome}", names.unit(effect.kind)
    if not fmt.view.names.mediators:
        subject = f"the coefficient of {names.row(effect)}"
    elif effect.kind is None:
        subject = f"among the effects {ends}, {names.row(effect)}"
    elif effect.kind == "a":
        subject = f"the effect of {names.contrast(effect.arm)} on {names(effect.mediators[0])}"
    elif effect.kind in ("b", "d"):
        subject = f"the {names.effect(effect)}" + (f" for {effect.arm}" if effect.arm else "")
    elif effect.mediators:
        subject = f"the indirect effect {ends} through {names.route(effect)}"
    else:
        through = f" through {names.mediators}" if effect.kind.endswith("indirect") else ""
        subject = f"the {names.effect(effect)} {ends}{through}"
    measure = fmt.ratio or (names.difference if effect.kind not in ("a", "b", "d") else None)
    if measure and reported.changes:
        subject += f", as {with_article(measure)},"
    unit = "" if measure else unit
    value = _value(fmt, result, f"{unit} {names.changes()}".strip(), fmt.interval, more)
    if measure and not reported.changes:
        value = f"{with_article(measure)} of {value}"
    held = reported.held if effect.kind in ("controlled_direct", "reference_interaction") else ()
    at = f"with {names.settings((*reported.at, *held))}, " if reported.at or held else ""
    at = f"{names.level}, {at}" if names.level else at
    if not reported.changes:
        return capital(f"{at}{subject} {verb} {value}")
    index = ", the index of moderated mediation" if fmt.is_index(result) else ""
    changes = "changes" if verb == "is" else "changed"
    return capital(f"{at}{subject} {changes} by {value}{index}")


def _estimates(fmt: Formatter) -> Iterator[str]:
    """A sentence for each arm and each moderator."""
    shown = fmt.findings.effects[:_STATED_IN_WORDS]
    for (arm, change), group in groupby(shown, lambda each: (each.effect.arm, each.change)):
        first, *others = group
        by = "by " if change or fmt.view.reported.changes else ""
        if first is shown[0]:
            opening = _opening(fmt, first, "was")
        else:
            where = [f"for {fmt.names.arm(arm)}"] if arm else []
            where += [fmt.names.change(change)] if change else []
            index = ", the index of moderated mediation" if fmt.is_index(first) else ""
            opening = capital(
                f"{', '.join([*where, 'the'])} {fmt.names.effect(first.effect)} "
                f"{'changed by' if by else 'was'} {_value(fmt, first)}{index}"
            )
        rest = [f"the {fmt.names.effect(r.effect)} {by}{_value(fmt, r, '', 'CI')}" for r in others]
        yield (f"{opening}, and {rest[0]}." if len(rest) == 1 else f"{listed([opening, *rest])}.")
    if hidden := len(fmt.findings.effects) - len(shown):
        yield f"The table has {counted(hidden, 'further effect')}."


def _sample(fmt: Formatter) -> str:
    text = f"These come from {sample(fmt)}"
    if fmt.view.fit.reliability:
        text += f", and are corrected for reliability ({facts.reliabilities(fmt.names)})"
        first = fmt.findings.leading[0]
        if first.uncorrected:
            value = fmt.number(first)(first.uncorrected.value)
            text += f"; uncorrected, {fmt.name(first)} was {value}"
    return text


def sample(fmt: Formatter) -> str:
    """The rows, the adjustment and the standard errors."""
    fit = fmt.view.fit
    is_weighted = fit.checked.design.weights is not None
    text = counted(fit.checked.nobs, "weighted observation" if is_weighted else "observation")
    level = fit.checked.design.level
    if level and any(each.size != level.clusters.size for each in fit.sampling.clusters):
        text += f" of {level.clusters.size:,} units"
    if sizes := [f"{each.size:,}" for each in fit.sampling.clusters]:
        text += f" in {listed(sizes)} clusters"
    if events := facts.events(fmt.view):
        text += f" with {events}"
    if reasons := facts.left_out(fit):
        text += f" (after leaving out {reasons})"
    if fit.n_imputations:
        text += f", pooled over {fit.n_imputations:,} imputations"
    if adjusted := facts.adjustment(fmt.view):
        text += f", adjusting for {adjusted}"
    return f"{text}, with {facts.standard_errors(fit)} standard errors"


def _rare_and_strong(fmt: Formatter, result: Result) -> Iterator[str]:
    """What a partial R² leaves out under a link, and the E-value that does not."""
    if not fmt.view.family.link:
        return
    text = "A rare, strong confounder can do more than its share of the variance suggests"
    if not result.change and (row := fmt.findings.e_values.get(result.effect.label)):
        estimate, limit = (e_value(row[name]) for name in ("e_estimate", "e_ci"))
        text += f"; the E-value, which allows for one, is {estimate} ({limit} for the interval)"
    yield f"{text}."


def e_value(value: float) -> str:
    return Decimals(2, 2).ratio(math.log(value))


def subject(fmt: Formatter) -> str:
    """A title for the effects."""
    names, variables = fmt.names, fmt.view.names
    if not variables.mediators:
        return f"Effects of {names.every(variables.exposures)} on {names.every(variables.outcomes)}"
    return names.with_level(
        f"Effects of {names.contrast()} on {names.outcome} through {names.mediators}"
    )


def every_role(fmt: Formatter, several: str = "") -> str:
    roles = fmt.names.confounded(several)
    return f"{'both' if len(roles) == 2 else 'each of'} {listed(roles)}"


def _has_share(result: Result) -> bool:
    values = result.robustness
    return values is not None and (0 < values.interval < 1 or 0 < values.estimate < 1)


def _overturned(fmt: Formatter, result: Result, article: str, explain: bool) -> str:
    """What brings the interval and the estimate to 0. ``explain`` says what the shares are."""
    values, interval = result.robustness, f"{article} interval"
    assert values is not None
    roles = fmt.names.confounded()
    every, null = every_role(fmt), fmt.null

    def share(value: float) -> str:
        if not explain:
            return fmt.percent(value)
        explained = f"{fmt.percent(value)} of the {fmt.names.variance} of {every}"
        return f"unmeasured confounders that explained {explained}"

    if values.estimate == 0:
        is_zero = result.estimate.value == 0
        text = (
            f"the estimate is already {null}"
            if is_zero
            else "completing the model reverses its sign"
        )
    elif values.interval == 1:
        text = f"no confounding of {listed(roles)} could bring {interval} to {null}"
    else:
        if values.interval > 0:
            text = f"{share(values.interval)} could bring {interval} to {null}"
            rest = f"could bring the estimate to {null}" if explain else "the estimate"
            second = f"{fmt.percent(values.estimate)} {rest}"
        else:
            when = "already" if result.estimate.covers_zero else "in the completed model already"
            text = f"{interval} {when} covers {null}"
            second = f"{share(values.estimate)} could bring the estimate to {null}"
        never = f"no confounding of {listed(roles)} could bring the estimate to {null}"
        text += f", but {never}" if values.estimate == 1 else f", and {second}"
    doubt = " (unproven: less may suffice)" if not values.proven and values.estimate > 0 else ""
    # A sentence does not start with a number.
    if text[0].isdigit():
        text = f"confounders explaining {text}"
    return capital(f"{text}{doubt}.")


def _benchmarked(fmt: Formatter, result: Result) -> Iterator[str]:
    values = result.robustness
    if not result.benchmarks or values is None or not _has_share(result):
        return
    benchmark = result.benchmarks[0]
    covariate = fmt.names(benchmark.covariate)
    if fmt.findings.j is None:
        covariate += f", {strongest(fmt)},"
    if benchmark.k_wald is not None:
        multiple, later = benchmark.k_wald, fmt.multiple(benchmark.k_interval, fewer=1)
        deed = "the first" + (f" ({later} times, by percentile limits)" if later != "none" else "")
    elif values.interval > 0 and (0 < benchmark.k_interval < math.inf or values.estimate == 1):
        multiple, deed = benchmark.k_interval, "the first"
        if fmt.view.fit.interval == "wald":
            deed += " (by percentile limits)"
    else:
        multiple, deed = benchmark.k_estimate, "the second" if values.interval > 0 else "that"
    least = min(benchmark.r2[name] for name in fmt.strengths)
    if math.isinf(multiple) and least * LARGEST_MULTIPLE_SHOWN >= 1 and not benchmark.is_noise:
        yield f"No multiple of the strength of {covariate} would let one confounder do {deed}."
    elif multiple > LARGEST_MULTIPLE_SHOWN or (multiple > 1 and benchmark.is_noise):
        yield f"No multiple is given, as {covariate} explains too little to be a benchmark."
    elif multiple > 0:
        times = fmt.multiple(multiple, fewer=1)
        noise = ", though part of that strength is noise" if benchmark.is_inflated else ""
        yield f"One confounder {times} times as strong as {covariate} could do {deed}{noise}."


def strongest(fmt: Formatter) -> str:
    terms = fmt.view.benchmark_terms
    passed_over = [term for term in terms if term in fmt.view.fit.design_terms]
    if len(passed_over) == len(terms):
        passed_over = []
    name = "the only covariate" if len(terms) - len(passed_over) == 1 else "the strongest covariate"
    return f"{name} apart from {fmt.names.every(passed_over, 3)}" if passed_over else name


def completion(fmt: Formatter, results: Sequence[Result]) -> Iterator[str]:
    """The terms that are added before any confounder is, and what they do to the estimates."""
    if fmt.view.added_terms:
        estimates = [
            f"{_brief_name(fmt, each)} {fmt.number(each)(each.completed.value)} "
            f"({fmt.limits(each, each.completed)})"
            for each in results
            if each.completed
        ]
        yield (
            f"Confounding is assessed in the completed model, which adds "
            f"{facts.added_terms(fmt.names)}{(estimates and ', and makes ') or ''}"
            f"{listed(estimates)}."
        )


def disagreements(fmt: Formatter, results: Sequence[Result] | None = None) -> Iterator[str]:
    """The effects for which Wald's interval and the percentile one differ about 0."""
    other = fmt.names.other_interval(fmt.alpha)
    differing = [
        (each, each.other_interval)
        for each in (fmt.findings.effects if results is None else results)
        if each.other_interval and each.other_interval.covers_zero != each.estimate.covers_zero
    ]
    clauses = [
        f"{'covers' if limits.covers_zero else 'excludes'} {fmt.null} for {_brief_name(fmt, each)} "
        f"({fmt.limits(each, limits)})"
        for each, limits in differing
    ]
    if clauses:
        yield f"The kind of interval matters: the {other} {listed(clauses, limit=5)}."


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
    if any(each.effect.assumes_parallel for each in fmt.findings.effects):
        parts.append("mediators that do not cause one another")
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
