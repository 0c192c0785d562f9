"""Confounding in path models, against least squares with constructed confounders."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from bksens import BaronKenny, BksensError, InferenceWarning, datasets
from tests.paths.models import SPECS, Regressions, blocks, random_data, strengths

DATA = random_data(0)
RHOS = (0.08, 0.12, 0.1)
# The model, the effect, whether it is an index of moderation, and whether it has an exact solver.
CASES = [
    ("interaction", "direct", False, True),
    ("interaction", "reference_interaction", False, True),
    ("two interactions", "pure_indirect", False, True),
    ("model 7", "indirect", True, True),
    ("no main effect", "indirect", True, True),
    ("model 8", "total", False, True),
    ("model 14", "indirect", True, True),
    ("model 15", "indirect", True, False),
    ("model 59", "indirect", False, True),
    ("moderated interaction", "direct", False, False),
    ("quadratic", "indirect", False, True),
    ("covariate left out", "indirect", False, True),
    ("arms", "indirect", False, True),
    ("arms interact", "direct", False, False),
    ("chain", "indirect", False, True),
    ("chain", "path[m1]", False, True),
    ("chain", "path[m1 -> m2]", False, False),
    ("chain with product", "indirect", False, False),
    ("partly ordered", "path[m3]", False, False),
]


def view_of(name, is_index=False, data=DATA, **options):
    view = SPECS[name].model(data, **options).fit("HC1").complete()
    view = view.at(treated="q") if SPECS[name].name == "arm" else view
    return view.moderation("w", (0, 2)) if is_index else view


def refitted(name, effect, is_index, u):
    fits = Regressions(SPECS[name], DATA, u=u)
    if effect.startswith("path"):
        return fits.path(*effect[5:-1].split(" -> "))
    if is_index:
        return (fits.effects({"w": 2}) - fits.effects({"w": 0}))[effect]
    return fits.effects(None, *(("q", "c") if SPECS[name].name == "arm" else ()))[effect]


@pytest.mark.parametrize(("name", "effect", "is_index", "is_exact"), CASES)
def test_the_worst_confounder_gives_the_worst_estimate(name, effect, is_index, is_exact):
    view = view_of(name, is_index)
    row = view.worst_case(*RHOS, effects=effect).iloc[0]
    u = view.worst_confounder(*RHOS, effect=effect, rng=0)
    assert refitted(name, effect, is_index, u) == pytest.approx(row["worst_estimate"], rel=1e-6)
    assert (strengths(SPECS[name], DATA, u) <= np.array(RHOS) + 1e-9).all()
    assert row["ci_lower"] < row["lower"] < row["observed"] < row["upper"] < row["ci_upper"]
    assert row["global_optimum"] == is_exact


@pytest.mark.parametrize("name", ["model 59", "arms interact"])
def test_two_contrasts_are_exact_again_where_the_exposure_is_randomized(name):
    is_index, effect = (True, "indirect") if name == "model 59" else (False, "direct")
    view = view_of(name, is_index, randomized=True)
    exact, searched = view.worst_case([0, 1e-14], 0.1, 0.1, effects=effect).to_dict("records")
    assert (exact["global_optimum"], searched["global_optimum"]) == (True, False)
    for column in ("lower", "upper", "ci_lower", "ci_upper"):
        assert exact[column] == pytest.approx(searched[column], rel=1e-5)
    assert view.robustness_value(effects=effect)["global_optimum"].item()


def partial_correlation(first, second, basis):
    first, second = (each - basis @ (basis.T @ each) for each in map(np.asarray, (first, second)))
    return first @ second / np.linalg.norm(first) / np.linalg.norm(second)


@pytest.mark.parametrize("name", ["moderated interaction", "arms interact", "chain with product"])
def test_a_stated_confounder_has_no_coefficient_on_any_product(name):
    spec, rng = SPECS[name], np.random.default_rng(2)
    known = np.hstack(bases := blocks(spec, DATA))
    before = [known[:, :end] for end in np.cumsum([basis.shape[1] for basis in bases])]
    own = [DATA.arm == "p", DATA.arm == "q"] if spec.name == "arm" else [DATA.a]
    columns = [own, [DATA[m] for m in spec.mediators], [DATA.y]]
    u = rng.standard_normal(len(DATA))
    u -= known @ (known.T @ u)
    for basis, group in zip(before, columns, strict=False):
        mixed = rng.uniform(-0.4, 0.4, len(group)) @ np.array(group, float)
        u += mixed - basis @ (basis.T @ mixed)
    r_a, corr_m, (r_y,) = (
        [partial_correlation(u, each.astype(float), basis) for each in group]
        for basis, group in zip(before, columns, strict=False)
    )
    r_a = dict(zip("pq", r_a, strict=True)) if spec.name == "arm" else r_a[0]
    corr_m = dict(zip(spec.mediators, corr_m, strict=True))
    table = view_of(name).sensitivity(r_a=r_a, corr_m=corr_m, r_y=r_y)
    for effect, row in table.iterrows():
        assert row["adjusted"] == pytest.approx(
            refitted(name, effect, False, pd.DataFrame({"u": u}))
        )
    np.testing.assert_allclose(row[["rho_a", "rho_m", "rho_y"]], strengths(spec, DATA, u))


@pytest.mark.parametrize("name", ["interaction", "arms interact"])
def test_the_marginal_bound_is_the_worst_stated_confounder(name):
    view, sides = view_of(name), (-0.2, 0.2)
    r_a = [[p, q] for p in sides for q in sides] if name == "arms interact" else sides
    corners = view.sensitivity(r_a=r_a, corr_m=sides, r_y=sides, grid=True)["adjusted"]
    for effect, row in view.worst_case_marginal(0.2, 0.2, 0.2).iterrows():
        sign = np.sign(row["observed"])
        assert sign * row["worst_estimate"] == pytest.approx((sign * corners[effect]).min())


def test_the_error_correlation_is_a_stated_confounder_with_an_interaction_too():
    view = view_of("interaction", randomized=True)
    slope = 0.5 * 0.6 / np.sqrt(1 - 0.5**2)
    found = view.error_correlation(slope / np.hypot(1, slope))["adjusted"]
    np.testing.assert_allclose(found, view.sensitivity(corr_m=0.5, r_y=0.6)["adjusted"])
    assert view.error_correlation(effects="indirect")["adjusted"].abs().min() < 1e-12


@pytest.mark.parametrize("name", ["model 59", "arms", "covariate left out"])
def test_a_benchmark_is_the_worst_that_a_real_confounder_can_do(name):
    """Climb over real columns that are at most as strong as x, measured without x."""
    spec, view = SPECS[name], view_of(name)
    without = type(spec)(**vars(spec) | {"covariates": spec.covariates.replace("x", "1")})
    row = view.benchmark("x", effects="indirect").iloc[0]
    limits = strengths(without, DATA, DATA.x)
    np.testing.assert_allclose(row[["r2_a", "r2_m", "r2_y"]].astype(float), limits)

    covariates, *rest = blocks(spec, DATA)
    known, others = np.hstack([covariates, *rest]), blocks(without, DATA)
    noise = np.random.default_rng(7).standard_normal(len(DATA))
    noise -= known @ (known.T @ noise)
    axes, noise = np.hstack(rest), noise / np.linalg.norm(noise)

    def room(weights):
        explained = np.array([np.sum((each.T @ (axes @ weights + noise)) ** 2) for each in others])
        left = 1 + weights @ weights - np.cumsum(explained) + explained
        return 1 - (explained / left)[1:] / limits

    fits, at = Regressions(spec, DATA, completed=True).fits, DATA.w.mean()

    def slope(target, u, term):
        model = fits[target].model
        found = np.linalg.lstsq(np.column_stack([model.exog, u]), model.endog, rcond=None)[0]
        slopes = dict(zip(model.exog_names, found, strict=False))
        return slopes[term] + at * slopes.get(f"{term}:w", 0.0)

    def estimate(weights):
        u, a = axes @ weights + noise, "a" if spec.name == "a" else f"{spec.exposure}[T.q]"
        return np.sign(row["observed"]) * sum(
            slope(m, u, a) * slope("y", u, m) for m in spec.mediators
        )

    starts = 0.05 * np.random.default_rng(1).standard_normal((8, axes.shape[1]))
    constraint = {"type": "ineq", "fun": room}
    runs = [
        minimize(estimate, at, method="SLSQP", constraints=constraint, tol=1e-12) for at in starts
    ]
    best = min(run.fun for run in runs if room(run.x).min() > -1e-7)
    assert np.sign(row["observed"]) * best == pytest.approx(row["worst_estimate"], rel=1e-5)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(-50, 50), st.sampled_from(["model 8", "model 14", "moderated interaction"]))
def test_a_moderators_origin_changes_no_estimate_and_no_bound_on_one(shift, name):
    views = [view_of(name, data=DATA.assign(w=DATA.w + by)).at({"w": 2 + by}) for by in (0, shift)]
    first, second = (
        pd.concat([each.worst_case(*RHOS, effects="indirect") for each in (v, v.moderation("w"))])
        for v in views
    )
    columns = ["observed", "lower", "upper"]
    np.testing.assert_allclose(first[columns], second[columns], rtol=1e-6, atol=1e-9)


def test_a_term_left_out_cannot_make_a_result_look_robust():
    rng = np.random.default_rng(0)
    a, w, noise, error = rng.standard_normal((4, 500))
    m1 = a * w + noise
    data = pd.DataFrame({"a": a, "w": w, "m1": m1, "x": rng.standard_normal(500)})
    data["y"] = m1 + 0.02 * m1 * w + error
    index = SPECS["model 15"].model(data, randomized=True).fit("HC1", n_boot=100).moderation("w")
    completed = index.complete().robustness_value(effects="indirect").iloc[0]
    assert completed["rv_ci"] > 0.3
    assert index.pvalues["indirect"] > 0.05
    with pytest.warns(InferenceWarning, match="more than a standard error apart"):
        written = index.robustness_value(effects="indirect").iloc[0]
    same_sign = index.params["indirect"] * completed["observed"] > 0
    assert (written["rv_ci"], written["rv_estimate"]) == (0, same_sign * completed["rv_estimate"])
    with pytest.warns(InferenceWarning):
        assert index.benchmark_breakdown("x", effects="indirect")["k_ci"].item() == 0
    with pytest.warns(InferenceWarning):
        assert index.joint_robustness_value(effects="indirect")["rv_ci"].item() == 0


def test_models_too_large_to_search_or_to_list_are_refused(monkeypatch):
    monkeypatch.setattr("bksens.effects.table.MAX_CELLS", 100)
    assert len(view_of("chain").worst_case(*RHOS)) == 2
    with pytest.raises(BksensError, match="too large to search"):
        view_of("chain").worst_case(*RHOS, effects="path[m2]")
    data = datasets.simulate(n_mediators=11, rng=0)
    with pytest.raises(BksensError, match="more than 1,023 paths"):
        BaronKenny(data.y, data.a, data.filter(like="m"), serial=True).fit("HC1").summary_frame()
