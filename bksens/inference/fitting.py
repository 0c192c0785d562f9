"""From a checked design and the options of `fit` to a `Fit`, with its warnings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sized
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

from bksens import combinations
from bksens.arguments import flag, generator, one_of, whole_number
from bksens.errors import BksensError, InferenceWarning, named, option, quoted, warn
from bksens.inference.cautions import cautions_of
from bksens.inference.corrections import Reliabilities, Replicates
from bksens.inference.cov_types import COV_TYPES, CovType, TableReplicates, cov_type_named, takers
from bksens.inference.draws import GivenDraws
from bksens.inference.fit import Fit
from bksens.inference.folds import with_folds
from bksens.inference.refits import Refits, refit
from bksens.inference.sampling import Options, Sampling
from bksens.limits import MAX_DRAWS, MAX_REPLICATE_CELLS
from bksens.progress import tracked
from bksens.regression.checked import CheckedDesign, in_imputation
from bksens.regression.clusters import level_option
from bksens.regression.units import Units

INTERVALS = ("wald", "percentile")
# With fewer buckets, the standard errors are too noisy for the normal distribution to hold.
_FEWEST_BUCKETS = 100


def checked_options(
    options: Options, checked: CheckedDesign, defaults: Mapping[str, Any]
) -> Options:
    """``defaults`` are the ``cov_type``, ``groups`` and ``use_t`` of any regressions given.

    Their clusters serve any kind of standard error that takes clusters.
    """
    groups, name, use_t = _groups(options.groups, options.cov_kwds), options.cov_type, options.use_t
    if name is None and (groups is None or defaults.get("groups") is not None):
        name = defaults.get("cov_type")
        use_t = defaults.get("use_t") if use_t is None else use_t
    if groups is None and name is not None and "groups" in cov_type_named(name).takes:
        groups = defaults.get("groups")
    if name is None:
        name = "bootstrap" if checked.design.cov is None else "nonrobust"
    kind, buckets = cov_type_named(name), options.buckets
    if (level := checked.design.level) is not None:
        _check_clustered(kind, checked)
        groups = level.labels if groups is None else groups
    options = replace(
        options,
        cov_type=kind.name,
        groups=groups,
        n_boot=whole_number("n_boot", options.n_boot, 2, MAX_DRAWS),
        use_t=flag("use_t", use_t),
        progress=flag("progress", options.progress),
        interval=one_of("interval", options.interval, INTERVALS),
        nest=flag("nest", options.nest),
        buckets=None if buckets is None else whole_number("buckets", buckets, _FEWEST_BUCKETS),
    )
    _check_uses(kind, options, checked)
    _check_size(options, checked)
    return options


def _groups(groups: Any, cov_kwds: Mapping[str, Any] | None) -> Any:
    if cov_kwds is None:
        return groups
    if not isinstance(cov_kwds, Mapping) or set(cov_kwds) - {"groups"}:
        given = quoted(cov_kwds) if isinstance(cov_kwds, Mapping) else type(cov_kwds).__name__
        raise BksensError(
            f"{named('cov_kwds')} takes a dict with 'groups' and nothing else, not {given}."
        )
    if groups is not None and "groups" in cov_kwds:
        raise BksensError(f"{named('groups')} is given twice, once in cov_kwds. Give it once.")
    return cov_kwds.get("groups", groups)


def _check_clustered(kind: CovType, checked: CheckedDesign) -> None:
    if "groups" not in kind.takes:
        raise BksensError(
            f"{level_option(checked.design)} clusters the standard errors, and "
            f"{option('cov_type', kind.name)} would take the rows as independent. Use "
            f"{option('cov_type', 'bootstrap')} or {option('cov_type', 'jackknife')}."
        )


def _check_uses(kind: CovType, options: Options, checked: CheckedDesign) -> None:
    asked, design = option("cov_type", kind.name), checked.design
    if kind.method != "normal theory" and not design.is_streamed:
        checked.rows(asked, f"Use {option('cov_type', 'nonrobust')}.")
    given = [
        n for n in ("groups", "strata", "resamples", "buckets") if getattr(options, n) is not None
    ]
    for name in given:
        if not design.is_streamed:
            checked.rows(named(name))
        if name not in kind.takes:
            raise BksensError(
                f"{asked} would ignore {named(name)}. Use {takers(name)}, or leave "
                f"{named(name)} out."
            )
    for name in kind.needs:
        if name not in given:
            what = ", the column that names the clusters" if name == "groups" else ""
            raise BksensError(f"{asked} needs {option(name)}{what}.")
    if options.folds is not None and design.spec.learner is None:
        raise BksensError(
            f"{named('folds')} are those of a learner, and this model has none. Build it with "
            f"{option('learner')}, or leave {named('folds')} out."
        )
    if options.nest and (options.groups is None or options.strata is None):
        raise BksensError(
            f"{option('nest', True)} says that the clusters' labels start again in each stratum, "
            f"so it needs both {option('groups')} and {option('strata')}."
        )
    combinations.refuse(
        {**design.spec.features, kind.method: asked, **{n: named(n) for n in given}}
    )
    if options.resamples is not None and not isinstance(options.resamples, Iterable):
        raise BksensError(
            f"{named('resamples')} must hold one array of row positions for each draw."
        )


def _check_size(options: Options, model: CheckedDesign) -> None:
    name, count = "n_boot", options.n_boot
    if isinstance(options.resamples, Sized):
        name, count = "resamples", len(options.resamples)
    copies = len(model.imputations) or 1
    most = min(MAX_DRAWS, MAX_REPLICATE_CELLS // model.basis.n_targets**2) // copies
    if count > most:
        each = f" in each of {copies:,} imputations" if model.imputations else ""
        raise BksensError(
            f"{named(name)} asks for {count:,} draws{each}, and the limit for a model of this size "
            f"is {most:,}. Ask for fewer."
        )


def fit_model(sampling: Sampling, options: Options) -> Fit:
    """Fit each imputation, pool them, correct for any reliabilities, and warn."""
    checked, kind = sampling.checked, COV_TYPES[options.cov_type]
    if sampling.other_groups is not None and "two-way clusters" not in kind.takes:
        raise BksensError(
            f"{option('cov_type', kind.name)} takes one set of clusters, and {named('groups')} "
            f"gives two. For two-way clustering, use {takers('two-way clusters')}."
        )
    learner, stated = checked.design.spec.learner, Reliabilities.of(checked)
    if options.resamples is None or learner is not None:
        options = replace(options, seed=_seed(kind, options))
    if learner is not None:
        sampling = with_folds(sampling, options.folds, options.seed, options.progress)
        checked = sampling.checked
    is_read_again = checked.imputations or checked.family.link or learner
    if is_read_again and options.resamples is not None and not isinstance(options.resamples, Sized):
        copies = GivenDraws(Units.of(checked.nobs), options.resamples, None).repeatable()
        options = replace(options, resamples=copies.resamples)

    tables = [] if checked.imputations else [_of_one_table(kind, sampling, options)]
    for number, each in enumerate(tracked(checked.imputations, "Imputations", options.progress), 1):
        with in_imputation(number):
            quiet = replace(options, progress=False)
            tables.append(_of_one_table(kind, replace(sampling, checked=each), quiet))
    *written, completed = (Replicates(each, stated) for each in zip(*tables, strict=True))
    if learner is not None:
        parts = (replace(sampling, checked=each) for each in checked.imputations or [checked])
        refits = tuple(Refits(partial(refit, kind, each, options)) for each in parts)
        completed = replace(completed, refits=refits)
    use_t = options.use_t
    if use_t is None:
        use_t = sampling.groups is not None or bool(checked.imputations)
    fit = Fit(
        sampling=sampling,
        kind=kind,
        replicates=completed,
        written_replicates=written[0] if written else None,
        df=sampling.df if use_t else None,
        interval=options.interval,
        n_normal=options.n_boot,
        seed=options.seed if options.resamples is None else None,
        n_empty=int(sampling.units.sampled.sum()) - sampling.units.count,
        design_terms=sampling.design_terms,
        progress=options.progress,
    )
    for replicates in (completed, *written):
        replicates.check(sampling.units)
    fit = replace(fit, cautions=cautions_of(fit))
    for message in fit.cautions:
        warn(message, InferenceWarning)
    return fit


def _seed(kind: CovType, options: Options) -> int:
    """The number that repeats the draws. Without ``rng``, only a bootstrap draws a random one."""
    if options.rng is None and (kind.method != "bootstrap" or options.resamples is not None):
        return 0
    source = generator(options.rng)
    return int(options.rng) if isinstance(options.rng, Integral) else int(source.integers(2**53))


def _of_one_table(kind: CovType, sampling: Sampling, options: Options) -> list[TableReplicates]:
    """The replicates of the System as written, then those of the completed one if they differ."""
    checked, systems = sampling.checked, [sampling.checked.system]
    df = [sampling.df_resid(each) for each in (checked.system, checked.system.completed)]
    factors = {kind.factor(sampling, each) for each in df}
    if df[0] != df[1] and (checked.family.link or len(factors) > 1):
        systems.append(checked.system.completed)
    outcomes = [
        checked.family.fit(checked.design, checked.basis, each.outcome_regressions[0], number > 0)
        for number, each in enumerate(systems)
    ]
    pairs = zip(systems, outcomes, strict=True)
    return [kind.replicates(sampling, options, system, outcome) for system, outcome in pairs]
