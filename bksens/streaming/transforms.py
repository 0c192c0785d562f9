"""Fit center(), bs() and patsy's other stateful transforms from sums over the partitions."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from patsy import EvalFactor
from patsy.mgcv_cubic_splines import CC, CR, TE
from patsy.splines import BS
from patsy.state import Center, Standardize

from bksens.design.evaluation import Evaluator, placeholder_values
from bksens.design.inputs import Distribution
from bksens.errors import BksensError
from bksens.linalg import Array
from bksens.streaming.passes import Rows

_KNOWN = {Center, Standardize, BS, CR, CC, TE}


@dataclass(frozen=True)
class SumsOfSquares:
    """The count of some rows, their columns' means, and the sums of squares about those."""

    count: int
    means: Array
    squares: Array

    @classmethod
    def of(cls, values: Any) -> SumsOfSquares:
        columns = np.ascontiguousarray(np.asarray(values, float).reshape(len(values), -1).T)
        means = columns.mean(axis=1)
        return cls(len(values), means, ((columns - means[:, None]) ** 2).sum(axis=1))

    def merged(self, other: SumsOfSquares) -> SumsOfSquares:
        count, gap = self.count + other.count, other.means - self.means
        squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return SumsOfSquares(count, self.means + gap * (other.count / count), squares)


@dataclass(frozen=True)
class TransformStats:
    """For each transform, by expression and name: a summary of its data, and its arguments."""

    by_transform: dict[tuple[str, str], tuple[Any, dict[str, Any]]]

    @classmethod
    def of(cls, depth: int, rows: Rows) -> TransformStats:
        """Those of the transforms that have ``depth`` others inside them."""
        by_transform: dict[tuple[str, str], Any] = {}
        for key, factor, state in _stateful(rows.evaluator, depth):
            recorders = {n: _Recorder(state["transforms"][n]) for n in state["pass_bins"][depth]}
            state["transforms"] |= recorders
            data = placeholder_values(
                rows.evaluator.expressions[key], rows.variables, rows.sample.index
            )
            try:
                with np.errstate(all="ignore"):
                    factor.memorize_chunk(state, depth, data)
                by_transform |= {(key, name): each.recorded for name, each in recorders.items()}
            except Exception:
                # Evaluating these rows alone says what is wrong in the usual words.
                replace(rows.evaluator, transform_state={}).evaluate(
                    key, rows.variables, rows.sample.index
                )
                raise
        return cls(by_transform)

    def merged(self, other: TransformStats) -> TransformStats:
        pairs = self.by_transform.items()
        return TransformStats(
            {at: (data.merged(other.by_transform[at][0]), rest) for at, (data, rest) in pairs}
        )

    def fitted(self, evaluator: Evaluator, depth: int) -> Evaluator:
        transform_state = {key: dict(each) for key, each in evaluator.transform_state.items()}
        for key, _, state in _stateful(evaluator, depth):
            for name in state["pass_bins"][depth]:
                transform = state["transforms"][name]
                try:
                    _fit_transform(transform, *self.by_transform[key, name])
                except ValueError as error:
                    raise BksensError(
                        f"The term {evaluator.expressions[key].name!r} cannot be evaluated: "
                        f"ValueError: {error}. Mend it, or compute it as a column of the data."
                    ) from error
                transform_state.setdefault(key, {})[name] = vars(transform)
        return replace(evaluator, transform_state=transform_state)


def passes_needed(evaluator: Evaluator) -> int:
    """How deeply the transforms are nested. Refuses those that cannot learn from sums."""
    depth = 0
    for key, _, state in _stateful(evaluator, 0):
        depth = max(depth, len(state["pass_bins"]))
        if not set(map(type, state["transforms"].values())) <= _KNOWN:
            raise BksensError(
                f"The term {evaluator.expressions[key].name!r} has a transform that learns from "
                "all the rows at once. On data in partitions only center(), standardize(), bs(), "
                "cr(), cc() and te() can. Use those, or compute it as columns of the data."
            )
    return depth


def _stateful(evaluator: Evaluator, depth: int) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """patsy's factor and state for each expression with transforms nested more deeply than this."""
    env = evaluator.namespace.environment()
    for key, expression in evaluator.expressions.items():
        factor, state = EvalFactor(expression.code), dict[str, Any]()
        if expression.use != "whole" and factor.memorize_passes_needed(state, env) > depth:
            for name, attributes in evaluator.transform_state.get(key, {}).items():
                vars(state["transforms"][name]).update(attributes)
            yield key, factor, state


class _Recorder:
    """Stands in for a transform in patsy's state, and summarises the values passed to it."""

    recorded: tuple[SumsOfSquares | Distribution, dict[str, Any]]

    def __init__(self, transform: Any) -> None:
        self.transform = transform

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        if isinstance(self.transform, TE):
            values, arguments = np.asarray(TE().transform(*args), float), kwargs
        else:
            given = inspect.signature(self.transform.memorize_chunk).bind(*args, **kwargs)
            given.apply_defaults()
            values, arguments = np.asarray(given.arguments.pop("x"), float), dict(given.arguments)
        if not np.isfinite(values).all():
            raise ValueError("a transform is given NaN or infinite values")
        if isinstance(self.transform, Center | Standardize | TE):
            self.recorded = (SumsOfSquares.of(values), arguments)
        else:
            self.recorded = (Distribution.of(values.reshape(len(values))).binned(), arguments)


def _fit_transform(transform: Any, data: Any, arguments: dict[str, Any]) -> None:
    """Fit the transform on a few synthetic values with the column's mean, range and quantiles."""
    if isinstance(transform, Standardize):
        transform.current_n, transform.current_mean = data.count, data.means
        transform.current_M2 = data.squares
        return
    if isinstance(transform, Center | TE):
        values = data.means[None]
    elif isinstance(transform, BS):
        # Its knots are equally spaced quantiles, which are also those of the knots themselves.
        spans = (arguments["df"] or 0) - arguments["degree"] + (not arguments["include_intercept"])
        shares = np.linspace(0, 1, max(int(spans), 1) + 1)
        values = data.at_ranks(1 + shares * (data.totals.sum() - 1))
    else:
        values = data.values  # The knots are quantiles of the distinct values.
        if isinstance(arguments["constraints"], str) and arguments["constraints"] == "center":
            arguments = arguments | {"constraints": _mean_basis(type(transform)(), data, arguments)}
    transform.memorize_chunk(values, **arguments)
    transform.memorize_finish()


def _mean_basis(spline: Any, data: Distribution, arguments: dict[str, Any]) -> Array:
    """The means of a cubic spline's columns before they are centred, which takes one away."""
    df = arguments["df"] and arguments["df"] + 1
    _fit_transform(spline, data, arguments | {"df": df, "constraints": None})
    return np.asarray(np.average(spline.transform(data.values), axis=0, weights=data.totals))
