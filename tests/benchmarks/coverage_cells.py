"""The cells of the coverage study: a design, and the ways of fitting that share its samples."""

from dataclasses import dataclass, field

from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from sklearn.tree import DecisionTreeRegressor

from tests.benchmarks.coverage_levels import LEVELS
from tests.benchmarks.coverage_outcomes import OUTCOMES
from tests.benchmarks.coverage_populations import RELIABILITY

BENCHMARKS = {
    "strong benchmark": ["c1"],
    "weak benchmark": ["c2"],
    "factor benchmark": ["c3", "c4", "c5"],
}
# Each limit that is checked, as its interval and its analysis.
WALD = (("wald", "conf_int"), ("wald", "worst_case"))
PERCENTILE = (("percentile", "conf_int"), ("percentile", "worst_case"))
BENCHMARKED = tuple(("percentile", name) for name in BENCHMARKS)
BOTH, PLAIN, UNCONFOUNDED = WALD + PERCENTILE, WALD[:1], (WALD[0], PERCENTILE[0])


@dataclass(frozen=True)
class Way:
    """Arguments of `fit` and of the model. ``dummies`` puts that factor in the formula."""

    cov_type: str
    limits: tuple
    fit: dict = field(default_factory=dict)
    model: dict = field(default_factory=dict)

    @property
    def options(self):
        return " ".join(f"{name}={value}" for name, value in (self.model | self.fit).items())


@dataclass(frozen=True)
class Cell:
    """``searched`` caps the samples for `worst_case`, where that is slow."""

    design: str
    nobs: int
    mediators: int
    ways: tuple
    samples: int = 1000
    effects: tuple = ("direct", "indirect")
    searched: int | None = None


CLUSTER, BLOCK = {"groups": "cluster"}, {"groups": "block"}
STRATA, ABSORB, DUMMIES = {"strata": "block"}, {"absorb": "block"}, {"dummies": "block"}


def basic(design, nobs, p, sandwich):
    """Every analysis, by the bootstrap and the delta method. Small samples try more choices."""
    model = {"weights": {"weights": "weight"}, "panel": {"absorb": "cluster"}}.get(design, {})
    fit, small = (
        CLUSTER if sandwich == "cluster" else {},
        p == 1 and (nobs == 200 or design == "few treated"),
    )
    ways = [
        Way("bootstrap", WALD + PERCENTILE[: 1 + small] + BENCHMARKED, fit, model),
        Way(sandwich, WALD + BENCHMARKED, fit, model),
    ]
    if (small and design != "normal") or (design, nobs) in (("few treated", 400), ("weights", 200)):
        ways.append(Way("jackknife" if fit else "HC3", WALD + PERCENTILE[:small], fit, model))
    return Cell(design, nobs, p, tuple(ways))


def blocked(design, *more):
    """What a user tries first, and what its warning recommends."""
    ways = (Way("bootstrap", PLAIN, CLUSTER, ABSORB), Way("bootstrap", WALD, BLOCK, ABSORB), *more)
    return Cell(design, 600, 1, ways)


CELLS = [
    basic(design, nobs, p, sandwich)
    for design, sizes, sandwich in (
        ("normal", (200, 2000), "nonrobust"),
        ("weak paths", (200,), "HC1"),
        ("skewed", (200, 2000), "HC1"),
        ("heteroskedastic", (200, 2000), "HC1"),
        ("weights", (200, 2000), "HC1"),
        ("clusters", (200, 400, 2000), "cluster"),
        ("few treated", (400,), "cluster"),
        ("panel", (400,), "cluster"),
    )
    for nobs in sizes
    for p in (1, 4)
]
CELLS += [
    blocked(
        "pairs",
        Way("cluster", PLAIN, CLUSTER, DUMMIES),
        Way("cluster", PLAIN, BLOCK, ABSORB),
        Way("bootstrap", PLAIN, CLUSTER | STRATA),
    ),
    blocked("pairs, rows randomized"),
    blocked("blocks of 3", Way("bootstrap", PLAIN, CLUSTER | STRATA, ABSORB)),
    blocked("blocks of 4", Way("bootstrap", PLAIN, CLUSTER, DUMMIES)),
    blocked(
        "blocks of 10",
        Way("bootstrap", PLAIN, CLUSTER | STRATA, ABSORB),
        Way("cluster", PLAIN, CLUSTER, DUMMIES),
    ),
    blocked("uneven blocks"),
    Cell("twins", 200, 1, (Way("HC1", PLAIN, {}, ABSORB), Way("bootstrap", WALD, BLOCK, ABSORB))),
]

