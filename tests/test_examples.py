import gzip

import numpy as np
import pytest

from examples import bootstrap, csv_tables, deconvolution, flax_inputs, flights, optax_loop, svi
from tests.helpers import slow


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_optax_loop():
    assert np.flatnonzero(optax_loop.main()["linear"]["kernel"]).tolist() == [3, 11]


@slow
def test_the_network_keeps_exactly_the_real_inputs():
    kept, sparse, dense = flax_inputs.main()
    assert kept == list(flax_inputs.REAL)
    assert sparse < dense


@slow
def test_deconvolution():
    errors = deconvolution.main()
    assert errors["VISTA"] < errors["FISTA"] / 2


@slow
def test_svi():
    assert svi.main() == [4, 20]


@slow
def test_weather_cancels_flights_on_the_day():
    fit = flights.main()
    assert abs(fit.params["lag_shift"]) < 1
    assert dict(zip(fit.labels("coef"), fit.params["coef"], strict=True))["origin: rain"] > 0


@slow
def test_bootstrap():
    frequencies = bootstrap.main(20)
    assert frequencies["bmi"] == 1
    assert frequencies["age"] < 0.2


@pytest.mark.parametrize(
    "content",
    [
        b"place,people,area\nNA,1234,0.5\n",
        b'\xef\xbb\xbfA title\r\n\r\n Place ;People;AREA\r\n"NA";1.234;0,5\r\n;;\r\n',
        "area\tplace\tpeople\n0.5\tNA\t1,234\n".encode("utf-16"),
        gzip.compress(b"place,people,area\nNA,1 234,5e-1\n", mtime=0),
    ],
    ids=["plain", "spreadsheet", "utf-16", "gzip"],
)
def test_csv_dialects(content, tmp_path):
    (tmp_path / "table").write_bytes(content)
    table = csv_tables.read_csv(tmp_path / "table", ["place"], ["area"], ["people"])
    assert table.to_dict("records") == [{"place": "NA", "area": 0.5, "people": 1234}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"place;area\nA;1,234\n", "line 2.*ambiguous"),
        (b"place,area\n\xe9,1\n", "--encoding"),
        (b"place,area\nA,1,5\n", "3 fields"),
    ],
)
def test_ambiguous_csv_is_refused(content, message, tmp_path):
    (tmp_path / "table").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        csv_tables.read_csv(tmp_path / "table", ["place"], ["area"])
