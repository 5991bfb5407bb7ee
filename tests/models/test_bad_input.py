"""Input that must be refused, before anything compiles, with its cause."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import vista_jax as vj

X, Y = np.arange(12.0).reshape(6, 2) ** 2, np.array([0, 1, 2, 0, 1, 3.0])
TABLE = pd.DataFrame(X, columns=["age", "dose"])


def spoil(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((spoil(X, (4, 1), np.nan), Y), {}, "column 1, row 4"),
        ((spoil(X, (2, 0), np.inf), Y), {}, "column 0, row 2"),
        ((scipy.sparse.csr_array(spoil(X, (4, 1), np.nan)), Y), {}, "column 1, row 4"),
        ((TABLE.assign(dose=spoil(Y, 3, np.nan)), Y), {}, "column 'dose', row 3"),
        ((pl.DataFrame({"town": ["a", None, "b", "a", "b", "a"]}), Y), {}, "column 'town', row 1"),
        ((X, spoil(Y, 5, np.nan)), {}, "y has a missing.*row 5"),
        ((TABLE, pd.Series(Y, index=range(5, -1, -1))), {}, "indexes of X and y differ"),
        ((X, -Y, "poisson"), {}, "negative count"),
        ((X, Y, "bernoulli"), {}, "4 classes.*multinomial"),
        ((X, Y / Y.max(), "bernoulli"), {}, "4 classes.*proportions"),
        ((X, Y), {"weights": -Y}, "weights has a negative"),
        ((X, Y[:5]), {}, "6 rows"),
        ((X[:0], Y[:0]), {}, "no rows"),
        ((X[:, 0], Y), {}, "rows, columns"),
        ((X, 0 * Y, "poisson"), {}, "nothing to fit"),
        ((X, 0 * Y + 1, "bernoulli"), {}, "nothing to fit"),
        ((X, 0 * Y + 2.5), {}, "nothing to fit"),
        ((X, Y, "gaussian"), {}, "Choose from: normal, cauchy"),
        ((X, Y), {"penalty_factor": [1, -1]}, "negative for column 1"),
        ((TABLE, Y), {"penalty_factor": [1, np.inf]}, "infinite for column 'dose'.*drop it"),
        ((TABLE, Y), {"penalty_factor": {"height": 0}}, "'height'"),
        ((TABLE, Y), {"penalty_factor": {0: 0}}, "names 0, but the columns"),
        ((X, Y), {"penalty_factor": {0: 0}}, "X has no column names"),
        ((X, Y), {"groups": {0: "a", 1: "a"}}, "X has no column names"),
        ((X, Y), {"groups": [0]}, "one label for each"),
        ((np.broadcast_to(0.0, (10**7, 10**6)), Y), {}, "GB of memory.*sparse"),
    ],
)
def test_glm(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        vj.glm(*arguments, **options)


@pytest.mark.parametrize(
    ("solve", "options", "message"),
    [
        (vj.fit, {"method": "mcmc"}, "Choose from: sbl, map"),
        (vj.fit, {"select": "aic"}, "Choose from: ebic, cv"),
        (vj.fit, {"tau": 0}, "positive"),
        (vj.fit, {"tau": [1.0, 2.0]}, "vj.path"),
        (vj.fit, {"hyperprior": dist.Normal()}, "positive reals"),
        (vj.path, {"taus": [1.0, -1.0]}, "positive"),
        (vj.path, {"taus": [np.nan]}, "positive"),
        (vj.path, {"num": 0}, "at least 1"),
    ],
)
def test_options(solve, options, message):
    with pytest.raises(ValueError, match=message):
        solve(vj.glm(X, Y), **options)


def model(X, y, mixture=False):
    coef = numpyro.sample("coef", dist.Normal().expand([2]))
    rate = numpyro.sample("rate", dist.Bernoulli(0.5) if mixture else dist.HalfNormal())
    numpyro.sample("y", dist.Poisson(rate + (X @ coef) ** 2), obs=y)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"sparse": "beta"}, r"\['coef', 'rate'\]"),
        (Y, {"sparse": "rate"}, "all real values"),
        (Y, {"sparse": "coef", "mixture": True}, "marginalised"),
        (Y + 0.5, {"sparse": "coef"}, "outside the support"),
        (Y[:, None], {"sparse": "coef"}, "Flatten"),
    ],
)
def test_numpyro_models(y, options, message):
    with pytest.raises(ValueError, match=message):
        vj.from_numpyro(model, X, y, **options)
