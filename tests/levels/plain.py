"""Multilevel studies, and both levels' estimates by loops over clusters, on raw columns."""

import numpy as np
import pandas as pd


def diary(count=60, sizes=(3, 9), correlation=0.7, seed=0):
    """Everything varies at both levels, but ``arm``, ``w`` and ``climate``, which are clusters'."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(count), rng.integers(*sizes, count, endpoint=True))

    def shared():
        return rng.normal(size=count)[g]

    def both():
        return 1.2 * shared() + rng.normal(size=len(g))

    first = shared()
    second = correlation * first + np.sqrt(1 - correlation**2) * shared()
    data = pd.DataFrame({"g": g, "x": both(), "v": rng.normal(size=len(g)), "w": shared()})
    data = data.assign(school=g // 2, arm=g % 2, day=data.groupby("g").cumcount())
    data["a"], data["climate"] = both() + 0.3 * data.x, shared() + 0.5 * data.arm
    data["m"] = (0.5 + 0.4 * first) * data.a + 0.3 * (data.x + data.v + data.arm) + both()
    data["m2"] = 0.3 * data.a + both()
    data["y"] = 0.2 * data.a + (0.5 + 0.3 * second) * data.m + 0.3 * (data.m2 + data.x) + both()
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


def resampled(data, clusters, by="g"):
    """The rows of these clusters, each under a new label; and those rows' positions."""
    rows = [np.flatnonzero(data[by] == each) for each in clusters]
    copy = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
    drawn = data.iloc[np.concatenate(rows)]
    return drawn.assign(g=drawn.g + 10_000 * copy), np.concatenate(rows)


def slopes(cov, target, regressors):
    solved = np.linalg.solve(cov.loc[regressors, regressors], cov.loc[regressors, target])
    return pd.Series(solved, regressors)


def effects(cov, exposure, mediators, covariates):
    """The direct effect, then that through each mediator."""
    out = slopes(cov, "y", [exposure, *mediators, *covariates])
    into = [slopes(cov, each, [exposure, *covariates])[exposure] for each in mediators]
    return np.r_[out[exposure], into * out[mediators]]


def within(data, mediators=("m",), covariates=("x",), reliability=None):
    """The direct effect, that through each mediator, and the sum of the slopes' covariances."""
    m, x = list(mediators), list(covariates)
    others = [*x, *m, "y"]
    deviations = data[["a", *others]] - data.groupby("g")[["a", *others]].transform("mean")
    by_cluster = [rows.to_numpy() for _, rows in deviations.groupby(data.g)]
    df = len(data) - len(by_cluster)
    shares = 1 - pd.Series(reliability or {}, dtype=float).reindex(others).fillna(1.0)
    errors = np.diag(shares * (deviations[others] ** 2).sum() / df)

    parts = []
    for rows in by_cluster:
        a, z = rows[:, 0], rows[:, 1:]
        s, g = (a @ a if np.ptp(a) > 1e-12 else 0.0), a @ z
        left = len(a) - 1 - (s > 0)
        parts.append((s, g, z.T @ z - (np.outer(g, g) / s if s else 0) - left * errors, left))
    s, g, r, left = (sum(each) for each in zip(*parts, strict=True))
    on_a = np.r_[1, g / s]
    cov = s / df * np.outer(on_a, on_a) + np.pad(r / left, [(1, 0), (1, 0)])
    plain = effects(pd.DataFrame(cov, ["a", *others], ["a", *others]), "a", m, x)

    q = len(x)
    out = np.vstack([-np.linalg.solve(r[:q, :q], r[:q, q:]), np.eye(len(m) + 1)])
    beta, pooled = (g @ out)[:-1] / s, out.T @ r @ out
    theta = np.linalg.solve(pooled[:-1, :-1], pooled[:-1, -1])
    lhs = rhs = 0.0
    for (s_j, g_j, r_j, _), rows in zip(parts, by_cluster, strict=True):
        own, weight = out.T @ r_j @ out, len(rows) ** -2.0
        lhs += weight * s_j * own[:-1, :-1]
        second, first = own[:-1, -1] - own[:-1, :-1] @ theta, (g_j @ out)[:-1] - s_j * beta
        rhs += weight * np.outer(second, first)
    c = np.diag(np.linalg.solve(lhs, rhs))
    return np.r_[plain[0] - c.sum(), plain[1:] + c, c.sum()]


def latent(data, columns, as_observed=()):
    """The covariance of the latent means."""
    groups = [rows.to_numpy(float) for _, rows in data[columns].groupby(data.g)]
    means = np.array([rows.mean(axis=0) for rows in groups])
    squares = [(rows - mean).T @ (rows - mean) for rows, mean in zip(groups, means, strict=True)]
    pooled = sum(squares) / (len(data) - len(groups))
    pairs = zip(squares, map(len, groups), strict=True)
    noise = np.mean([own / (n * (n - 1)) if n > 1 else pooled for own, n in pairs], axis=0)
    given = [columns.index(name) for name in as_observed]
    noise -= noise[:, given] @ np.linalg.solve(noise[np.ix_(given, given)], noise[given])
    return pd.DataFrame(np.cov(means.T, ddof=0) - noise, columns, columns)


def between(data, mediators=("m",), covariates=("x",), as_observed=(), exposure="a"):
    cov = latent(data, [*covariates, exposure, *mediators, "y"], as_observed)
    return effects(cov, exposure, list(mediators), list(covariates))
