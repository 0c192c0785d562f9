"""Whether a far heavier search over real confounders beats the bounds that have no proof.

Run with `make optimality-study`. A number as argument sets how many problems to draw; each has a
lower and an upper bound. The heavier search has four confounders and runs every one of its random
starts to the end. It adds them to statsmodels' design matrices, and shares no formula with the
package. Its best confounders are built as columns, and the estimate is refitted by statsmodels.

It also reports how far the Wald limits move when the package's own search keeps many more starts.
"""

import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from unittest import mock

import numpy as np
import pandas as pd
import patsy
from threadpoolctl import threadpool_limits

from bksens.bounds import search
from bksens.bounds.descent import Balls, Problems
from bksens.bounds.searched import Searched
from tests.paths.models import SPECS, Regressions, blocks, random_data, strengths

CONFOUNDERS, STARTS, TOLERANCE = 4, 48, 1e-5
HEAVY = search.EVERY_START._replace(kept={25: 60}, newton_steps=30, tolerance=1e-11)
# The model, the effect, and whether it is the change from w = 0 to w = 2.
CASES = [
    ("chain", "path[m1 -> m2]", False),
    ("chain", "path[m2]", False),
    ("partly ordered", "path[m1 -> m3]", False),
    ("partly ordered", "path[m3]", False),
    ("chain with product", "indirect", False),
    ("chain with product", "direct", False),
    ("model 59", "indirect", True),
    ("model 59", "total", True),
    ("moderated interaction", "direct", False),
    ("arms interact", "direct", False),
]


def root(matrices):
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, 0)[..., None, :] ** 0.5 @ vectors.swapaxes(-1, -2)


class Problem:
    def __init__(self, spec, data, effect, is_index, rhos):
        self.spec, self.data, self.effect, self.is_index = spec, data, effect, is_index
        self.fits, self.rhos = Regressions(spec, data, completed=True).fits, rhos
        _, *bases = blocks(spec, data)
        self.widths, self.axes = [each.shape[1] for each in bases], np.hstack(bases)
        self.sizes = [width * CONFOUNDERS for width in self.widths]
        self.arms = ("c", "q") if spec.name == "arm" else (data.a.mean(), data.a.mean() + 1)
        self.values = (0, 2) if is_index else (data.w.mean(),)
        self.rows = {
            (n, a, w): self._rows(n, a, w)
            for n in self.fits
            for a in self.arms
            for w in self.values
        }

    def _rows(self, name, exposure, w):
        """The mean design row with the mediators at 0, then its change with each of them."""
        info = patsy.dmatrix(self.spec.formulas(completed=True)[name], self.data).design_info
        base = self.data.assign(**{self.spec.name: exposure}, w=w, m1=0, m2=0, m3=0)
        tables = [base, *(base.assign(**{m: 1}) for m in self.spec.mediators)]
        rows = np.array([patsy.build_design_matrices([info], t)[0].mean(axis=0) for t in tables])
        return np.vstack([rows[0], rows[1:] - rows[0]])

    def loadings(self, points):
        """The covariances of white confounders with `axes`, block by block within the bounds."""
        left, found = np.eye(CONFOUNDERS), []
        parts = np.split(points, np.cumsum(self.sizes)[:-1], axis=-1)
        for flat, width, rho in zip(parts, self.widths, self.rhos, strict=True):
            x = 1.3 * np.sqrt(width) * flat.reshape(*flat.shape[:-1], width, CONFOUNDERS)
            measure = 2 * np.linalg.solve(np.eye(width) + x @ x.swapaxes(-1, -2), x)
            found.append(np.sqrt(rho) * measure @ np.linalg.cholesky(left).swapaxes(-1, -2))
            left = left - found[-1].swapaxes(-1, -2) @ found[-1]
        return np.concatenate(found, axis=-2)

    def estimate(self, points):
        loadings, slopes = self.loadings(points), {}
        for name, fit in self.fits.items():
            # Least squares with the confounders added, by partialling the design out of them.
            inverse, exog = fit.model.pinv_wexog, fit.model.exog
            on_design = inverse @ self.axes @ loadings
            shared = loadings.swapaxes(-1, -2) @ (self.axes.T @ exog)
            own = np.eye(CONFOUNDERS) - shared @ on_design
            pull = loadings.swapaxes(-1, -2) @ (self.axes.T @ fit.resid.to_numpy())
            slopes[name] = (
                fit.params.to_numpy() - (on_design @ np.linalg.solve(own, pull[..., None]))[..., 0]
            )
        if self.effect.startswith("path"):
            steps = ["a", *self.effect[5:-1].split(" -> "), "y"]
            pairs = [
                (self.fits[two].model.exog_names.index(one), two) for one, two in pairwise(steps)
            ]
            return np.prod([slopes[name][..., column] for column, name in pairs], axis=0)
        found = [self._difference(slopes, w) for w in self.values]
        return found[1] - found[0] if self.is_index else found[0]

    def _difference(self, slopes, w):
        def outcome(exposure, behind):
            known = {}
            for name in self.fits:
                parts = (
                    slopes[name]
                    @ self.rows[name, self.arms[exposure if name == "y" else behind], w].T
                )
                known[name] = parts[..., 0] + sum(
                    parts[..., 1 + j] * m for j, m in enumerate(known.values())
                )
            return known["y"]

        ends = {"direct": ((1, 0), (0, 0)), "indirect": ((1, 1), (1, 0)), "total": ((1, 1), (0, 0))}
        first, second = ends[self.effect]
        return outcome(*first) - outcome(*second)

    def refitted(self, point, rng):
        """The estimate from statsmodels, with real columns that have this point's loadings."""
        loadings, known = self.loadings(point), np.hstack(blocks(self.spec, self.data))
        noise = rng.standard_normal((len(self.data), CONFOUNDERS))
        noise = np.linalg.qr(noise - known @ (known.T @ noise))[0]
        u = self.axes @ loadings + noise @ root(np.eye(CONFOUNDERS) - loadings.T @ loadings)
        assert (strengths(self.spec, self.data, u) <= self.rhos + 1e-9).all()
        fits = Regressions(self.spec, self.data, u=pd.DataFrame(u).add_prefix("u"))
        if self.effect.startswith("path"):
            return fits.path(*self.effect[5:-1].split(" -> "))
        found = [fits.effects({"w": w}, *self.arms[::-1])[self.effect] for w in self.values]
        return found[1] - found[0] if self.is_index else found[0]


