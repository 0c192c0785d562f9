"""The options of `fit`, checked against each other and against the model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from bksens.arguments import flag, generator, one_of, whole_number
from bksens.design.values import Design
from bksens.errors import BksensError, option, quoted
from bksens.fitting.checked import CheckedDesign
from bksens.limits import MAX_DRAWS, MAX_REPLICATE_CELLS

COV_TYPES = ("bootstrap", "HC0", "HC1", "HC3", "cluster", "jackknife", "nonrobust")
INTERVALS = ("wald", "percentile")
# The kinds of standard error that use each option.
_USED_BY = {
    "groups": ("bootstrap", "cluster", "jackknife"),
    "strata": ("bootstrap", "cluster"),
    "resamples": ("bootstrap",),
    "buckets": ("bootstrap",),
}
# With fewer buckets, the standard errors are too noisy for the normal distribution to hold.
_FEWEST_BUCKETS = 100


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `Model.fit`, which explains them."""

    cov_type: Any
    n_boot: int
    rng: Any
    groups: Any
    strata: Any
    resamples: Iterable[Any] | None
    use_t: bool | None
    progress: bool | None
    cov_kwds: Mapping[str, Any] | None
    interval: str
    nest: bool | None
    buckets: int | None

    def with_defaults(self, defaults: Mapping[str, Any]) -> Options:
        """Fill in the ``cov_type``, ``groups`` and ``use_t`` of the regressions that were given.

        Their clusters serve any kind of standard error that takes clusters.
        """
        groups, kind, use_t = _groups(self.groups, self.cov_kwds), self.cov_type, self.use_t
        if kind is None and (groups is None or defaults.get("groups") is not None):
            kind = defaults.get("cov_type")
            use_t = defaults.get("use_t") if use_t is None else use_t
        if groups is None and str(kind).lower() in _USED_BY["groups"]:
            groups = defaults.get("groups")
        return replace(self, cov_type=kind, groups=groups, use_t=use_t, cov_kwds=None)

    def checked(self, model: CheckedDesign) -> Options:
        buckets = self.buckets
        options = replace(
            self,
            cov_type=_cov_type(self.cov_type, model),
            n_boot=whole_number("n_boot", self.n_boot, 2, MAX_DRAWS),
            use_t=flag("use_t", self.use_t),
            progress=flag("progress", self.progress),
            interval=one_of("interval", self.interval, INTERVALS),
            nest=flag("nest", self.nest),
            buckets=None if buckets is None else whole_number("buckets", buckets, _FEWEST_BUCKETS),
        )
        _check_uses(options, model)
        _check_size(options, model)
        return options

    def seed(self) -> int | None:
        """The number that repeats the draws. Without ``rng``, only a bootstrap has a random one."""
        if self.resamples is not None:
            return None
        if self.rng is None and self.cov_type != "bootstrap":
            return 0
        source = generator(self.rng)
        return int(self.rng) if isinstance(self.rng, Integral) else int(source.integers(2**53))


def named(argument: str) -> str:
    """An argument in a message, without its value."""
    return option(argument, python=argument)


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


def _cov_type(cov_type: Any, model: CheckedDesign) -> str:
    if cov_type is None:
        cov_type = "bootstrap" if isinstance(model.design, Design) else "nonrobust"
    known = {name.lower(): name for name in COV_TYPES}
    if not isinstance(cov_type, str) or cov_type.lower() not in known:
        raise BksensError(
            f"{option('cov_type', cov_type)} is unknown. Use one of {quoted(COV_TYPES)}."
        )
    cov_type = known[cov_type.lower()]
    if cov_type != "nonrobust" and not model.stream:
        model.rows(option("cov_type", cov_type), f"Use {option('cov_type', 'nonrobust')}.")
    return str(cov_type)


def _check_uses(options: Options, model: CheckedDesign) -> None:
    kind = option("cov_type", options.cov_type)
    for name, users in _USED_BY.items():
        if getattr(options, name) is None:
            continue
        if not model.stream:
            model.rows(named(name))
        if options.cov_type not in users:
            choices = " or ".join(option("cov_type", each) for each in users)
            raise BksensError(
                f"{kind} would ignore {named(name)}. Use {choices}, or leave {named(name)} out."
            )
    if options.cov_type in ("cluster", "jackknife") and options.groups is None:
        raise BksensError(f"{kind} needs {option('groups')}, the column that names the clusters.")
    if options.nest and (options.groups is None or options.strata is None):
        raise BksensError(
            f"{option('nest', True)} says that the clusters' labels start again in each stratum, "
            f"so it needs both {option('groups')} and {option('strata')}."
        )
    if options.resamples is not None and options.buckets is not None:
        raise BksensError(
            f"{named('resamples')} are draws of rows, and {named('buckets')} would draw buckets in "
            f"their place. Give one of them."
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
