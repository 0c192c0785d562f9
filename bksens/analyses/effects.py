"""From the names of effects to weights on the paths."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bksens.analyses.settings import NUMBER, numbers
from bksens.core.linalg import Array
from bksens.core.paths import Weights
from bksens.design.values import Names
from bksens.errors import BksensError, suggestion

PARTS = ("direct", "indirect")
MAIN_EFFECTS = (*PARTS, "total")
PARALLEL_MEDIATORS = (
    "An effect through one mediator also assumes that the mediators do not cause one another."
)
_OF_ONE = ("indirect", "a", "b")


def labelled(name: str, effects: Any) -> dict[str, dict[str, float]]:
    """Each label with the weights of its parts, from names and ``{label: {name: weight}}``."""
    items = [effects] if isinstance(effects, str | Mapping) else effects
    if not isinstance(items, Iterable):
        raise BksensError(f"{name}={effects!r} is not a name, a list or a dict. Give one of those.")
    result: dict[str, dict[str, float]] = {}
    for item in items:
        for label, parts in item.items() if isinstance(item, Mapping) else [(item, item)]:
            if str(label) in result:
                raise BksensError(f"{name} has {label!r} twice. Give it once.")
            result[str(label)] = _combination(name, label, parts)
    if not result:
        raise BksensError(f"{name} is empty. Name at least one.")
    return result


def _combination(name: str, label: Any, parts: Any) -> dict[str, float]:
    if isinstance(parts, str):
        return {parts: 1.0}
    if not isinstance(parts, Mapping) or any(np.ndim(weight) for weight in parts.values()):
        raise BksensError(
            f"{name}: {label!r} is neither a name nor a labelled combination. Write a combination "
            f"as {{'label': {{'first name': 1, 'second name': -1}}}}."
        )
    return {
        str(part): float(numbers(f"{name}: the weight of {part!r}", weight, NUMBER))
        for part, weight in parts.items()
    }


def parse(effects: Any, names: Names) -> dict[str, Weights]:
    result = {}
    for label, parts in labelled("effects", effects).items():
        flat = np.zeros(1 + 3 * len(names.mediators))
        for part, weight in parts.items():
            flat += weight * _flat_weights(part, names)
        if not flat.any():
            raise BksensError(f"effects: {label!r} is 0 whatever the data. Check its weights.")
        result[label] = Weights(float(flat[0]), *flat[1:].reshape(3, -1))
    return result


def singles_out_a_mediator(weights: Weights) -> bool:
    return bool(np.ptp(weights.through) > 0)


def _flat_weights(effect: str, names: Names) -> Array:
    """The weight on the direct effect, then on each mediator's product, a path and b path."""
    p = len(names.mediators)
    flat = np.zeros(1 + 3 * p)
    if effect in MAIN_EFFECTS:
        flat[0], flat[1 : p + 1] = effect != "indirect", effect != "direct"
        return flat
    if match := re.fullmatch(r"(indirect|a|b)\[(.*)\]", effect, re.DOTALL):
        mediator = match[2] if match[2] in names.mediators else names.aliases.get(match[2])
        if mediator in names.mediators:
            flat[1 + p * _OF_ONE.index(match[1]) + names.mediators.index(mediator)] = 1.0
            return flat
    known = [*MAIN_EFFECTS, *(f"{kind}[{m}]" for kind in _OF_ONE for m in names.mediators)]
    raise BksensError(f"effects: there is no effect {effect!r}. {suggestion(effect, known)}")
