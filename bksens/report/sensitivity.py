"""What would overturn the effects, in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from bksens.bounds.robustness import RobustnessValues
from bksens.report import facts
from bksens.report.findings import Result
from bksens.report.formatter import Formatter
from bksens.report.labels import capital
from bksens.report.wording import LARGEST_MULTIPLE_SHOWN, Decimals, counted, listed

_MOST_NAMED = 4
_ALL_LINKS = "with every link confounded,"
_UNPROVEN = " (found by a search: less may suffice)"


def told(fmt: Formatter, results: Sequence[Result], source: str = "") -> list[str]:
    """The first effect that can be overturned in full, the others in brief, and then the rest.

    ``source`` names the method.
    """
    at_risk, is_alone = [each for each in results if each.is_at_risk], len(results) == 1
    rest = list(_immune(fmt, [each for each in results if each.holds and not each.is_at_risk]))
    rest += _failing(fmt, [each for each in results if not each.holds], is_alone)
    sentences = []
    if at_risk:
        first, *others = at_risk
        opening = "" if is_alone else f"for {fmt.name(first)}, "
        text = f"{opening}{_weakest_link(fmt, first, source)}"
        sentences = [capital(text), *_further(fmt, first), *_briefly(fmt, others)]
    elif source:
        rest[-1] = f"{rest[-1][:-1]}, so no robustness value ({source}) is given."
    doubts = list(_unsettled(fmt, [each for each in results if each not in at_risk[1:]]))
    return [*sentences, *doubts, *rest] if results[0].is_at_risk else [*rest, *doubts, *sentences]


def _immune(fmt: Formatter, results: Sequence[Result]) -> Iterator[str]:
    if results:
        roles, names = listed(fmt.names.confounded()), listed(list(map(fmt.name, results)), "or", 6)
        doubt = "" if all(r.robustness.proven for r in results) else ", as far as a search found"
        deed = f"could bring the interval to {fmt.null} for {names}"
        yield f"No confounding of {roles} {deed}{doubt}."


def _failing(fmt: Formatter, results: Sequence[Result], is_alone: bool) -> Iterator[str]:
    for in_completed in (False, True):
        names = [fmt.name(r) for r in results if r.estimate.covers_zero != in_completed]
        if len(names) > _MOST_NAMED:
            names = [*names[:2], counted(len(names) - 2, "other effect")]
        if names:
            text = f"the interval already covers {fmt.null}"
            text += "" if is_alone else f" for {listed(names)}"
            yield capital(f"in the completed model, {text}." if in_completed else f"{text}.")


def _weakest_link(fmt: Formatter, result: Result, source: str) -> str:
    """The pair of roles whose confounders need the least, and what confounders of all three do."""
    names, joint = fmt.names, result.robustness
    pairs = sorted(result.pairs.items(), key=lambda item: (item[1].interval, item[1].estimate))
    opening, cited = "", f" ({source})" if source else ""
    if pairs and pairs[0][1].interval == 1:
        return f"{_overturned(fmt, joint, every_role(fmt))}{cited}."
    pair, values = "exposure-outcome", joint
    if pairs:
        pair, values = pairs[0]
        opening = f"the weakest link is {pair}: "
    elif fmt.view.randomized:
        pair, opening = "mediator-outcome", "the weak link is mediator-outcome: "
    both = " and ".join(map(names.variable, pair.split("-")))
    text = f"{opening}{_overturned(fmt, values, f'both {both}')}{cited}."
    others, shown = [], [joint]
    if pairs and pairs[1][1].interval < 1:
        others.append(f"the {pairs[1][0]} link would take {fmt.percent(pairs[1][1].interval)}")
        shown.append(pairs[1][1])
    if _shares(fmt, joint) != _shares(fmt, values):
        others.append(f"{_ALL_LINKS} the shares are {_shares(fmt, joint)}")
    doubt = "" if all(each.proven for each in shown) else _UNPROVEN
    return f"{text} {capital('; '.join(others))}{doubt}." if others else text


def _overturned(fmt: Formatter, values: RobustnessValues, whose: str) -> str:
    correlation = Decimals(2, 2).share(math.sqrt(values.interval))
    rest = f"and {fmt.percent(values.estimate)} the estimate"
    return (
        f"unmeasured confounders that explained {fmt.percent(values.interval)} of the "
        f"{fmt.names.variance} of {whose} (a partial correlation of {correlation}) could bring "
        f"the interval to {fmt.null}, {rest if values.estimate < 1 else 'but none the estimate'}"
        f"{'' if values.proven else _UNPROVEN}"
    )


def _shares(fmt: Formatter, values: RobustnessValues, highest_by_seed: float = 0.0) -> str:
    """That of the interval, and that of the estimate."""
    both = (values.interval, values.estimate)
    interval, estimate = ("out of reach" if each == 1 else fmt.percent(each) for each in both)
    if highest_by_seed:
        interval = f"0 to {fmt.percent(highest_by_seed)} (depending on the seed)"
    return f"{interval} and {estimate}"


def _briefly(fmt: Formatter, results: Sequence[Result]) -> Iterator[str]:
    named = results if len(results) <= _MOST_NAMED + 1 else results[:_MOST_NAMED]
    clauses = [f"{_shares(fmt, r.robustness, r.highest_by_seed)} for {fmt.name(r)}" for r in named]
    if clauses:
        which = f"{_ALL_LINKS} " if len(fmt.names.confounded()) == 3 else ""
        doubt = "" if all(each.robustness.proven for each in named) else _UNPROVEN
        yield capital(f"{which}the corresponding shares are {'; '.join(clauses)}{doubt}.")
    if hidden := len(results) - len(named):
        yield f"The table has the shares for {counted(hidden, 'more effect')}."


def _further(fmt: Formatter, result: Result) -> Iterator[str]:
    """Other ways to judge the same effect: the extreme case, a benchmark, and an E-value."""
    if not fmt.view.names.mediators and 0 < (share := result.extreme.estimate) < 1:
        yield (
            f"Even confounders that explained all of the outcome's {fmt.names.variance} would "
            f"need {fmt.percent(share)} of the exposure's to bring the estimate to {fmt.null}."
        )
    if result in fmt.findings.benchmarks:
        yield from _benchmarked(fmt, result)
    if fmt.view.family.link:
        text = "A rare, strong confounder can do more than its share of the variance suggests"
        if row := fmt.findings.e_values.get(result):
            estimate, limit = (e_value(row[name]) for name in ("e_estimate", "e_ci"))
            text += f"; the E-value, which allows for one, is {estimate} ({limit} for the interval)"
        yield f"{text}."


def _benchmarked(fmt: Formatter, result: Result) -> Iterator[str]:
    benchmark = fmt.findings.benchmarks[result][0]
    covariate = fmt.names.term(benchmark.covariate, "-by-")
    if fmt.findings.j is None:
        covariate += f", {_strongest(fmt)},"
    multiple, deed = benchmark.k_interval, f"the interval to {fmt.null}"
    if benchmark.k_wald is not None:
        multiple, later = benchmark.k_wald, fmt.multiple(benchmark.k_interval, fewer=1)
        deed += f" ({later} times, by percentile limits)" if later != "none" else ""
    elif not (0 < multiple < math.inf or result.robustness.estimate == 1):
        multiple, deed = benchmark.k_estimate, f"the estimate to {fmt.null}"
    elif fmt.view.fit.interval == "wald":
        deed = f"the percentile interval to {fmt.null}"
    least = min(benchmark.r2[name] for name in fmt.strengths)
    if math.isinf(multiple) and least * LARGEST_MULTIPLE_SHOWN >= 1 and not benchmark.is_noise:
        yield f"A search found no multiple of the strength of {covariate} that would bring {deed}."
    elif multiple > LARGEST_MULTIPLE_SHOWN or (multiple > 1 and benchmark.is_noise):
        yield f"As a benchmark, {covariate} explains too little."
    elif multiple > 0:
        times = fmt.multiple(multiple, fewer=1)
        noise = ", though part of that strength is noise" if benchmark.is_inflated else ""
        yield f"One confounder {times} times as strong as {covariate} could bring {deed}{noise}."


def _strongest(fmt: Formatter) -> str:
    terms = fmt.view.benchmark_terms
    passed_over = [term for term in terms if term in fmt.view.fit.design_terms]
    if len(passed_over) == len(terms):
        passed_over = []
    name = "the only covariate" if len(terms) - len(passed_over) == 1 else "the strongest covariate"
    return f"{name} apart from {fmt.names.every(passed_over, 3)}" if passed_over else name


def _unsettled(fmt: Formatter, results: Sequence[Result]) -> Iterator[str]:
    """The effects whose interval covers the null for some seeds, and not for others."""
    ranges = [
        f"0 to {fmt.percent(each.highest_by_seed)} for {fmt.name(each)}"
        for each in results
        if each.highest_by_seed
    ]
    if ranges:
        yield (
            f"The draws do not settle whether the interval covers {fmt.null}: with another seed, "
            f"its robustness value could be {listed(ranges, limit=_MOST_NAMED)}."
        )


def e_value(value: float) -> str:
    return Decimals(2, 2).ratio(math.log(value))


def every_role(fmt: Formatter, several: str = "") -> str:
    roles = fmt.names.confounded(several)
    return f"{'both' if len(roles) == 2 else 'each of'} {listed(roles)}"


def completion(fmt: Formatter, results: Sequence[Result]) -> Iterator[str]:
    """The terms that are added before any confounder is, and what they do to the estimates."""
    if not fmt.view.added_terms:
        return
    if fmt.findings.agrees_with_completed:
        yield (
            "Confounding is assessed in the completed model, which leaves no term out of a "
            "regression and gives much the same estimates."
        )
        return
    differing = [each for each in fmt.findings.effects if each.differs_when_completed]
    estimates = [
        f"{fmt.name(each)} {fmt.number(each)(each.completed.value)} "
        f"({fmt.limits(each, each.completed)})"
        for each in [each for each in results if each in differing] or differing
        if each.completed
    ]
    yield (
        f"Confounding is assessed in the completed model, which adds "
        f"{facts.added_terms(fmt.names, '-by-')}, and makes {listed(estimates, limit=6)}."
    )


def disagreements(fmt: Formatter, results: Sequence[Result]) -> Iterator[str]:
    """The effects for which Wald's interval and the percentile one differ about 0."""
    clauses = [
        f"{'covers' if each.other_interval.covers_zero else 'excludes'} {fmt.null} for "
        f"{fmt.name(each)} ({fmt.limits(each, each.other_interval)})"
        for each in results
        if each.other_interval.covers_zero != each.estimate.covers_zero
    ]
    if clauses:
        other = fmt.names.other_interval(fmt.alpha)
        yield f"The kind of interval matters: the {other} {listed(clauses, limit=5)}."
