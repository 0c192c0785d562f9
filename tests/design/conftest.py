import numpy as np
import pandas as pd
import pytest

from bksens import design


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    n = 120
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "a": rng.integers(0, 2, n),
            "m": rng.uniform(1, 5, n),
            "m2": rng.normal(size=n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "k": rng.integers(1, 4, n),
            "age": rng.integers(18, 90, n),
            "g": rng.choice(["low", "mid", "high"], n),
            "h": rng.choice(["p", "q"], n),
            "flag": rng.random(n) < 0.4,
            "arm": rng.choice(["placebo", "doctor", "soccer"], n),
            "w": rng.uniform(0.5, 2, n),
            "school": rng.integers(0, 12, n),
        }
    )


@pytest.fixture
def build():
    """`from_formula` in the caller's namespace, with `a` and `m` in their usual roles."""

    def build(formula, data, exposure="a", mediators="m", eval_env=0, **options):
        env = design.capture_environment(eval_env)
        return design.from_formula(
            formula, data, exposure=exposure, mediators=mediators, env=env, **options
        )

    return build


@pytest.fixture
def labelled():
    def labelled(built):
        names = [*built.names.columns, *built.names.targets]
        return pd.DataFrame(built.matrix, columns=names, index=built.index)

    return labelled
