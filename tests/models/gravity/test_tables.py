import chex
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import vista_jax as vj
from tests.helpers import ROOT, slow

PLACES = ["A", "B", "C", "D"]
KEYS = ["period", "origin", "destination"]
RNG = np.random.default_rng(0)
FLOWS = pd.MultiIndex.from_product([[2, 10, 11], PLACES, PLACES], names=KEYS).to_frame(index=False)
FLOWS = FLOWS.query("origin != destination").assign(count=RNG.poisson(2, 36)).reset_index(drop=True)
PAIRS = FLOWS[FLOWS.period == 2][KEYS[1:]].assign(km=np.arange(1.0, 13))
BORDERS = pd.DataFrame({"a": ["A", "B", "X"], "b": ["B", "C", "A"]})
PERIODS = pd.DataFrame({"period": [2, 10, 11], "start": ["2020-03-01", "2020-03-12", "2020-04-01"]})
PERIODS["end"] = ["2020-03-11", "2020-03-31", "2020-04-15"]
DAILY = pd.DataFrame(
    {"day": pd.date_range("2020-01-15", "2020-04-15"), "buzz": RNG.normal(size=92)}
)


def build(flows=FLOWS, covariates=PAIRS, **options):
    return vj.gravity(flows, covariates, **options)


def test_levels_names_and_switches():
    places = pd.DataFrame({"place": PLACES, "size": [1, 2, 3, 5], "kind": list("uvwu")})
    problem = build(covariates=[PAIRS, places, DAILY], periods=PERIODS, log="km", adjacency=BORDERS)
    sites = {site.name: site for site in problem.sites}
    ends = [f"{end}: {name}" for end in KEYS[1:] for name in ("size", "kind[v]", "kind[w]")]
    assert sites["coef"].labels == (("log km", *ends, "buzz"),)
    assert sites["period_effect"].labels == ((2, 10, 11),)
    assert problem.output.lengths.ravel().tolist() == [11, 20, 15]
    assert [x.shape for x in problem.output.design.levels[:3]] == [
        (1, 4, 4, 1),
        (1, 4, 1, 3),
        (1, 1, 4, 3),
    ]
    assert {"lag_shift", "origin_correlation", "zero_prob", "dispersion"} <= set(sites)
    off = dict.fromkeys(["lag", "zero_inflation", "overdispersion", "effects"], False)
    assert [s.name for s in build(covariates=DAILY, periods=PERIODS, **off).sites] == [
        "coef",
        "intercept",
    ]


def test_row_order_and_frame_library_do_not_matter():
    shuffled = pl.DataFrame(FLOWS.sample(frac=1, random_state=0).to_dict("list"))
    chex.assert_trees_all_close(build(shuffled, PAIRS[::-1].to_dict("list")), build())


def test_every_form_of_adjacency_with_an_island():
    matrix = np.zeros((4, 4))
    matrix[[0, 1, 1, 2], [1, 0, 2, 1]] = 1
    labelled = pd.DataFrame(matrix, PLACES, PLACES).iloc[::-1, [1, 0, 3, 2]]
    twice = pd.concat([BORDERS, BORDERS.rename(columns={"a": "b", "b": "a"})])
    for adjacency in (BORDERS, twice, labelled, {"origin": matrix, "destination": BORDERS}):
        chex.assert_trees_all_close(build(adjacency=adjacency), build(adjacency=matrix))


def test_absent_pairs():
    counted = FLOWS[FLOWS["count"] > 0]
    chex.assert_trees_all_close(build(counted, absent="zero"), build())
    assert build(counted, absent="missing").num_observations == len(counted) < 36


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"flows": FLOWS[1:]},
            "absent from flows, the first at period 2, origin 'A', destination 'B'",
        ),
        ({"flows": pd.concat([FLOWS, FLOWS[3:4]])}, "repeated entry for period 2, origin 'B'"),
        ({"flows": FLOWS.assign(count=-1)}, "negative count"),
        ({"flows": FLOWS.assign(count=0)}, "nothing to fit"),
        ({"count": "people"}, "no column 'people'"),
        ({"covariates": FLOWS}, "the count itself"),
        ({"covariates": PAIRS[1:]}, "no row for origin 'A', destination 'B'"),
        (
            {"covariates": PAIRS.assign(km=np.arange(12)), "log": ["km"]},
            "zero or negative value at column 'km', row 0",
        ),
        ({"covariates": PAIRS.assign(km=np.nan)}, "missing.*column 'km'"),
        ({"covariates": DAILY[20:], "periods": PERIODS}, "starts too late.*by 2020-01-31"),
        ({"covariates": DAILY.drop(index=40), "periods": PERIODS}, "no row for 2020-02-24"),
        ({"covariates": DAILY[:-1], "periods": PERIODS}, "ends on 2020-04-14"),
        ({"adjacency": np.triu(np.ones((4, 4)))}, "asymmetric"),
        (
            {"adjacency": pd.DataFrame({"a": list("ABC"), "b": list("BAD")})},
            "asymmetric.*'C' to 'D'",
        ),
        ({"adjacency": pd.DataFrame({"a": ["a"], "b": ["b"]})}, "names none of the origins"),
        ({"effects": ["time"]}, "Choose from"),
    ],
)
def test_bad_tables(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)


def test_unknown_cells_are_named():
    fit = vj.load(ROOT / "tests/interop/data/gravity-v1.vista")
    with pytest.raises(ValueError, match="unknown label 'Z'"):
        fit.predict({"period": [0], "origin": ["Z"], "destination": ["D1"]})


@slow
@pytest.mark.parametrize("select", ["ebic", "cv"])
def test_recovers_the_effects_and_the_shift(select):
    small = {"periods": 16, "origins": 6, "destinations": 9, "indicators": 5}
    tables, truth = vj.simulate_gravity(
        jax.random.key(0), intercept=-1.0, dispersion=10.0, zero_prob=0.3, **small
    )
    fit = vj.fit(vj.gravity(**tables), select=select)
    assert {n for n, x in zip(fit.labels("coef"), fit.params["coef"], strict=True) if x} == set(
        truth["coef"]
    )
    assert abs(fit.params["lag_shift"] - 20) < 3
    assert abs(fit.params["origin_effect"].sum()) < 1e-9
    assert fit.predict(tables["flows"]).sum() == pytest.approx(
        tables["flows"]["count"].sum(), rel=0.2
    )
    upper = fit.predict_interval(tables["flows"], 0.8, num_samples=400)[1]
    counts = np.asarray(tables["flows"]["count"])
    # A count can equal the end, so a tenth lies between the shares without and with the ties.
    assert np.mean(counts > upper) < 0.13
    assert np.mean(counts >= upper) > 0.07
