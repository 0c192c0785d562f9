"""A seeded sample of `crossing`: whatever is combined gives a result or a `BksensError`."""

import pytest

from tests import crossing

QUICK = ["conf_int", "bca", "cov_params", "paths", "proportion_mediated", "mediator_results"]
QUICK += ["sensitivity", "error_correlation", "reference_r2"]
SAMPLE = list(crossing.combinations(45, seed=0))
pytestmark = pytest.mark.filterwarnings("ignore:covariance of constraints")


def test_the_sample_has_every_choice():
    kinds = crossing.MODELS, crossing.CORRECTIONS, crossing.ERRORS
    for place, choices in enumerate((*kinds, crossing.VIEWS | crossing.MODERATED_VIEWS)):
        assert {each[place] for each in SAMPLE} == set(choices)


@pytest.mark.parametrize("combination", SAMPLE, ids=lambda each: ", ".join(each[:4]))
def test_the_quick_outputs_of_each_combination(combination):
    model, correction, errors, view, _ = combination
    # The kinds that leave out units are refused outright: on partitions, or crossed levels.
    may_refuse = errors in ("HC3", "jackknife") and correction in ("partitions", "two-way absorb")
    # A linear model has no ratios, and a survival model neither those nor differences.
    may_refuse |= view == "ratios" and correction not in ("logit", "probit", "log")
    may_refuse |= view == "differences" and correction in ("cox", "weibull")
    # A level needs standard errors that keep its clusters whole, and random slopes a plain model.
    if correction in ("within", "common slopes", "between"):
        may_refuse |= errors.startswith(("HC", "nonrobust"))
        may_refuse |= errors in ("survey", "two-way") and correction != "common slopes"
    may_refuse |= correction == "within" and model not in ("plain", "parallel")
    assert len(crossing.answers(combination, QUICK)) >= (0 if may_refuse else 5)


@pytest.mark.parametrize(("seed", "output"), list(enumerate(crossing.OUTPUTS)))
def test_each_output_on_combinations_of_its_own(seed, output):
    results = (each for each in crossing.combinations(30, seed) if crossing.answers(each, [output]))
    assert next(results, None)


@pytest.mark.parametrize(
    ("combination", "output"),
    [
        (("model 7", "none", "HC0", "moderation", True), "report"),
        (("moderated arms", "none", "HC0", "as fitted", True), "plot_paths"),
        (("logged moderator", "none", "HC0", "as fitted", True), "summary"),
        (("spline", "none", "HC0", "contrast", True), "summary"),
    ],
)
def test_combinations_that_need_care_give_a_result(combination, output):
    assert crossing.answers(combination, [output]) == [output]
