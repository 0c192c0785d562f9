"""The findings in words: the answer that opens a summary, and the paragraph for a paper."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby

from bksens.analyses.effects import CONTRASTS
from bksens.report import facts, sensitivity
from bksens.report.assumptions import assumptions
from bksens.report.findings import Result
from bksens.report.formatter import Formatter
from bksens.report.labels import capital
from bksens.report.wording import counted, for_readers, listed, with_article

# The groups of effects, each of one arm and change, that the answer and the paragraph state.
_IN_ANSWER, _IN_PARAGRAPH = 4, 6
_MOST_IN_GROUP, _MOST_SLOPES, _MOST_CONDITIONAL = 12, 8, 6


def answer(fmt: Formatter) -> str:
    """The leading effects, and what would overturn them."""
    fit, sample = fmt.view.fit, f"; {counted(fmt.view.fit.checked.nobs, 'observation')}"
    if level := fit.checked.design.level:
        sample += f" in {counted(level.clusters.size, 'cluster')}"
    if events := facts.events(fmt.view):
        sample += f", {events}"
    if fit.n_imputations:
        sample += f", {fit.n_imputations:,} imputations"
    if fit.reliability:
        sample += "; corrected for reliability"
    leading = fmt.findings.leading
    stated = _first_groups(leading, _IN_ANSWER)
    sentences = list(_estimates(fmt, stated, _opening(fmt, leading[0], "is", sample), "is"))
    return " ".join([*sentences, *_unstated(fmt, leading, stated), *sensitivity.told(fmt, leading)])


def paragraph(fmt: Formatter) -> str:
    """The paths, the effects, their sensitivity and the assumptions."""
    findings, view = fmt.findings, fmt.view
    stated, paths = _first_groups(findings.effects, _IN_PARAGRAPH), _paths(fmt)
    adjusted = facts.adjustment(fmt.names)
    adjusted = adjusted and f", adjusting for {adjusted}"
    opening = _opening(fmt, stated[0], "was", f"; {facts.inference(view.fit)}", bool(paths))
    own, changed = ([r for r in stated if bool(r.changes) == each] for each in (False, True))
    sentences = [*_estimates(fmt, own, opening, "was"), *_proportions(fmt)]
    sentences += [*_estimates(fmt, changed, "", "was"), *_conditional(fmt)]
    if paths:
        sentences.insert(0, f"Across {facts.sample(view)}, {_where(fmt)}{paths}{adjusted}.")
    else:
        sentences.append(f"The estimates come from {facts.sample(view)}{adjusted}.")
    sentences += [*_unstated(fmt, findings.effects, stated), *_corrected(fmt)]
    # Where the seed decides whether an interval covers 0, the other kind of interval adds little.
    compared = [r for r in findings.at_stake if r is findings.effects[0] or not r.highest_by_seed]
    sentences += sensitivity.disagreements(fmt, [each for each in compared if each in stated])
    sentences += sensitivity.completion(fmt, findings.leading)
    source = "Zhang and Ding, 2022"
    source = source if view.names.mediators else f"Cinelli and Hazlett, 2020; {source}"
    sentences += sensitivity.told(fmt, findings.at_stake, source)
    sentences.append(f"A causal reading assumes {assumptions(fmt)}.")
    if unshown := fmt.names.every(findings.unshown_moderators, 4):
        sentences.append(f"The effects' changes with {unshown} are too many to list.")
    return " ".join([*sentences, *map(for_readers, findings.cautions)])


def subject(fmt: Formatter) -> str:
    """A title for the effects."""
    names, variables = fmt.names, fmt.view.names
    if not variables.mediators:
        return f"Effects of {names.every(variables.exposures)} on {names.every(variables.outcomes)}"
    return names.with_level(
        f"Effects of {names.contrast()} on {names.outcome} through {names.mediators}"
    )


def _groups(results: Sequence[Result]) -> list[list[Result]]:
    return [list(own) for _, own in groupby(results, lambda each: (each.effect.arm, each.changes))]


def _first_groups(results: Sequence[Result], count: int) -> list[Result]:
    return [each for group in _groups(results)[:count] for each in group[:_MOST_IN_GROUP]]


def _unstated(fmt: Formatter, results: Sequence[Result], stated: Sequence[Result]) -> list[str]:
    if not (hidden := [each for each in results if each not in stated]):
        return []
    arms = list(dict.fromkeys(each.effect.arm for each in hidden if each.effect.arm))
    whose = f", for {listed(arms, limit=12)}" if arms else ""
    return [f"The table has {counted(len(hidden), 'further effect')}{whose}."]


def _where(fmt: Formatter, held: bool = False) -> str:
    """The level and the moderators' values that the effects refer to, to open a clause."""
    reported = fmt.view.reported
    settings = fmt.names.settings((*reported.at, *(reported.held if held else ())))
    return "".join(
        f"{each}, " for each in (fmt.names.level, settings and f"with {settings}") if each
    )


