"""The warning that names terms which entered the last solve against the extended BIC."""

import re
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import slow, slow_in_float64, support


def with_spikes(rows):
    """The last columns are each set in one of `rows` and the next, which are outliers alike.

    Each gains `4 * log(1 + 10**2)`, or 18. A term costs 13 if gamma is 1, and 29 if it is 3.
    """
    X = simulate(0).X.copy()
    y = X[:, :2] @ [2, -2] + np.random.default_rng(0).standard_cauchy(250).clip(-10, 10)
    for column, row in enumerate(rows, 50 - len(rows)):
        pair = [row, row + 1]
        X[:, column] = np.isin(np.arange(250), pair)
        y[pair] = X[pair, :2] @ [2, -2] + 10
    return X, y


def named(problem, **options):
    """Returns the fit, and the terms that its warning names."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = vj.fit(problem, **options)
    assert fit.converged
    assert all(warning.filename == __file__ for warning in caught)
    return fit, re.findall(r"'(.+?)'", "".join(str(w.message).split(". ")[0] for w in caught))


@slow_in_float64
def test_columns_that_absorb_an_outlier_are_named_unless_they_pay_their_price(dtype):
    for rows in ([], [7], [7, 30]):
        X, y = with_spikes(rows)
        problem, spikes = vj.glm(X, y, "cauchy"), list(range(50 - len(rows), 50))
        fit, names = named(problem, gamma=3.0)
        assert support(fit) == [0, 1, *spikes]
        assert names == [fit.labels("coef")[j] for j in spikes]
        assert named(problem)[1] == []


@slow
def test_map_leaves_them_out_as_the_warning_says(dtype):
    fit, names = named(vj.glm(*with_spikes([7, 30]), "cauchy"), method="map", gamma=3.0)
    assert (support(fit), names) == ([0, 1], [])


@slow
def test_a_real_rare_column_is_not_named(dtype):
    X, y = with_spikes([7])
    X[:, 48] = np.arange(250) >= 240
    problem = vj.glm(pd.DataFrame(X).add_prefix("c"), y + 30 * X[:, 48], "cauchy")
    fit, names = named(problem, gamma=3.0)
    assert (support(fit), names) == ([0, 1, 48, 49], ["c49"])


@slow
def test_a_model_of_ones_own_is_checked_in_every_sparse_site(dtype):
    def model(X, y):
        first = numpyro.sample("first", dist.Normal().expand([40]))
        second = numpyro.sample("second", dist.Normal().expand([2, 5]))
        mean = X[:, :40] @ first + X[:, 40:] @ second.ravel()
        numpyro.sample("y", dist.Cauchy(mean, 1.0), obs=y)

    problem = vj.from_numpyro(model, *with_spikes([7]), sparse=["first", "second"])
    fit, names = named(problem, gamma=3.0)
    assert np.flatnonzero(fit.params["second"]).tolist() == [9]
    assert names == ["second[1, 4]"]