SURVEY, WEIGHTS = CLUSTER | {"strata": "stratum"}, {"weights": "weight"}
CELLS += [
    Cell(design, 400, 1, (Way("cluster", PLAIN, CLUSTER), Way("jackknife", UNCONFOUNDED, CLUSTER)))
    for design in ("six treated", "ten treated")
]
CELLS += [
    Cell(
        "survey",
        600,
        1,
        (Way("cluster", WALD, SURVEY, WEIGHTS), Way("bootstrap", BOTH, SURVEY, WEIGHTS)),
    ),
    Cell("two-way", 900, 1, (Way("cluster", WALD, {"groups": ["cluster", "year"]}),)),
    Cell("skewed", 5000, 1, (Way("bootstrap", BOTH, {"buckets": 500}),)),
    Cell("interaction", 400, 1, (Way("bootstrap", BOTH),), searched=200),
    Cell("moderated", 400, 1, (Way("bootstrap", BOTH),), effects=("indirect",)),
    Cell("chain", 400, 2, (Way("bootstrap", BOTH),), effects=("path[m1 -> m2]",), searched=100),
]
CELLS += [
    Cell(f"{link}, {events}", nobs, 1, (Way("HC1", BOTH, {}, {"link": link}),))
    for link in ("probit", "logit")
    for events, nobs in (("common", 500), ("rare", 1000))
]
LOGIT = {"link": "logit"}
CELLS += [
    Cell("logit, rare", 400, 1, (Way("HC1", UNCONFOUNDED, {}, LOGIT),)),
    Cell("logit, rare", 400, 1, (Way("bootstrap", UNCONFOUNDED, {}, LOGIT),), 300),
    Cell("probit, rare", 1000, 1, (Way("bootstrap", PLAIN, {}, {"link": "probit"}),), 300),
]
CELLS += [
    Cell(design, 500, 1, (Way("bootstrap", BOTH, {}, {"reliability": {name: RELIABILITY}}),))
    for design, name in (("noisy mediator", "m1"), ("noisy covariate", "c1"))
]
CELLS += [
    Cell("missing at random", 400, 1, (Way("HC1", BOTH, {}, {"imputation": "imputation"}),), 600)
]


def with_confounder(design):
    """On each scale. The bootstrap needs few draws for Wald's limits."""
    outcome = OUTCOMES[design]
    limits = tuple(("wald", f"{name}, {scale}") for _, name in WALD for scale in outcome.scales)
    ways = Way("HC1", limits), Way("bootstrap", limits, {"n_boot": 200})
    return Cell(design, 2000 if "rare" in design else 500 if outcome.level > 0.5 else 1000, 1, ways)


CELLS += map(with_confounder, OUTCOMES)
CELLS += [
    Cell(design, layout.rows, 1, (Way("bootstrap", BOTH), Way("jackknife", WALD)))
    for design, layout in LEVELS.items()
]

LEARNERS = {
    "splines": make_pipeline(SplineTransformer(8, extrapolation="linear"), RidgeCV()),
    "shallow boosting": HistGradientBoostingRegressor(max_depth=2, learning_rate=0.2, max_iter=50),
    "default boosting": HistGradientBoostingRegressor(),
    "one tree": DecisionTreeRegressor(),
}
# Each interval and each benchmark fits the learner again, so the slow ones have fewer.
ONE_BENCHMARK = (*WALD, ("wald", "strong benchmark"))
CELLS += [
    Cell(design, 2000, 1, (Way("bootstrap", limits, {}, {"learner": name}),), count, searched=most)
    for design, name, limits, count, most in (
        ("curved", "default boosting", ONE_BENCHMARK, 400, None),
        ("curved", "splines", BOTH + BENCHMARKED, 1000, None),
        ("curved", "shallow boosting", ONE_BENCHMARK, 1000, None),
        ("curved", "one tree", WALD, 200, None),
        ("curved, interaction", "splines", WALD, 1000, 300),
        ("curved, interaction", "shallow boosting", WALD, 1000, 300),
    )
]