def _paths(fmt: Formatter) -> str:
    """A clause for the exposure's slopes, and for each variable's on the mediators."""
    view, names = fmt.view, fmt.names
    if not view.names.mediators or view.changes or len(fmt.findings.slopes) > _MOST_SLOPES:
        return ""

    def shared(result: Result) -> str:
        """The cause of an a, and the response of a d or a b."""
        effect, reported = result.effect, view.reported
        if effect.kind != "a":
            return names.outcome if effect.kind == "b" else names.coded(effect.mediators[1])
        is_plain = reported.per_unit and reported.in_deviations
        return names.exposure if is_plain else names.contrast(effect.arm)

    clauses = []
    for (kind, variable), own in groupby(fmt.findings.slopes, lambda r: (r.effect.kind, shared(r))):
        alike: dict[str, list[str]] = {}
        for each in own:
            alike.setdefault(_relation(fmt, each), []).append(_slope(fmt, each))
        if kind != "a":
            verbs = {link: "were" if ends[1:] else "was" for link, ends in alike.items()}
            clauses += [f"{listed(alike[link])} {verbs[link]} {link} {variable}" for link in alike]
        else:
            links = " and ".join(f"{link} {listed(ends)}" for link, ends in alike.items())
            clauses.append(f"{variable} {'had' if view.randomized else 'was'} {links}")
    between = "; " if len(clauses) > 2 else ", "
    return f"{between}and ".join(filter(None, [between.join(clauses[:-1]), *clauses[-1:]]))


def _relation(fmt: Formatter, slope: Result) -> str:
    """Only a randomized exposure's slopes are called effects."""
    sign = "positive" if slope.estimate.value > 0 else "negative"
    if slope.effect.kind == "a" and fmt.view.randomized:
        return f"{'no clear' if slope.estimate.covers_zero else f'a {sign}'} effect on"
    return f"{'not clearly' if slope.estimate.covers_zero else f'{sign}ly'} associated with"


def _slope(fmt: Formatter, slope: Result) -> str:
    """Its mediator and its value, such as "stress (a = 0.16)"."""
    effect, value = slope.effect, fmt.decimals(slope)(slope.estimate.value)
    if effect.kind == "b" and fmt.view.family.link:
        value += f" {fmt.names.unit('b')}"
    if effect.kind != "a" and fmt.view.interacts:
        value += f", under {effect.arm or 'treatment'}"
    return f"{fmt.names.coded(effect.mediators[0])} ({effect.kind} = {value})"


def _value(fmt: Formatter, result: Result, unit: str = "", kind: str = "", more: str = "") -> str:
    """An estimate with its limits. The first of them also names the ``kind`` of interval."""
    if result.estimate.is_fixed:
        return f"{fmt.null} (by the model's form{more})"
    number = fmt.number(result)(result.estimate.value)
    if fmt.ratio and (result.changes or fmt.view.reported.changes):
        number = f"a factor of {number}"
    return f"{number}{unit and ' ' + unit} ({kind and kind + ' '}{fmt.limits(result)}{more})"


def _opening(
    fmt: Formatter, result: Result, verb: str, more: str, after_paths: bool = False
) -> str:
    """The first estimate, with all that says what it is an effect of, unless the paths have."""
    names, reported, effect = fmt.names, fmt.view.reported, result.effect
    ends, unit = f"of {names.contrast(effect.arm)} on {names.outcome}", names.unit(effect.kind)
    is_held = effect.kind in ("controlled_direct", "reference_interaction")
    at = _where(fmt, is_held)
    if not fmt.view.names.mediators:
        subject = f"the {names.effect(effect)}"
        subject += "" if fmt.view.names.outcomes[1:] else f" on {names.outcome}"
    elif after_paths and effect.kind in CONTRASTS and not is_held:
        at, subject = _per(fmt, effect.arm), f"the {names.effect(effect)}"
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
    if not reported.changes:
        value = f"{with_article(measure)} of {value}" if measure else value
        return capital(f"{at}{subject} {verb} {value}")
    return capital(f"{at}{subject} {_changed(verb)} {value}{_as_index(fmt, result)}")


