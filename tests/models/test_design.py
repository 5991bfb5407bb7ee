import numpy as np
import pytest
import scipy.sparse
from scipy import stats

import vista_jax as vj


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("chosen", [[4, 0, 2], [5], []])
def test_columns_read_on_the_host_are_the_standard_scores(chosen, form, dtype, tolerance):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 6)) * (rng.random((30, 6)) < 0.3)
    X[:, 2] += 5  # A column without gaps is centred in place.
    design = vj.glm(form(X), rng.normal(size=30)).design
    columns = design.on_host(np.array(chosen, int))
    np.testing.assert_allclose(columns, stats.zscore(X).T[chosen], atol=tolerance)
