"""The root finder against scipy's."""

import numpy as np
import pytest
from scipy.optimize import brentq

from bksens.bounds.roots import first_crossings, root


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1e-9 - x**3,
        lambda x: np.cos(x) - x,
        lambda x: 0.3 - x if x < 0.2 else 0.5 - 2 * x,
        lambda x: 1.0 if x < 0.7 else -1.0,
    ],
)
def test_a_root_is_found_to_its_relative_tolerance(function):
    found = root(function, (0.0, function(0.0)), (1.0, function(1.0)), 1e-13)
    assert found == pytest.approx(brentq(function, 0, 1, xtol=1e-300, rtol=1e-15), rel=3e-13)


def test_crossings_at_zero_between_probes_at_a_probe_and_never():
    targets = np.array([0.0, 1e-8, 0.3, 0.5, 2.0])

    def gap(arguments, rows):
        return np.where(arguments > 0.9, -np.inf, 0.0) + targets[rows] - arguments

    found = first_crossings(lambda x, rows: targets[rows] - x, np.tile([0, 0.5, 1], (5, 1)))
    np.testing.assert_allclose(found, [0, 1e-8, 0.3, 0.5, np.inf], rtol=1e-9)
    found = first_crossings(gap, np.tile([0.0, 1.0], (4, 1)))
    np.testing.assert_allclose(found, targets[:4], rtol=1e-9)
