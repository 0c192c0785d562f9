import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bksens import BksensError
from bksens.design import from_covariance

ROLES = {"outcome": "y", "exposure": "a", "mediators": "m", "covariates": ["z", "x"]}


@pytest.fixture
def cov(frame):
    return frame[["y", "a", "m", "x", "z", "w"]].cov()


def lower(cov):
    return cov.where(np.tri(len(cov), dtype=bool))


def changed(cov, value, *cells):
    for cell in cells:
        cov.loc[cell] = value
    return cov


@pytest.mark.parametrize(
    "convert",
    [
        lambda c: c,
        lambda c: c[::-1],
        lambda c: c.to_dict(),
        lambda c: c.to_dict("list"),
        lambda c: c.convert_dtypes(),
        lower,
        lambda c: {name: row.dropna().to_dict() for name, row in lower(c).iterrows()},
    ],
)
def test_the_matrix_is_put_in_the_order_of_the_model(frame, cov, convert):
    built = from_covariance(convert(cov), 120.0, **ROLES)
    assert_allclose(built.cov, np.cov(frame[["z", "x", "a", "m", "y"]].T))
    assert built.names.terms == {"z": (0,), "x": (1,)}
    assert (built.names.targets, built.rows.used) == (("a", "m", "y"), 120)


@pytest.mark.parametrize(
    ("convert", "message"),
    [
        (pd.DataFrame.to_numpy, "needs labels"),
        (lambda c: c.rename(columns={"m": "M"}), "columns of cov. Did you mean 'M'"),
        (lambda c: c.drop(index="x"), "rows of cov"),
        (lambda c: c.rename(index={"w": "x"}), "several rows"),
        (lambda c: lower(c).fillna(0), "not symmetric"),
        (lambda c: changed(c, np.nan, ("a", "m"), ("m", "a")), "no finite entry for 'a' and 'm'"),
        (lambda c: changed(c, np.inf, ("a", "m")), "no finite entry"),
        (lambda c: changed(c, 0, ("a", "a")), "variance of 0"),
        (lambda c: changed(c, 5, ("a", "m"), ("m", "a")), "semidefinite"),
        (lambda c: changed(c.astype(object), ".3**", ("a", "m")), r"\.3\*\*"),
    ],
)
def test_matrices_that_are_refused(cov, convert, message):
    with pytest.raises(BksensError, match=message):
        from_covariance(convert(cov), 120, **ROLES)


@pytest.mark.parametrize("nobs", [0, -5, 10.5, np.nan, np.inf, "120", True, None])
def test_nobs_must_be_a_count(cov, nobs):
    with pytest.raises(BksensError, match="nobs"):
        from_covariance(cov, nobs, **ROLES)


def test_each_label_has_one_role(cov):
    with pytest.raises(BksensError, match="twice"):
        from_covariance(cov, 120, **ROLES | {"covariates": "m"})
