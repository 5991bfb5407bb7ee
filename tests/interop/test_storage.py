import io
import json
import pickle
import zipfile

import chex
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vista_jax as vj
from benchmarks.designs import simulate
from tests.helpers import ROOT, run_python
from vista_jax.models.sites import STRUCTURED

DATA = ROOT / "tests/interop/data"
ROWS = {"dose": [0.0, 1.0], "town": ["Ayr", "Cork"], "noise": [0.0, 0.0]}


def recorded(name):
    return json.loads((DATA / f"{name}.json").read_text())


@pytest.fixture
def fit():
    return vj.load(DATA / "fit-v1.vista")


def test_files_of_version_1_open_whole():
    """`expected.json` holds what each result gave before it was saved."""
    rows = {
        "fit": pd.DataFrame(ROWS),
        "gravity": {"period": [3], "origin": ["O2"], "destination": ["D4"]},
    }
    for name, expected in recorded("expected").items():
        result = vj.load(DATA / f"{name}-v1.vista")
        assert_allclose(result.predict(rows[name]), expected["predict"])
        assert_allclose(result.interval()["coef"], expected["interval"])
        assert result.labels("coef") == expected["labels"]


def test_a_path_of_version_1_opens_whole():
    """A multinomial path whose classes are text. The JSON holds what it gave before saving."""
    path, expected = vj.load(DATA / "path-v1.vista"), recorded("path-v1")
    assert isinstance(path, vj.Path)
    assert_allclose(path.tau, expected["tau"])
    assert_allclose(path.interval()["coef"], expected["interval"])
    assert_allclose(path.predict(np.eye(4)), expected["predict"])
    assert path[-1].labels("coef") == expected["labels"]


def test_a_numpyro_fit_of_version_1_opens_whole():
    """A MAP fit with a site of each elementwise support, and quantiles for the skewed ones."""
    fit, expected = vj.load(DATA / "numpyro-v1.vista"), recorded("numpyro-v1")
    assert fit.params.keys() == expected.keys()
    for name, ends in fit.interval().items():
        assert_allclose([fit.params[name], *ends], expected[name])


def test_structured_supports_of_version_1_keep_their_meaning():
    """A file only names each support, so its values rest on NumPyro's bijections."""
    fit, expected = vj.load(DATA / "structured-v1.vista"), recorded("structured-v1")
    assert {site.support for site in fit.readout.sites} == {"real", *STRUCTURED}
    assert fit.params.keys() == expected.keys()
    for name, ends in fit.interval().items():
        estimate, *saved = np.array(expected[name])
        assert_allclose(fit.params[name], estimate)
        # The ends are quantiles of draws, which need not be the same in every release of jax.
        assert np.all(np.abs(np.array(ends) - saved) <= 0.1 * np.ptp(saved, axis=0) + 1e-12)


def test_a_path_and_a_fit_come_back_equal(tmp_path):
    path = vj.path(vj.glm(*simulate(0)[:2]))
    for result in (path, path[20]):
        vj.save(tmp_path / "result", result)
        chex.assert_trees_all_equal(vj.load(tmp_path / "result"), result)
    vj.save(stream := io.BytesIO(), path)
    chex.assert_trees_all_equal(vj.load(stream), path)


def test_a_new_process_in_float32_predicts_and_loses_nothing(fit, tmp_path):
    code = f"""
import sys, pandas, vista_jax as vj
fit = vj.load(sys.argv[1])
vj.save(sys.argv[2], fit)
print(*fit.predict(pandas.DataFrame({ROWS})), fit.interval()["coef"][0][0])
"""
    printed = run_python(
        code, DATA / "fit-v1.vista", tmp_path / "again", PYTHONWARNINGS="error::UserWarning"
    )
    expected = [*fit.predict(pd.DataFrame(ROWS)), fit.interval()["coef"][0][0]]
    assert_allclose(np.array(printed.split(), float), expected, rtol=1e-4)
    chex.assert_trees_all_equal(vj.load(tmp_path / "again"), fit)


def rewritten(change):
    with (
        zipfile.ZipFile(DATA / "fit-v1.vista") as old,
        zipfile.ZipFile(out := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return out.getvalue()


def as_bytes(write, array):
    write(out := io.BytesIO(), array)
    return out.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: (DATA / "fit-v1.vista").read_bytes()[:-200], "truncated"),
        (lambda: pickle.dumps([1]), "not a vista_jax file"),
        (lambda: as_bytes(np.savez, np.ones(2)), "not a vista_jax file"),
        (lambda: rewritten(lambda _, b: b.replace(b'"version": 1', b'"version": 2')), "newer"),
        (
            lambda: rewritten(
                lambda _, b: b.replace(b'"readout": {"readout"', b'"readout": {"eval"')
            ),
            "damaged",
        ),
        (
            lambda: rewritten(
                lambda n, b: as_bytes(np.save, np.array([{}])) if n == "0.npy" else b
            ),
            "pickle",
        ),
    ],
)
def test_bad_files_name_the_cause(content, message, tmp_path):
    (tmp_path / "bad").write_bytes(content())
    with pytest.raises(ValueError, match=message):
        vj.load(tmp_path / "bad")


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("disk full")

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="disk full"):
        vj.save(tmp_path / "fit", fit)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
