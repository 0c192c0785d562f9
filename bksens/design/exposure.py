"""The values of the exposure that the effects compare: the stated ones, or the defaults."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bksens.design.inputs import Category, Input, Number, Points
from bksens.design.targets import as_list, contrast_option
from bksens.errors import BksensError, DataWarning, option, quoted, warn
from bksens.files.cells import text_of


@dataclass(frozen=True)
class Contrast:
    """What is compared, for a reader: the labels of arms, or numbers.

    Attributes
    ----------
    per_unit
        Whether the effects are for one unit of the exposure, and not for the whole difference.
    in_deviations
        Whether standardized effects are for one standard deviation of the exposure.
    """

    treated: tuple[Any, ...]
    control: Any
    per_unit: bool = False
    in_deviations: bool = False


@dataclass(frozen=True)
class Step:
    """A contrast, with the exposure's factors under control and in each treated arm."""

    contrast: Contrast
    control: Points
    treated: dict[str, Points]
    distance: float = 1.0


@dataclass(frozen=True)
class Exposure:
    """For ``np.log(a)``, ``own`` is the log, and ``stated`` is ``a``, whose values users give."""

    own: Input
    stated: Input
    usual: Step

    @classmethod
    def of(cls, own: Input, stated: Input | None = None) -> Exposure:
        usual = _between_arms(own, None, None) if isinstance(own, Category) else _one_unit(own)
        return cls(own, stated or own, usual)

    @property
    def is_linear(self) -> bool:
        transforms = self.own.transforms.values() if isinstance(self.own, Number) else ()
        return all(each is None or each.is_linear for each in transforms)

    def step(self, treated: Any, control: Any) -> Step:
        if treated is None and control is None:
            return self.usual
        stated = self.stated
        lacks_default = stated is not self.own or (isinstance(stated, Number) and _no_data(stated))
        if lacks_default and (treated is None or control is None):
            why = "a covariance matrix has no means" if stated is self.own else "it is transformed"
            raise BksensError(
                f"Give both {option('treated')} and {option('control')}, as values of "
                f"{stated.name!r}. Neither has a default, since {why}."
            )
        if isinstance(stated, Category):
            return _checked(_between_arms(stated, treated, control), stated.name)
        return _checked(_between_numbers(stated, treated, control), stated.name)


def warn_of_far_default(exposure: Exposure) -> None:
    """For a model that is not linear in the exposure, where the size of the step matters."""
    own, (treated, *_) = exposure.own, exposure.usual.contrast.treated
    if isinstance(own, Number) and own.is_far(treated):
        warn(
            f"Effects are by default those of raising {own.name!r} from its mean to {treated:g}, "
            f"far outside its values in the data, which end at {own.high:g}. Rescale it, or state "
            f"two values with {contrast_option(None, None)}.",
            DataWarning,
        )


def _no_data(exposure: Number) -> bool:
    return math.isinf(exposure.low)


def _one_unit(exposure: Number) -> Step:
    if exposure.two_valued:
        distance = exposure.high - exposure.low
        step = _between_numbers(exposure, exposure.high, exposure.low)
        contrast = replace(step.contrast, per_unit=distance != 1)
        return replace(step, contrast=contrast, distance=distance)
    # Rounded so that the two values differ by exactly the distance, however large they are.
    unit = max(1.0, 4 * math.ulp(exposure.mean))
    start = exposure.mean + unit - unit
    distance = exposure.step(start, (0.0, 1.0), unit)
    treated = start + distance
    control = treated - distance
    contrast = Contrast((treated,), control, per_unit=True, in_deviations=True)
    arm = {exposure.name: exposure.points(treated)}
    return Step(contrast, exposure.points(control), arm, distance)


def _between_numbers(exposure: Number, treated: Any, control: Any) -> Step:
    highs = [exposure.read(each, "treated") for each in _listed(treated)]
    low = exposure.mean if control is None else exposure.read(control, "control")
    if exposure.two_valued and control is None:
        low = exposure.high if exposure.low in highs else exposure.low
    if not highs:
        other = exposure.low if low == exposure.high else exposure.high
        highs = [other if exposure.two_valued else low + 1]
    _refuse_repeats([low, *highs], exposure.name)
    arms = {text_of(high): exposure.points(high) for high in highs}
    return Step(Contrast(tuple(highs), low), exposure.points(low), arms)


def _between_arms(exposure: Category, treated: Any, control: Any) -> Step:
    labels = [text_of(level) for level in exposure.factor.levels]
    codes = [exposure.code(each, "treated") for each in _listed(treated, exposure.factor.levels)]
    reference = 0 if control is None else exposure.code(control, "control")
    if control is None and codes == [0] and len(labels) == 2:
        reference = 1
    codes = codes or [code for code in range(len(labels)) if code != reference]
    _refuse_repeats([labels[code] for code in (reference, *codes)], exposure.name)
    arms = {labels[code]: exposure.points(code) for code in codes}
    return Step(Contrast(tuple(arms), labels[reference]), exposure.points(reference), arms)


def _listed(treated: Any, levels: tuple[Any, ...] = ()) -> list[Any]:
    return [] if treated is None else as_list(treated, levels)


def _refuse_repeats(values: list[Any], name: str) -> None:
    if len(set(values)) < len(values):
        raise BksensError(
            f"{option('treated')} is {quoted(values[1:])} and {option('control')} is "
            f"{values[0]!r}, but each must be another value of {name!r}. Change one of them."
        )


def _checked(step: Step, name: str) -> Step:
    for label, points in step.treated.items():
        if all(np.array_equal(point, step.control[key]) for key, point in points.items()):
            raise BksensError(
                f"The formula's terms are the same where {name!r} is {label} and where it is "
                f"{step.contrast.control}, so there is no effect to estimate. Give values in the "
                "data's own units that the formula tells apart."
            )
    return step
