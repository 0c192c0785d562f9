"""Written gradients against differences, and an effect's quick forms against its plain ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bksens.bounds.descent import Balls, Problems, newton
from bksens.bounds.region import ESTIMATE, T_STATISTIC, Objective
from bksens.bounds.searched import bounded_regions
from bksens.effects.moments import Replication
from bksens.linalg import gram_factors, packed_factors
from tests.paths.models import SPECS, random_data

DATA = random_data(0)
FITS = {
    "bootstrap": (DATA, {"n_boot": 200, "rng": 0}),
    "HC1": (DATA, {"cov_type": "HC1"}),
    "imputations": (
        [DATA.assign(m1=DATA.m1 + k * DATA.m3 / 9) for k in range(3)],
        {"cov_type": "HC1"},
    ),
}


def effect_of(name, label, fit="bootstrap"):
    data, options = FITS[fit]
    ((_, effect),) = SPECS[name].model(data).fit(**options)._select(label)
    return effect


@pytest.mark.filterwarnings("ignore::bksens.BksensWarning")
@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("partly ordered", "path[m3]"),
        ("chain with product", "indirect"),
        ("moderated interaction", "direct"),
    ],
)
def test_a_gradient_is_that_of_its_function(name, label, single, fit):
    effect = effect_of(name, label, fit).times(-1).above(0.1)
    region = bounded_regions([effect], single)(np.array([[0.1, 0.4, 0.2], [0.6, 0.7, 0.5]]))
    angles = np.random.default_rng(0).normal(0, 0.4, (2, 3, sum(region.sizes)))
    for objective in (ESTIMATE, Objective(1.96), T_STATISTIC):
        for each in (effect, effect.approximate()):
            written = region.problems(each, objective)
            values, slopes = written.slopes(angles, np.arange(2))
            assert_allclose(values, written.at(angles, np.arange(2)), rtol=1e-9)
            for axis, step in enumerate(1e-4 * np.eye(angles.shape[-1])):
                up, down = (written.at(angles + each, np.arange(2)) for each in (step, -step))
                assert_allclose(
                    slopes[..., axis], (up - down) / 2e-4, atol=1e-5 * np.abs(slopes).max()
                )


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 5), min_size=1, max_size=3), st.booleans())
def test_weights_on_replicates_equal_weights_on_their_summary(counts, about_sample):
    rng = np.random.default_rng(0)
    replication = Replication(tuple(counts), tuple(rng.random(len(counts))), about_sample)
    values = rng.standard_normal(replication.size)
    summarised = replication.summarise(values)
    weights = rng.standard_normal((4, len(summarised)))
    assert_allclose(replication.weights(weights) @ values, weights @ summarised, atol=1e-12)


def test_the_table_of_one_mediators_effect_gives_the_spread_of_its_draws():
    effect = effect_of("model 59", "indirect")
    phi = np.random.default_rng(0).normal(0, 0.3, (6, 5))
    draws = effect.replicates(phi)
    assert effect.singles_out and effect.cost < 20
    assert_allclose(effect.at(phi), [draws[:, 0], draws[:, 1:].std(axis=1, ddof=1)], rtol=1e-11)


def test_newtons_method_settles_a_smooth_minimum_and_hands_on_a_kink():
    target = np.array([0.3, -0.2, 0.5])

    def function(points, rows):
        away = points - target
        kinked = np.abs(away @ [1, 2, -1]) + 0.01 * (away**2).sum(axis=-1)
        return np.where(rows[:, None] == 0, (away**2).sum(axis=-1), kinked)

    problems, angles = Problems(function, [3], tolerance=1e-14), np.full((2, 3), 0.5)
    assert newton(problems, problems, angles, 1, 8).tolist() == [1]
    assert_allclose(Balls([3]).fold(angles)[0], target, atol=1e-8)


def test_factors_found_together_are_choleskys():
    rows = np.random.default_rng(0).standard_normal((7, 20, 6))
    rows[3, :, 2] = 0  # A dummy can vanish from a draw.
    grams, (first, second) = rows.swapaxes(1, 2) @ rows / 20, np.tril_indices(6)
    packed = grams[:, first, second]
    assert_allclose(packed_factors(packed, 6), gram_factors(grams), atol=1e-14)
    packed[3, 5] = -1e-11
    assert packed_factors(packed, 6) is None
