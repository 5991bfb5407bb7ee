import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import ROOT, slow

NAMES = ["$a_b$ <i>", "_cost $\\x$", *(f"x{j}" for j in range(2, 1000))]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("design", ["working", pytest.param("wide", marks=slow)])
def test_names_are_shown_as_typed_and_do_not_overlap(design):
    X, y, _ = simulate(0, design=design)
    path = vj.path(vj.glm(pd.DataFrame(X, columns=NAMES[: X.shape[1]]), y))
    fit = path[int(np.argmax(path.support_size() == 6))]
    _, (left, right) = plt.subplots(1, 2, figsize=(12, 4))
    assert vj.plot.path(path, left, chosen=fit) is left
    assert vj.plot.intervals(fit, right) is right
    left.figure.canvas.draw()  # As mathematics, the second name would raise here.
    # The lines run in the order in which the path was solved, though its taus turn back.
    drawn = np.array([line.get_ydata() for line in left.lines[:6]])
    assert any(np.array_equal(line, path.params["coef"][:, 0]) for line in drawn)
    labels = [text for text in left.texts if text.get_text() in NAMES]
    assert set(NAMES[:6]) <= {text.get_text() for text in labels}
    boxes = [plt.Text.get_window_extent(text) for text in labels]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert [text.get_text() for text in right.get_yticklabels()] == NAMES[:6]
    np.testing.assert_allclose(right.lines[-1].get_xdata(), fit.params["coef"][:6])
    assert f"{X.shape[1] - 6} exactly zero" in right.get_xlabel()
    with pytest.raises(TypeError, match="one Path"):
        vj.plot.path(path[0])


def test_effects_are_ranked_by_name():
    fit = vj.load(ROOT / "tests/interop/data/gravity-v1.vista")
    shown = [text.get_text() for text in vj.plot.effects(fit, "origin_effect").get_yticklabels()]
    assert shown == [f"O{i + 1}" for i in np.argsort(-fit.params["origin_effect"])]
