import arviz_stats
import jax
import pytest

import vista_jax as vj
from tests.helpers import ROOT


def test_summary_runs_on_the_export_with_column_names():
    fit = vj.load(ROOT / "tests/interop/data/fit-v1.vista")
    tree = vj.to_arviz(fit, jax.random.key(0))
    assert tree["posterior"]["coef"].dims == ("chain", "draw", "column")
    table = arviz_stats.summary(tree, kind="stats", round_to=4)
    assert float(table.loc["coef[dose]", "mean"]) == pytest.approx(
        float(fit.params["coef"][0]), abs=0.02
    )
