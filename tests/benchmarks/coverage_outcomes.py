"""Counts, risks and survival times that a real confounder acts on, and their true effects.

The confounder is normal, and enters the mediator and the outcome's linear predictor. The true
effects come from each row's own counterfactuals. Its ρᵧ is the variance that it adds to the
predictor, over that of the fitted model's latent error.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from bksens import BaronKenny

SIZE, WEIBULL_SCALE = 400_000, 0.8
MEANS = {
    "logit": expit,
    "log": np.exp,
    "cox": lambda predictor: -np.expm1(-np.exp(predictor)),
    "weibull": lambda predictor: predictor,
}


@dataclass(frozen=True)
class Outcome:
    """``level`` is the mean, or the share with an event. ``strength`` gives a ρᵧ near 0.1."""

    link: str
    level: float
    strength: float
    slope: float = 0.4
    interaction: float = 0.0
    binary_mediator: bool = False

    @property
    def scales(self):
        return {"logit": ("link", "difference", "ratio"), "log": ("link", "difference")}.get(
            self.link, ("link",)
        )


OUTCOMES = {
    "overdispersed counts": Outcome("log", 3.0, 0.28),
    "risk ratio": Outcome("log", 0.12, 0.42, 0.25),
    "cox, rare": Outcome("cox", 0.05, 0.43),
    "cox, half": Outcome("cox", 0.5, 0.43),
    "cox, common": Outcome("cox", 0.7, 0.43),
    "cox, binary mediator": Outcome("cox", 0.3, 0.43, 0.6, binary_mediator=True),
    "weibull, rare": Outcome("weibull", 0.05, 0.43),
    "weibull, common": Outcome("weibull", 0.7, 0.43),
    "logit, interaction": Outcome("logit", 0.25, 0.6, interaction=0.3),
    "logit, binary mediator": Outcome("logit", 0.25, 0.6, 0.6, binary_mediator=True),
    "logit, steep binary mediator": Outcome("logit", 0.25, 0.6, 2.0, binary_mediator=True),
}


class ConfoundedPopulation:
    """``sign`` is that of the confounder's effect on the outcome, and 0 for none."""

    def __init__(self, design, sign):
        self.outcome, self.sign = (outcome := OUTCOMES[design]), sign
        rng = np.random.default_rng(0)
        self.u, self.c1, self.c2 = rng.standard_normal((3, SIZE))
        self.noise = rng.logistic(size=SIZE) if outcome.binary_mediator else rng.normal(size=SIZE)
        a, self.constant = rng.integers(0, 2, SIZE), 0.0
        predictor, mean = self._predictor(a, a), MEANS[outcome.link]
        self.data = pd.DataFrame({"a": a, "m": self._mediator(a), "c1": self.c1, "c2": self.c2})

        hazard = MEANS["cox"] if outcome.link == "weibull" else mean
        self.constant = brentq(lambda c: hazard(predictor + c).mean() - outcome.level, -20, 20)
        predictor += self.constant
        if outcome.link in ("cox", "weibull"):
            times = (rng.exponential(size=SIZE) / np.exp(predictor)) ** WEIBULL_SCALE
            self.data = self.data.assign(y=np.minimum(times, 1), event=times < 1)
        elif outcome.level > 1:
            self.data["y"] = rng.poisson(mean(predictor) * rng.gamma(2, 1 / 2, SIZE))
        else:
            self.data["y"] = rng.random(SIZE) < mean(predictor)

    def _mediator(self, a):
        if self.outcome.binary_mediator:
            return 1.0 * (1.2 * a + 0.5 * self.c1 + 0.75 * self.u + self.noise > 0.6)
        return 0.5 * a + 0.4 * self.c1 + self.u / 3 + self.noise

    def _predictor(self, a, under):
        outcome = self.outcome
        through = self._mediator(under) * (outcome.slope + outcome.interaction * a)
        hidden = self.sign * outcome.strength * self.u
        return self.constant + 0.3 * a + through + 0.3 * self.c1 + 0.1 * self.c2 + hidden

    def model(self, data):
        outcome = self.outcome
        return BaronKenny.from_formula(
            f"y ~ a {'*' if outcome.interaction else '+'} m + c1 + c2",
            data,
            exposure="a",
            mediators="m",
            randomized=True,
            link=outcome.link,
            event="event" if "event" in data else None,
        )

    def sampled(self, rng, nobs):
        return self.model(self.data.take(rng.integers(0, len(self.data), nobs)))

    def bounds(self):
        """The confounder's own ρₐ, ρₘ and ρᵧ."""
        data = self.data.assign(one=1.0, am=self.data.a * self.data.m)
        before = ["one", "a", "c1", "c2"]
        after = [*before, "m", *["am"] * bool(self.outcome.interaction)]
        given, left = (np.linalg.lstsq(data[c], self.u)[1][0] / SIZE for c in (before, after))
        spread = self.model(self.data).fit("nonrobust")._view.fit.moments.factors[0, -1, -1]
        slope = self.outcome.strength * (WEIBULL_SCALE if self.outcome.link == "weibull" else 1)
        return 0.0, 1 - left / given, slope**2 * left / spread**2

    def effects(self, scale):
        """The true direct and indirect effects."""
        link, corners = self.outcome.link, [self._predictor(*c) for c in ((0, 0), (1, 0), (1, 1))]
        mean = MEANS[link]
        if link == "log" and self.outcome.level < 1:
            mean = lambda predictor: np.exp(np.minimum(predictor, 0))  # noqa: E731
        means = np.array([mean(each).mean() for each in corners])
        if link == "weibull":
            return -WEIBULL_SCALE * np.diff(means)
        if scale == "link" and link != "log":
            gap = lambda t, p: mean(corners[0] + t).mean() - p  # noqa: E731
            return np.diff([brentq(gap, -9, 9, args=(p,)) for p in means])
        return np.diff(means if scale == "difference" else np.log(means))
