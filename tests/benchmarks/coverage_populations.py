"""The populations of the coverage study, and what a researcher gets to see of them.

A population is many copies of a study's layout. A sample takes each of the layout's independent
units (rows, clusters or blocks) from a random copy, so the population's effects are the truth.
"""

import numpy as np
import pandas as pd

SIZE, CLUSTER_SIZE, RHO, RELIABILITY, IMPUTATIONS = 400_000, 10, 0.1, 0.7, 20
COVARIATES = ["c1", "c2", "c3", "c4", "c5"]
# The clusters in each block. Twins are clusters of one row.
BLOCKS = {
    "pairs": [2] * 30,
    "pairs, rows randomized": [2] * 30,
    "blocks of 3": [3] * 20,
    "blocks of 4": [4] * 15,
    "blocks of 10": [10] * 6,
    "uneven blocks": [2] * 12 + [3, 3, 10, 20],
    "twins": [2] * 100,
}
TREATED_CLUSTERS = {"clusters": None, "few treated": 4, "six treated": 6, "ten treated": 10}
CLUSTERED = {*BLOCKS, *TREATED_CLUSTERS, "panel", "survey"}
RANDOMIZED = {*BLOCKS, *TREATED_CLUSTERS}
EVENTS = {"common": 0.5, "rare": 0.05}
YEARS = 30


