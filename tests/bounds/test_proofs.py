"""The exact steps against brute force, and proofs that must fail for a false claim."""

import cvxpy
import numpy as np
import pytest

from bksens.bounds import proof, spheres
from bksens.bounds.exact import AnyNumber
from bksens.bounds.proof import Lift
from bksens.bounds.region import Objective
from bksens.linalg import unit, with_one
from tests import oracle


def values(form, points):
    return np.einsum("pi,ij,pj->p", with_one(points), form, with_one(points))


def quadratic(case):
    rng = np.random.default_rng(0)
    form = rng.standard_normal((4, 4))
    form += form.T
    if case != "ordinary":
        # The hard case: no slope along the lowest axis, which may be a repeated one.
        form = np.diag([0.0, -1.0, -1.0 if case == "repeated" else 0.5, 2.0])
        form[0, 3] = form[3, 0] = 0.0 if case == "no slope" else 0.7
    return form


@pytest.mark.parametrize("case", ["ordinary", "hard", "repeated", "no slope"])
def test_the_trust_region_step_beats_brute_force(case):
    form, points = quadratic(case), unit(np.random.default_rng(1).standard_normal((100_000, 3)))
    point = spheres.minimize_quadratic(form[None])
    assert np.linalg.norm(point) == pytest.approx(1)
    assert 0 <= values(form, points).min() - values(form, point)[0] < 1e-3


@pytest.mark.parametrize("solver", ["multipliers", "sdp"])
@pytest.mark.parametrize("case", ["ordinary", "hard"])
def test_only_a_true_bound_on_a_sphere_is_proven(case, solver):
    form = quadratic(case)[None]
    point = spheres.minimize_quadratic(form)
    form[0, 0, 0] -= values(form[0], point)[0]
    assert proof.on_sphere(form, point, solver)[0]
    form[0, 0, 0] -= 1e-5
    assert not proof.on_sphere(form, point, solver)[0]


@pytest.mark.parametrize("name", ["indirect", "indirect[m1]"])
def test_only_a_true_bound_on_two_spheres_is_proven(name):
    ((_, effect),) = oracle.model_of(oracle.random_data(1, 2)).fit("HC1")._select(name)
    region, objective = AnyNumber(np.array([[0.1, 0.2, 0.1]]), 2, np.ones(1)), Objective(1.96)
    optimum, lift = region.minimize(effect, objective), Lift(3, effect.singles_out)
    for excess, holds in ((0, True), (1e-4, False)):
        form = spheres._lifted_form(region, effect, objective, lift, optimum.value + excess)
        x, z = np.hsplit(optimum.point, 2)
        assert proof.on_two_spheres(form, lift, x, z)[0] == holds
        weak = proof.weakest_direction(form, lift, x, z)[0]
        assert proof.holds_on_two_spheres(form[0], lift, weak) == holds


def test_slabs_close_the_gap_that_equal_paths_open():
    paths = np.full(7, 0.4)
    results = oracle.model_of(oracle.exact_data(1, paths, paths, nobs=256)).fit("nonrobust")
    by = {
        s: results.robustness_value(effects="indirect", solver=s) for s in ("multipliers", "auto")
    }
    assert not by["multipliers"]["global_optimum"].item()
    assert by["auto"]["global_optimum"].item()
    assert by["auto"]["rv_ci"].item() == by["multipliers"]["rv_ci"].item()


def test_the_flag_is_false_where_no_proof_is_found(monkeypatch):
    results = oracle.model_of(oracle.random_data(1, 2)).fit("HC1")
    monkeypatch.setattr(proof, "_least", lambda *_, **__: -np.inf)
    assert results.worst_case(0.1, 0.1, 0.1)["global_optimum"].all()
    assert not results.worst_case(0.1, 0.1, 0.1, solver="sdp")["global_optimum"].any()
    assert not results.robustness_value(solver="sdp")["global_optimum"].any()


def test_a_solver_that_calls_a_whole_region_infeasible_proves_nothing(monkeypatch):
    def infeasible(problem, **_):
        problem._status, problem._value = "infeasible", np.inf

    monkeypatch.setattr(cvxpy.Problem, "solve", infeasible)
    monkeypatch.setattr(proof, "_MAX_SLABS", 1)
    false_claim, lift = -np.eye(7), Lift(2, full=False)
    assert not proof.holds_on_sphere(false_claim, 1)
    assert not proof.holds_on_two_spheres(false_claim, lift, np.eye(7)[0])


def test_multipliers_that_are_forms_change_nothing_on_the_spheres():
    rng = np.random.default_rng(0)
    form = rng.standard_normal((1, 16, 16))
    form += form.swapaxes(1, 2)
    lagrangian = proof._tensor_lagrangian(form, *unit(rng.standard_normal((2, 1, 3))))
    x, z = with_one(unit(rng.standard_normal((2, 50, 3))))
    w = (x[:, :, None] * z[:, None]).reshape(50, -1)
    assert np.abs(lagrangian - form).max() > 0.1
    assert np.abs(lagrangian - lagrangian.swapaxes(1, 2)).max() < 1e-12
    assert np.abs(np.einsum("pi,ij,pj->p", w, (lagrangian - form)[0], w)).max() < 1e-12
