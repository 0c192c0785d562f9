"""Robustness values of the effects that have no exact solver, against real confounders."""

import numpy as np
import pytest

from bksens.bounds import joint, proof, search, searched
from tests.paths.models import SPECS, Regressions, random_data, strengths

BOUNDS = ("rho_a", "rho_m", "rho_y")


def fitted(name, data, **options):
    return SPECS[name].model(data).fit(**options or {"cov_type": "HC1"})


def with_strong_links(data):
    """So that it takes a partial R² above a half to undo a slope in the chain."""
    m2 = data.m2 + 2 * data.m1 + 3 * data.a
    return data.assign(m2=m2, m1=data.m1 + 2 * data.a, y=data.y + 4 * m2)


@pytest.mark.parametrize("change", [lambda data: data, with_strong_links])
@pytest.mark.parametrize("held", [{}, {"rho_a": 0}, {"rho_y": 0}, {"rho_a": 0.05}])
@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("chain", "m2"),
        ("chain", "m1 -> m2"),
        ("partly ordered", "m3"),
        ("partly ordered", "m2 -> m3"),
    ],
)
def test_a_paths_estimate_falls_to_zero_at_its_closed_form(name, route, held, change):
    data, path = change(random_data(3)), f"path[{route}]"
    results = fitted(name, data)
    row = results.robustness_value(effects=path, **held).iloc[0]
    assert row["estimate_proven"] and 0 < row["rv_estimate"] < 1
    for count in (None, 1):
        shares = []
        for factor in (1 - 1e-4, 1 + 1e-4):
            rhos = dict.fromkeys(BOUNDS, factor * row["rv_estimate"]) | held
            u = results.worst_confounder(**rhos, effect=path, n_confounders=count, rng=0)
            assert (strengths(SPECS[name], data, u) <= np.array([*rhos.values()]) + 1e-9).all()
            refit = Regressions(SPECS[name], data, u=u).path(*route.split(" -> "))
            shares.append(refit / row["observed"])
        assert shares[0] > 0 > shares[1]


@pytest.mark.filterwarnings("ignore::bksens.BksensWarning")
def test_no_closed_form_is_claimed_for_a_sum_a_mean_or_another_null():
    data, path = random_data(3), "path[m1 -> m2]"
    imputed = fitted("chain", [data, data.assign(m1=data.m1 + data.m3 / 9)])
    both = {"both": {path: 1, "path[m2]": 1}}
    chain = fitted("chain", data)
    for table in (imputed.robustness_value(effects=path), chain.robustness_value(effects=both)):
        assert "estimate_proven" not in table and not table["global_optimum"].item()
    halved = chain.robustness_value(effects=path, q=[0.5, 1])
    assert halved["estimate_proven"].tolist() == [False, True]


@pytest.mark.parametrize("name", ["chain with product", "moderated interaction"])
def test_confounders_that_spare_the_mediators_have_a_proven_bound(name):
    data = random_data(0)
    results = fitted(name, data).complete()
    row = results.worst_case(0.2, 0, 0.3, effects="direct").iloc[0]
    u = results.worst_confounder(0.2, 0, 0.3, effect="direct", rng=0)
    assert row["global_optimum"]
    assert Regressions(SPECS[name], data, u=u).effects()["direct"] == pytest.approx(
        row["worst_estimate"]
    )
    nearly = results.worst_case(0.2, 1e-14, 0.3, effects="direct").iloc[0]
    limits = ["lower", "upper", "ci_lower", "ci_upper"]
    assert nearly[limits].tolist() == pytest.approx(row[limits].tolist(), abs=1e-6)


def test_one_mediators_limits_need_no_relaxation_even_past_zero(monkeypatch):
    monkeypatch.setattr(proof, "_least", lambda *_, **__: pytest.fail("It ran a relaxation."))
    results, rhos = fitted("model 59", random_data(1)), np.linspace(0.02, 0.6, 12)
    table = results.worst_case(rhos, rhos, rhos, effects="indirect")
    assert table["global_optimum"].all() and (table["lower"] * table["upper"] < 0).any()
    assert results.robustness_value(effects="indirect")["global_optimum"].item()


@pytest.mark.parametrize("held", [{}, {"rho_y": 0.2}])
@pytest.mark.parametrize(
    ("name", "effect", "precision"),
    [
        ("chain", "path[m1]", 1e-7),
        ("chain", "path[m1 -> m2]", 1e-3),
        ("chain with product", "direct", 1e-3),
    ],
)
def test_a_percentile_limit_reaches_zero_at_its_value(name, effect, precision, held, monkeypatch):
    results = fitted(
        name, with_strong_links(random_data(3, 400)), rng=0, interval="percentile"
    ).complete()
    row = results.robustness_value(effects=effect, **held).iloc[0]
    assert 0 < row["rv_ci"] < row["rv_estimate"]
    # The limits come from the heaviest search there is.
    monkeypatch.setattr(searched.Searched, "plan", lambda *_: search.EVERY_START)
    around = row["rv_ci"] * np.array([1 - precision, 1 + precision])
    table = results.worst_case(**dict.fromkeys(BOUNDS, around) | held, effects=effect)
    assert (table["ci_lower"] * table["ci_upper"] > 0).tolist() == [True, False]


def test_a_joint_test_of_one_path_gives_that_paths_own_values():
    results, path = fitted("chain", with_strong_links(random_data(3)), rng=0), "path[m1 -> m2]"
    together, alone = (
        analysis(effects=path, n_confounders=1)[["rv_estimate", "rv_ci"]].iloc[0].tolist()
        for analysis in (results.joint_robustness_value, results.robustness_value)
    )
    assert together == pytest.approx(alone, abs=1e-5)


def test_the_joint_statistic_does_not_depend_on_the_approximation(monkeypatch):
    results = fitted("chain", with_strong_links(random_data(3)), rng=0, n_boot=200)
    options = {"effects": ["direct", "path[m1 -> m2]"], "n_confounders": 1}
    quick = results.joint_worst_case(0.1, 0.1, 0.1, **options)["statistic"].item()
    monkeypatch.setattr(joint, "_approximate", lambda _, effects: effects)
    plain = results.joint_worst_case(0.1, 0.1, 0.1, **options)["statistic"].item()
    assert quick == pytest.approx(plain, rel=1e-8)


def test_a_joint_root_is_found_even_where_no_point_can_be_followed(monkeypatch):
    def values():
        table = fitted("interaction", random_data(0, 400)).joint_robustness_value()
        return table[["rv_estimate", "rv_ci"]].iloc[0].tolist()

    expected = values()
    monkeypatch.setattr(search, "polish", lambda _, start: (np.array([np.inf]), start))
    assert 0 < expected[1] < expected[0] < 1
    assert values() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "seed", "effect", "held"),
    [
        ("partly ordered", 3, "path[m1 -> m3]", {"rho_a": 0}),
        ("partly ordered", 6, "path[m3]", {}),
        ("model 59", 30, "indirect", {}),
    ],
)
def test_a_percentile_root_keeps_to_the_worst_of_several_optima(name, seed, effect, held):
    results = fitted(name, random_data(seed, 600), rng=0, interval="percentile").complete()
    results = results.moderation("w") if name == "model 59" else results
    value = results.robustness_value(effects=effect, **held)["rv_ci"].item()
    around = value * np.array([0.999, 1.003])
    table = results.worst_case(**dict.fromkeys(BOUNDS, around) | held, effects=effect)
    assert (table["ci_lower"] * table["ci_upper"] > 0).tolist() == [True, False]
