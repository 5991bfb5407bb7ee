"""The gravity model on refugee counts in Africa, scored on held-out cells beside Poisson.

The input is a CSV of year, origin, destination, refugees, asylum_seekers, refugee_like and oip,
from the UNHCR Refugee Population Statistics Database (CC BY 4.0). Beside it lie `countries.csv`
(iso3, region, subregion, lat, lon, area, landlocked, languages) and `borders.csv` (a, b), from
github.com/mledoze/countries (ODbL 1.0).

The counts are stocks at the end of each year, and an absent pair is zero. A flow here is the rise
in a pair's total stock over a year, or zero if it fell. That understates arrivals wherever people
also left, were naturalised or died.
"""

import argparse
import pathlib
import sys

import jax
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics.pairwise import haversine_distances
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import vista_jax as vj
from examples.csv_tables import read_csv
from examples.figures import save

KEYS = ["year", "origin", "destination"]
STOCKS = ["refugees", "asylum_seekers", "refugee_like", "oip"]
EARTH_RADIUS_KM = 6371


def to_flows(stocks: pd.DataFrame, places: pd.Index, since: int) -> pd.DataFrame:
    """Returns every pair in every year, with its flow and its earlier stock."""
    stocks = stocks.astype({"year": int}).set_index(KEYS)[STOCKS].sum(axis=1)
    if stocks.index.has_duplicates:
        raise ValueError(
            f"The stocks repeat {stocks.index[stocks.index.duplicated()][0]}. Keep one row."
        )
    inside = stocks.reset_index().query(
        "origin in @places and destination in @places and year >= @since"
    )
    if inside.year.nunique() < 2:
        raise ValueError(f"The stocks need two years, from {since} on, within the region.")
    years, ends = (
        range(inside.year.min(), inside.year.max() + 1),
        sorted({*inside.origin, *inside.destination}),
    )
    if gaps := sorted(set(years) - set(inside.year)):
        raise ValueError(f"The stocks skip {gaps[0]}, so the flows around it are unknown.")
    stock = stocks.reindex(
        pd.MultiIndex.from_product([years, ends, ends], names=KEYS), fill_value=0
    )
    before = stock.groupby(KEYS[1:]).shift()
    flows = pd.DataFrame(
        {"flow": (stock - before).clip(lower=0), "log earlier stock": np.log1p(before)}
    )
    return flows.dropna().reset_index().query("origin != destination")


def describe_pairs(countries: pd.DataFrame, borders: pd.DataFrame) -> pd.DataFrame:
    pairs = pd.MultiIndex.from_product([countries.index] * 2, names=KEYS[1:])
    spoken = countries.languages.str.get_dummies(";").to_numpy()
    subregion, touching = (
        countries.subregion.to_numpy(),
        set(zip(borders.a, borders.b, strict=True)),
    )
    distance = EARTH_RADIUS_KM * haversine_distances(np.radians(countries[["lat", "lon"]]))
    columns = {
        "log distance": np.log1p(distance).ravel(),
        "border": [pair in touching or pair[::-1] in touching for pair in pairs],
        "shared language": (spoken @ spoken.T > 0).ravel(),
        "same subregion": (subregion[:, None] == subregion).ravel(),
    }
    return pd.DataFrame(columns, pairs).astype(float).reset_index()


def poisson_log_score(cells: pd.DataFrame, held_out: np.ndarray) -> float:
    """Scores a Poisson regression with the same covariates, and fixed effects for each key."""
    columns = make_column_transformer((OneHotEncoder(), KEYS), remainder=StandardScaler())
    model = make_pipeline(columns, PoissonRegressor(alpha=1e-6, solver="newton-cholesky"))
    X, y = cells.drop(columns="flow"), cells.flow
    mean = model.fit(X[~held_out], y[~held_out]).predict(X[held_out])
    return float(stats.poisson.logpmf(y[held_out], mean).mean())


def log_score(fit: vj.Fit, cells: pd.DataFrame) -> float:
    excess, dispersion = float(fit.params["zero_prob"]), float(fit.params["dispersion"])
    mean = np.asarray(fit.predict(cells)) / (1 - excess)
    count = np.log1p(-excess) + stats.nbinom.logpmf(
        cells.flow, 1 / dispersion, 1 / (1 + dispersion * mean)
    )
    return float(np.where(cells.flow == 0, np.logaddexp(np.log(excess), count), count).mean())


def run(args: argparse.Namespace) -> None:
    folder, options = (
        args.folder or args.stocks.parent,
        {"encoding": args.encoding, "decimal": args.decimal},
    )
    countries = read_csv(
        folder / "countries.csv",
        ["iso3", "region", "subregion", "languages"],
        ["lat", "lon", "area", "landlocked"],
        **options,
    )
    borders = read_csv(folder / "borders.csv", ["a", "b"], **options)
    stocks = read_csv(args.stocks, KEYS[1:], counts=["year", *STOCKS], **options)
    stocks = stocks.assign(**{end: stocks[end].str.upper() for end in KEYS[1:]})
    if unknown := sorted({*stocks.origin, *stocks.destination} - {*countries.iso3}):
        print(f"Left out, as countries.csv lacks them: {', '.join(map(ascii, unknown))}")
    countries = countries[countries.region == args.region].set_index("iso3")
    flows, pairs = to_flows(stocks, countries.index, args.since), describe_pairs(countries, borders)
    print(
        f"{len(flows):,} cells, {np.mean(flows.flow == 0):.1%} zeros, "
        f"{flows.flow.sum():,.0f} people"
    )

    held_out = np.random.default_rng(0).random(len(flows)) < 0.1
    problem = vj.gravity(
        flows[~held_out],
        [flows.drop(columns="flow"), pairs, countries[["area", "landlocked"]].reset_index()],
        period="year",
        count="flow",
        place="iso3",
        log=["area"],
        adjacency=borders,
        absent="missing",
    )
    if args.check:
        return
    fit = vj.fit(problem)
    print(fit.summary())
    peer = poisson_log_score(flows.merge(pairs), held_out)
    print(f"Held-out log score for each cell: {log_score(fit, flows[held_out]):.3f}")
    print(f"Poisson with fixed effects:       {peer:.3f}")
    save(vj.plot.effects(fit, "destination_effect").figure, "refugee_destinations")
    if args.path:
        save(vj.plot.gravity(vj.path(problem, num=20), chosen=fit)[0].figure, "refugee_path")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("stocks", type=pathlib.Path, help="the CSV of stocks, which may be gzipped")
    parser.add_argument("--folder", type=pathlib.Path, help="where the other two files are")
    parser.add_argument("--region", default="Africa")
    parser.add_argument("--since", type=int, default=2000, help="the first year of stocks")
    parser.add_argument("--encoding", help="if not UTF-8")
    parser.add_argument("--decimal", choices=".,", help="the decimal mark, if it is ambiguous")
    parser.add_argument("--check", action="store_true", help="read the files, and do not fit")
    parser.add_argument("--path", action="store_true", help="also draw the path")
    jax.config.update("jax_enable_x64", True)
    try:
        run(parser.parse_args())
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