def examine(seed):
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    (name, effect, is_index), rng = CASES[seed % len(CASES)], np.random.default_rng([seed, 2])
    spec, data, rhos = SPECS[name], random_data(seed), 10.0 ** rng.uniform(-2, -0.25, 3)
    view = spec.model(data).fit("HC1").complete()
    view = view.at(treated="q") if spec.name == "arm" else view
    view = view.moderation("w", (0, 2)) if is_index else view
    row = view.worst_case(*rhos, effects=effect).iloc[0]
    with mock.patch.object(Searched, "plan", return_value=HEAVY):
        heavy = view.worst_case(*rhos, effects=effect).iloc[0]
    problem, records = Problem(spec, data, effect, is_index, rhos), []
    for side, bound in ((1, "lower"), (-1, "upper")):
        starts = rng.standard_normal((STARTS, sum(problem.sizes)))
        starts *= rng.uniform(0.2, 1, (STARTS, 1)) / Balls(problem.sizes).radii(starts)
        values, points = search.polish(
            Problems(lambda at, _, side=side: side * problem.estimate(at), problem.sizes),
            starts,
        )
        gain = side * (row[bound] - problem.refitted(points[values.argmin()], rng))
        case = {"seed": seed, "case": f"{name}: {effect}", "proven": row["global_optimum"]}
        in_limit, size = side * (row[f"ci_{bound}"] - heavy[f"ci_{bound}"]), abs(row["observed"])
        records.append(case | {"gain": gain / size, "gain in limit": in_limit / size})
    return records


def main(count, first=0):
    with ProcessPoolExecutor(int(os.environ.get("WORKERS", os.cpu_count()))) as pool:
        found = pool.map(examine, range(first, first + count))
        table = pd.DataFrame([record for records in found for record in records])
    print(table.groupby("case")["gain"].agg(["count", "min", "max"]).to_string())
    limits = table["gain in limit"]
    print(f"Limits moved by over {TOLERANCE}: {(limits > TOLERANCE).sum()}, to {limits.max():.1e}")
    beaten = table[table["gain"] > TOLERANCE]
    print(f"Searched bounds: {(~table['proven']).sum()}. Beaten by over {TOLERANCE}: {len(beaten)}")
    if len(beaten):
        print(beaten.to_string(index=False))
    return int(len(beaten) > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:] or [170])))
