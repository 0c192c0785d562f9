"""How often `worst_case` proves its bounds, and whether anything contradicts a proof.

Run with `make optimality-study`. A number as argument sets how many problems to draw.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bksens import BaronKenny
from bksens.bounds import search
from bksens.bounds.descent import Balls, Problems
from bksens.bounds.exact import AnyNumber
from bksens.bounds.region import ESTIMATE, T_STATISTIC, Objective

KINDS = ("ordinary", "ordinary", "aligned", "orthogonal", "faint", "collinear", "scales", "strong")
RANDOM_STARTS = 32
TOLERANCE = 1e-7


def problem(seed):
    """A fit and bounds. Three in four are near-degenerate in one of six ways."""
    rng = np.random.default_rng([seed, 1])
    kind, p = KINDS[seed % len(KINDS)], int(rng.integers(1, 21))
    nobs = int(rng.choice([150, 400, 3000]))
    a, errors = rng.standard_normal(nobs), rng.standard_normal((nobs, p))
    into, out_of = rng.standard_normal((2, p)) / np.sqrt(p)
    if kind in ("aligned", "orthogonal", "faint"):
        # Make the sample's paths exactly the stated ones, so that the degeneracy is not blurred.
        columns = np.linalg.qr(np.column_stack([np.ones(nobs), a, errors, rng.normal(size=nobs)]))[
            0
        ]
        a, errors, noise = (np.sqrt(nobs) * columns[:, part] for part in (1, slice(2, -1), -1))
        across = out_of - into * (into @ out_of) / (into @ into)
        near = 10.0 ** -rng.integers(2, 10)
        out_of = {
            "aligned": rng.choice([-1, 1]) * into + near * out_of,
            "orthogonal": across + near * into,
            "faint": near * out_of,
        }[kind]
        m = np.outer(a, into) + errors
    else:
        noise = rng.standard_normal(nobs) * (1 + 0.5 * np.abs(a))
        m = np.outer(a, into) + errors @ (np.eye(p) + rng.normal(0, 0.5 / np.sqrt(p), (p, p)))
    y = rng.normal(0, 0.5) * a + m @ out_of + noise
    if kind == "collinear" and p > 1:
        m[:, -1] = m[:, 0] + 1e-4 * m[:, -1]
    if kind == "scales":
        m *= 10.0 ** rng.uniform(-6, 6, p)
    rhos = rng.uniform(0.5, 0.99, 3) if kind == "strong" else 10.0 ** rng.uniform(-3, -0.4, 3)
    fit = BaronKenny(y, a, m).fit(rng.choice(["bootstrap", "HC1"]).item(), rng=seed)
    return kind, p, fit, rhos


def improvement(fit, name, rhos, row, seed):
    """The most by which a search from random starts beats one of the row's bounds, relatively."""
    ((_, effect),) = fit._select(name)
    region = AnyNumber(rhos[None], effect.n_mediators, effect.contrast)
    starts = np.random.default_rng(seed).standard_normal((1, RANDOM_STARTS, sum(region.sizes)))
    starts /= Balls(region.sizes).radii(starts)
    limit, sign = Objective(fit._view.fit.reference.critical(0.05)), np.sign(row["observed"])
    width = row["ci_upper"] - row["ci_lower"]
    claims = [
        (1, ESTIMATE, row["lower"], width),
        (-1, ESTIMATE, row["upper"], width),
        (1, limit, row["ci_lower"], width),
        (-1, limit, row["ci_upper"], width),
    ]
    if sign * row["worst_estimate"] > 0:
        claims.append((sign, T_STATISTIC, row["worst_t"], 1 + abs(row["worst_t"])))
    gains = []
    for side, objective, claimed, size in claims:

        def function(points, _, side=side, objective=objective):
            estimate, error = effect.at(region.phi(effect, points))
            return objective.value(side * estimate, error)

        gains.append(
            (side * claimed - search.multistart(Problems(function, region.sizes), starts)[0][0])
            / size
        )
    return max(gains)


def examine(seed):
    threadpool_limits(1)
    kind, p, fit, rhos = problem(seed)
    effects = ["direct", "indirect", "total"]
    table = fit.worst_case(*rhos, effects=effects)
    relaxed = fit.worst_case(*rhos, effects=effects[seed % 3], solver="sdp")
    values = fit.robustness_value(effects=effects)
    bounds = ["lower", "upper", "ci_lower", "ci_upper"]
    records = []
    for name, row in table.iterrows():
        record = {"seed": seed, "kind": kind, "mediators": p, "effect": name}
        record |= {"proven": row["global_optimum"], "rv proven": values.loc[name, "global_optimum"]}
        record["search gain"] = improvement(fit, name, rhos, row, seed)
        if name in relaxed.index:
            moved = (relaxed.loc[name, bounds] - row[bounds]).abs().max()
            record["sdp confirms"] = float(relaxed.loc[name, "global_optimum"])
            record["sdp moved"] = moved / (row["ci_upper"] - row["ci_lower"])
        records.append(record)
    return records


def main(count):
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame([row for rows in pool.map(examine, range(count)) for row in rows])
    shares = ["proven", "rv proven", "sdp confirms"]
    for key in ("effect", "kind"):
        print(table.groupby(key)[shares].mean().map("{:.2%}".format), end="\n\n")
    print(f"Problems with every row proven: {table.groupby('seed')['proven'].all().mean():.2%}")
    print(f"Largest relative gain of the search: {table['search gain'].max():.1e}")
    print(f"Largest relative change with solver='sdp': {table['sdp moved'].max():.1e}")
    beaten = table[(table["search gain"] > TOLERANCE) | (table["sdp moved"] > TOLERANCE)]
    print(f"Rows beaten: {len(beaten)}, of which proven: {beaten['proven'].sum()}")
    odd = table[table.index.isin(beaten.index) | (table[shares] == 0).any(axis=1)]
    if len(odd):
        print(odd.to_string(index=False))
    return int(beaten["proven"].any())


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000))
