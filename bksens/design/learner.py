"""The user's scikit-learn regressor: its checks, its seed, and one fit of a clone.

scikit-learn is optional and slow to import, so it is imported only where a learner is used.
"""

from __future__ import annotations

import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bksens.errors import BksensError, named, option
from bksens.linalg import Array

_EXAMPLE = option("learner", python="learner=HistGradientBoostingRegressor()")


@dataclass(frozen=True)
class Learner:
    """An unfitted copy of the user's regressor.

    Attributes
    ----------
    estimator
        None once the rows are removed, since it may not pickle.
    weights_argument
        The argument of its ``fit`` that takes the rows' weights, if it has one.
    """

    estimator: Any
    name: str
    weights_argument: str | None

    @classmethod
    def of(cls, given: Any, is_weighted: bool) -> Learner:
        _check_regressor(given)
        learner = cls(_cloned(given), _name(given), _weights_argument(given))
        if is_weighted and learner.weights_argument is None:
            raise BksensError(
                f"The model has {named('weights')}, and the {named('learner')} {learner.name} "
                f"takes none: its fit has no sample_weight. Use a learner that has, such as "
                f"HistGradientBoostingRegressor, or leave {named('weights')} out."
            )
        return learner

    def seeded(self, seed: int) -> Learner:
        """With this seed wherever it, or an estimator inside it, has none."""
        estimator = _cloned(self.estimator)
        parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
        for name, value in parameters.items():
            if name.rpartition("__")[2] == "random_state" and value is None:
                estimator.set_params(**{name: seed})
        return replace(self, estimator=estimator)

    def predict(
        self, features: Array, target: Array, weights: Array | None, new: Array, label: str
    ) -> Array:
        """Fit a clone to the ``target`` of this ``label``, and predict it at the ``new`` rows."""
        subject, estimator = f"The {named('learner')} {self.name}", _cloned(self.estimator)
        given = {} if weights is None else {str(self.weights_argument): weights}
        try:
            estimator.fit(features, target, **given)
            predicted = np.asarray(estimator.predict(new), float)
        except MemoryError:
            raise
        except Exception as error:
            raise BksensError(
                f"{subject} failed on {label!r}, with {type(error).__name__}: "
                f"{str(error).strip().rstrip('.')}. It is given an array of {features.shape[0]:,} "
                f"rows and {features.shape[1]:,} column(s) without names, and a target of any "
                f"sign. Change its settings to suit those."
            ) from error
        if predicted.shape not in ((len(new),), (len(new), 1)):
            raise BksensError(
                f"{subject} predicted an array of shape {predicted.shape} for {len(new):,} rows of "
                f"{label!r}. Its predict must give one number for each row."
            )
        if count := int((~np.isfinite(predicted)).sum()):
            raise BksensError(
                f"{subject} predicted NaN or infinity for {count:,} of a fold's {len(new):,} rows "
                f"of {label!r}. Change its settings, or scale the covariates in a Pipeline."
            )
        return predicted.ravel()


def _cloned(estimator: Any) -> Any:
    from sklearn.base import clone

    try:
        return clone(estimator, safe=False)
    except Exception as error:
        raise BksensError(
            f"The {named('learner')} {type(estimator).__name__} cannot be cloned ({error}). Its "
            f"__init__ must store each argument as it is, under the same name."
        ) from error


def _check_regressor(given: Any) -> None:
    try:
        from sklearn.utils import get_tags
    except ImportError as error:
        raise BksensError(
            f"{named('learner')} needs scikit-learn 1.6 or later, from the 'ml' extra. Run "
            f'pip install ".[ml]" in the bksens checkout, or pip install -U scikit-learn.'
        ) from error
    if inspect.isclass(given):
        raise BksensError(
            f"{named('learner')} is the class {given.__name__}. Give an instance of it: "
            f"{given.__name__}()."
        )
    for method in ("fit", "predict"):
        # A stack of estimators hides its predict until it is fitted, so ask the class too.
        if not (hasattr(given, method) or hasattr(type(given), method)):
            raise BksensError(
                f"{named('learner')} is a {type(given).__name__}, which has no {method} method. "
                f"Give one regressor with scikit-learn's interface, such as {_EXAMPLE}."
            )
    try:
        kind = get_tags(given).estimator_type
    except AttributeError:  # It does not derive from scikit-learn's classes.
        kind = "classifier" if hasattr(given, "predict_proba") else None
    if kind not in (None, "regressor"):
        raise BksensError(
            f"The {named('learner')} {_name(given)} is a {kind.replace('_', ' ')}, but it must "
            f"predict each variable's mean, even a binary one's. Give a regressor, such as "
            f"{_EXAMPLE}."
        )


def _inner(estimator: Any) -> tuple[str, Any]:
    """The estimator that a pipeline, a search or a wrapper fits, and its arguments' prefix."""
    if steps := getattr(estimator, "steps", None):
        return f"{steps[-1][0]}__", steps[-1][1]
    given = estimator.get_params(deep=False) if hasattr(estimator, "get_params") else {}
    return "", given.get("estimator", given.get("regressor"))


def _name(estimator: Any) -> str:
    _, inner = _inner(estimator)
    return type(estimator).__name__ + ("" if inner is None else f"({_name(inner)})")


def _weights_argument(estimator: Any) -> str | None:
    # An ensemble hands the weights to all its estimators, and fails if one takes none.
    if "sample_weight" in inspect.signature(estimator.fit).parameters or hasattr(
        estimator, "estimators"
    ):
        return "sample_weight"
    prefix, inner = _inner(estimator)
    argument = None if inner is None else _weights_argument(inner)
    return argument and prefix + argument