def _per(fmt: Formatter, arm: str | None) -> str:
    """What the effects compare, where the paths have not made that plain."""
    names, reported = fmt.names, fmt.view.reported
    if arm:
        return f"for {names.arm(arm)}, "
    if not reported.per_unit:
        return ""
    is_plain = reported.in_deviations and not (reported.is_curved or reported.standardized)
    return f"per unit of {names.exposure}, " if is_plain else f"for {names.contrast()}, "


def _changed(verb: str) -> str:
    return "changes by" if verb == "is" else "changed by"


def _as_index(fmt: Formatter, result: Result) -> str:
    return f", the {index}" if (index := fmt.index(result)) else ""


def _estimates(fmt: Formatter, results: Sequence[Result], opening: str, verb: str) -> Iterator[str]:
    """A sentence for each arm and each change, and one for the paths that it sums."""
    for first, *others in _groups(results):
        is_change = bool(first.changes or fmt.view.reported.changes)
        does, by = (_changed(verb), "by ") if is_change else (verb, "")
        if first is not results[0] or not opening:
            where = [f"for {fmt.names.arm(first.effect.arm)}"] if first.effect.arm else []
            where += [fmt.names.changes(first.changes)] if first.changes else []
            opening = capital(
                f"{', '.join([*where, 'the'])} {fmt.names.effect(first.effect)} {does} "
                f"{_value(fmt, first)}{_as_index(fmt, first)}"
            )
        paths = [each for each in others if each.is_path]
        rest = [
            f"the {fmt.names.effect(each.effect)} {by}{_value(fmt, each)}"
            for each in others
            if each not in paths
        ]
        yield f"{opening}, and {rest[0]}." if len(rest) == 1 else f"{listed([opening, *rest])}."
        if paths:
            parts = [f"{_value(fmt, r)} through {fmt.names.route(r.effect)}" for r in paths]
            whole = "index" if is_change else "indirect effect"
            yield f"By path, the {whole} {verb} {listed(parts)}."


def _proportions(fmt: Formatter) -> Iterator[str]:
    shares = [
        f"{each.value:.0%} ({each.lower:.0%} to {each.upper:.0%})"
        + (f" for {fmt.names.arm(arm)}" if arm else "")
        for arm, each in fmt.findings.proportions.items()
    ]
    if shares:
        view, words = fmt.view, fmt.names.words
        scale = (
            f" of the {words.mean} difference" if view.is_natural and view.family.has_mean else ""
        )
        yield f"The proportion{scale} mediated was {listed(shares, limit=_IN_PARAGRAPH)}."


def _conditional(fmt: Formatter) -> Iterator[str]:
    """Each effect whose index excludes 0, at the moderator's values, if those are few."""
    indices = [r for r in fmt.findings.effects if r.changes and not r.estimate.covers_zero]
    moving = {(each.effect.label, each.changes[0].name) for each in indices}
    results = [r for r in fmt.findings.conditional if (r.effect.label, r.at[0].name) in moving]
    if any(each.is_path for each in results):
        results = [each for each in results if each.is_path]
    if len(results) > _MOST_CONDITIONAL:
        return
    for _, (first, *others) in groupby(results, lambda r: (r.effect.label, r.at[0].name)):
        values = [f"{_value(fmt, r)} at {fmt.names.at(r.at)}" for r in (first, *others)]
        arm = f" for {fmt.names.arm(first.effect.arm)}" if first.effect.arm else ""
        is_new = first is results[0] and first.at[0].is_quantile and len(others) == 2
        which = " (its 16th, 50th and 84th percentiles)" if is_new else ""
        yield f"The {fmt.names.effect(first.effect)}{arm} was {listed(values)}{which}."


def _corrected(fmt: Formatter) -> Iterator[str]:
    first = fmt.findings.leading[0]
    if first.uncorrected:
        yield (
            f"The estimates are corrected for reliability ({facts.reliabilities(fmt.names)}); "
            f"uncorrected, {fmt.name(first)} was {fmt.number(first)(first.uncorrected.value)}."
        )