class Population:
    """`data` has the true scores, the latent outcome, the covariates' curves and no gaps.

    `observed` takes those away.
    """

    def __init__(self, design, nobs, p):
        self.design, self.nobs, self.rng = design, nobs, np.random.default_rng(0)
        self.copies = SIZE // nobs
        self.size = self.copies * nobs
        self.cluster = np.arange(self.size) // (1 if design == "twins" else CLUSTER_SIZE)
        self.block = self.cluster
        if design in BLOCKS:
            sizes = BLOCKS[design] * self.copies
            self.block = np.repeat(np.arange(len(sizes)), sizes)[self.cluster]
        self.data = self._generate(p)
        if (share := EVENTS.get(design.split(", ")[-1])) is not None:
            self.threshold = self.data["y"].quantile(1 - share)

    def _normal(self, codes, width=1):
        """Normal values shared by the rows with the same code."""
        return self.rng.standard_normal((codes.max() + 1, width))[codes]

    def _generate(self, p):
        design, rng, row = self.design, self.rng, np.arange(self.size)
        c = np.column_stack([self._normal(row, 2), np.eye(4)[rng.integers(0, 4, self.size), 1:]])
        if design.startswith("curved"):
            first, second = raw = c[:, :2].T.copy()
            c[:, 0] = (first**2 - 1) / 2 + np.sin(2 * first)
            c[:, 1] = np.sqrt(2) * np.sin(2 * second)
        a, errors = (
            c @ [0.3, 0.05, 0.3, 0, -0.2] + self._normal(row)[:, 0],
            self._normal(row, p + 1),
        )
        labels = {"cluster": self.cluster, "block": self.block}
        if design == "skewed":
            errors = rng.exponential(size=errors.shape) - 1
        elif design == "heteroskedastic":
            errors *= np.sqrt(0.5 + 0.5 * a**2)[:, None]
        elif design == "two-way":
            side = int(np.sqrt(self.size)) + 1
            labels = {"cluster": row // side, "year": row % side}
            shared = sum(self._normal(codes, p + 2) for codes in labels.values())
            a, errors = a + 0.5 * shared[:, 0], 0.8 * errors + 0.4 * shared[:, 1:]
        elif design in CLUSTERED:
            errors = 0.9 * errors + 0.45 * self._normal(self.cluster, p + 1)
        elif design.startswith("curved"):
            labels |= dict(zip(("x1", "x2"), raw, strict=True))
        elif design.startswith("logit"):
            # The outcome is a logit only given the confounder, whose normal part is the rest.
            errors[:, p] *= np.sqrt(RHO) * np.pi / np.sqrt(3)
            errors[:, p] += np.sqrt(1 - RHO) * rng.logistic(size=self.size)

        if design in BLOCKS:
            errors += self._normal(self.block, p + 1) * np.r_[np.ones(p), 2]
            a = rng.integers(0, 2, self.size) if "rows" in design else self.cluster % 2
        elif design in TREATED_CLUSTERS:
            count = self.nobs // CLUSTER_SIZE
            a = self.cluster % count < (TREATED_CLUSTERS[design] or count // 2)
        elif design == "survey":
            stratum = row % self.nobs // (2 * CLUSTER_SIZE)
            a += 0.5 * self._normal(self.cluster)[:, 0] + 0.5 * self._normal(stratum)[:, 0]
            errors += 0.5 * self._normal(stratum, p + 1)
            labels |= {"stratum": stratum, "weight": 1.0 + stratum % 3}
        elif design in ("interaction", "moderated", "chain"):
            a = a > 0

        blend, path = np.ones(p) / np.sqrt(p), 0.2 if design == "weak paths" else 0.5
        m = np.outer(path * a + c @ [0.4, 0.07, 0.4, -0.2, 0], blend) + errors[:, :p]
        if design == "moderated":
            m[:, 0] += 0.4 * a * c[:, 1]
        elif design == "chain":
            m[:, 1] += 0.5 * m[:, 0]
        y = 0.4 * a + path * m @ (blend * np.linspace(0.5, 1.5, p) if p > 1 else blend)
        y += (
            c @ [0.4, 0.07, 0, 0.4, -0.2]
            + errors[:, p]
            + design.endswith("interaction") * 0.3 * a * m[:, 0]
        )
        names = ["y", "a", *(f"m{j + 1}" for j in range(p)), *COVARIATES]
        data = pd.DataFrame(np.column_stack([y, a, m, c]), columns=names).assign(**labels)
        if design != "weights":
            return data
        # Rows with large errors are sampled more often, so ignoring the weights would be biased.
        chances = np.exp(0.4 * errors[:, p] + 0.3 * errors[:, 0])
        picks = rng.choice(self.size, self.size, p=chances / chances.sum())
        return data.assign(weight=1 / chances).iloc[picks].reset_index(drop=True)

    def sample(self, rng):
        layout = np.arange(self.nobs)
        if self.design == "two-way":
            side, firm, year = self.data["year"].max() + 1, layout // YEARS, layout % YEARS
            firms, years = rng.integers(0, side - 2, firm[-1] + 1), rng.integers(0, side, YEARS)
            rows = self.data.take(side * firms[firm] + years[year]).assign(cluster=firm, year=year)
        else:
            unit = self.block[layout] if self.design in CLUSTERED else layout
            rows = self.data.take(
                rng.integers(0, self.copies, unit[-1] + 1)[unit] * self.nobs + layout
            )
        return self.observed(rows.reset_index(drop=True), rng)

    def observed(self, rows, rng):
        if self.design.startswith(("logit", "probit")):
            return rows.assign(y=1.0 * (rows["y"] > self.threshold))
        if self.design.startswith("curved"):
            return rows.assign(c1=rows["x1"], c2=rows["x2"])
        if self.design.startswith("noisy"):
            name = "m1" if self.design == "noisy mediator" else "c1"
            spread = self.data[name][:50_000].std() * np.sqrt(1 / RELIABILITY - 1)
            return rows.assign(**{name: rows[name] + spread * rng.standard_normal(len(rows))})
        if self.design == "missing at random":
            missing = rng.logistic(size=len(rows)) < 0.8 * rows["y"] - 0.5 * rows["a"] - 1.2
            return imputed(rows, missing.to_numpy(), rng)
        return rows


def imputed(rows, missing, rng):
    """A long table with the mediator's gaps filled from its posterior under a normal regression."""
    x = np.column_stack([np.ones(len(rows)), rows[["y", "a", *COVARIATES]]])
    m, seen = rows["m1"].to_numpy(), x[~missing]
    slopes, squares = np.linalg.lstsq(seen, m[~missing])[:2]
    root, filled = np.linalg.cholesky(np.linalg.inv(seen.T @ seen)), np.tile(m, (IMPUTATIONS, 1))
    for each in filled:
        sigma = np.sqrt(squares[0] / rng.chisquare(len(seen) - len(slopes)))
        drawn = slopes + sigma * root @ rng.standard_normal(len(slopes))
        each[missing] = x[missing] @ drawn + sigma * rng.standard_normal(missing.sum())
    number = np.repeat(np.arange(1, IMPUTATIONS + 1), len(rows))
    long = rows.take(np.tile(np.arange(len(rows)), IMPUTATIONS)).reset_index(drop=True)
    return long.assign(m1=filled.ravel(), imputation=number)
