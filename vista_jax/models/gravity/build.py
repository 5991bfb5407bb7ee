"""`gravity`: from a user's tables to a problem."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np

from vista_jax.models.checks import choose, require_count
from vista_jax.models.counts import saturated_loss
from vista_jax.models.design import ColumnMoments
from vista_jax.models.families import FAMILIES
from vista_jax.models.gravity.adjacency import read_graph
from vista_jax.models.gravity.cells import AXES, Grid, read_counts, read_grid
from vista_jax.models.gravity.covariates import Block, read_blocks
from vista_jax.models.gravity.design import Design, standardise
from vista_jax.models.gravity.prediction import GravityPredictor
from vista_jax.models.gravity.priors import Chain, Graph
from vista_jax.models.gravity.problem import Gravity
from vista_jax.models.gravity.start import first_estimates, scan_lags
from vista_jax.models.gravity.tables import Table
from vista_jax.models.problem import Problem, Sparsity
from vista_jax.models.regression import WEAK_PRIOR_SD
from vista_jax.models.sites import Readout, Site, flatten, on_device, unflatten
from vista_jax.penalty.groups import Groups

# The mean and sd of normal priors on the log of a variance, and on the logit of a correlation.
_VARIANCE_PRIOR = (-1.0, 2.0)
_CORRELATION_PRIOR = (0.0, 1.5)
# The sds of priors about the scanned lag: on the logit of the shift's range, and on the log width.
_SHIFT_SD, _WIDTH_SD = 0.7, 0.7

type _Scalars = dict[str, tuple[str, tuple[float, float]]]


def _names(argument: str, chosen: Any, options: Collection[Any]) -> list[Any]:
    chosen = [chosen] if isinstance(chosen, str) else list(chosen or ())
    if unknown := [name for name in chosen if name not in options]:
        raise ValueError(f"{argument} names {unknown[0]!r}. Choose from: {list(options)}.")
    return chosen


def _effects(
    grid: Grid, effects: Any, autocorrelation: bool, adjacency: Any
) -> tuple[dict[str, Graph | Chain], _Scalars]:
    """Returns the structure of each set of effects, and the scalars that govern them."""
    structures: dict[str, Graph | Chain] = {}
    scalars: _Scalars = {}
    for axis, labels in zip(AXES, grid.labels, strict=True):
        if axis not in _names("effects", effects, AXES) or len(labels) < 2:
            continue
        graph = None if axis == "period" else read_graph(adjacency, axis, labels)
        structures[axis] = graph or Chain(len(labels))
        scalars[f"{axis}_variance"] = ("greater_than", _VARIANCE_PRIOR)
        if graph is not None or (axis == "period" and autocorrelation):
            scalars[f"{axis}_correlation"] = ("interval", _CORRELATION_PRIOR)
    return structures, scalars


def _readout(sites: tuple[Site, ...], columns: ColumnMoments, centre: float, reach: int) -> Readout:
    """Undoes the standardising, and centres each set of effects."""
    scale = flatten(sites, {"coef": columns.inverse_scale}, 1.0, np)
    positions = unflatten(sites, np.arange(scale.size))
    effects = [index for name, index in positions.items() if name.endswith("_effect")]
    rows = np.concatenate([positions["intercept"][None], *effects])
    mix = np.zeros((rows.size, scale.size))
    mix[0, positions["coef"]] = -columns.centre * columns.inverse_scale
    for index in effects:
        mix[np.ix_(np.flatnonzero(np.isin(rows, index)), np.asarray(index))] = -1 / index.size
    bounds: Any = (
        {s.name: -reach * (s.name == "lag_shift") * 1.0 for s in sites if s.support != "real"},
        {
            s.name: reach * 1.0 if s.name == "lag_shift" else 1.0
            for s in sites
            if s.support == "interval"
        },
    )
    return Readout(sites, flatten(sites, {"intercept": centre}, 0.0, np), scale, rows, mix, *bounds)  # type: ignore[arg-type]


def _sparsity(sites: tuple[Site, ...], blocks: Sequence[Block], factor: np.ndarray) -> Sparsity:
    """Makes one group of the indicators of each text column."""
    factors = flatten(sites, {"coef": factor}, 0.0, np)
    owners = [(i, source) for i, block in enumerate(blocks) for source in block.sources]
    labels = np.arange(factors.size)
    labels[: len(owners)] = [owners.index(owner) for owner in owners]
    groups = Groups(labels) if len(set(owners)) < len(owners) else Groups()  # type: ignore[arg-type]
    return Sparsity(factors, np.ones_like(factors), groups)  # type: ignore[arg-type]


def gravity(
    flows: Any,
    covariates: Any,
    *,
    period: str = "period",
    origin: str = "origin",
    destination: str = "destination",
    count: str = "count",
    place: str = "place",
    day: str = "day",
    absent: str | None = None,
    periods: Any = None,
    adjacency: Any = None,
    log: Sequence[str] = (),
    unpenalised: Sequence[str] = (),
    effects: Sequence[str] = AXES,
    autocorrelation: bool = True,
    lag: bool = True,
    max_shift: int = 30,
    zero_inflation: bool = True,
    overdispersion: bool = True,
) -> Problem:
    """Makes the paper's gravity model of flows between places, which selects among the covariates.

    Unless it is an excess zero, a count has mean `m = length * exp(intercept + covariates @ coef +
    effects)` and variance `m + m**2 * dispersion / length`, with `length` that of its period.
    A table is a pandas or Polars frame, or a dict of columns.

    Args:
        flows: A table of period, origin, destination and count. Other columns are not read.
        covariates: A table, or a list of them. A table's key columns give its level: any of period
            or day, origin and destination. A table keyed by place serves both ends of the flow.
            Every other column is a covariate.
        period: The name of that key column, in every table.
        origin: Likewise.
        destination: Likewise.
        count: The name of the column of counts.
        place: The name of the key column in a table of places.
        day: The name of the key column in a daily table. It holds dates or whole numbers.
        absent: What a pair with no row means: "zero" or "missing". Required if there is one. Flows
            within a place are left out unless the table lists some.
        periods: A table of period, "start" and "end", the first and last day. Without it all
            periods have length one, and daily covariates need each period to be a day.
        adjacency: For CAR effects: a table of borders with two columns, a labelled square frame, a
            matrix over the sorted places, or a dict of these by "origin" and "destination".
            None makes the places' effects independent.
        log: The covariate columns to take the log of.
        unpenalised: The covariate columns that stay in the model.
        effects: The axes that have random effects.
        autocorrelation: Whether the period effects are AR(1), rather than independent.
        lag: Whether to learn a shift and width. If not, daily covariates are averaged by period.
        max_shift: The largest shift, in days. Daily tables must start this early.
        zero_inflation: Whether some zeros are in excess of the count distribution.
        overdispersion: Whether counts are negative binomial, rather than Poisson.
    """
    require_count("max_shift", max_shift, 1)
    if absent is not None:
        choose("absent", absent, ("zero", "missing"))
    listed = covariates if isinstance(covariates, list | tuple) else [covariates]
    tables = [Table.read(f"covariates[{i}]", table) for i, table in enumerate(listed)]
    keys, table = (period, origin, destination), Table.read("flows", flows)
    offered = [c for t in tables for c in t.columns if c not in (*keys, place, day)]
    if count in offered:
        raise ValueError(
            f"covariates hold {count!r}, the count itself. Drop that column from them."
        )
    daily = any(day in t.columns for t in tables) and (day != period or periods is None)
    grid, calendar = read_grid(table, keys, periods, daily)
    counts, observed = read_counts(table, grid, count, absent)
    options = {"grid": grid, "observed": observed, "calendar": calendar, "day": day, "place": place}
    options |= {"reach": max_shift * lag, "log": _names("log", log, offered)}
    blocks = [block for t in tables for block in read_blocks(t, **options)]  # type: ignore[arg-type]
    names = [name for block in blocks for name in block.names]
    if not names or len(set(names)) < len(names):
        twice = [name for name in names if names.count(name) > 1]
        what = f"{twice[0]!r} twice. Rename one" if twice else "nothing but keys. Add a covariate"
        raise ValueError(f"covariates hold {what}.")

    lengths = np.ones(grid.shape[0]) if calendar is None else 1.0 + calendar.end - calendar.start
    lengths = lengths[:, None, None]
    family = "zero_inflated_" * zero_inflation + ("poisson", "negative_binomial")[overdispersion]
    structures, scalars = _effects(grid, effects, autocorrelation, adjacency)
    scalars = {"intercept": ("real", (0.0, WEAK_PRIOR_SD)), **scalars}
    for n in FAMILIES[family].nuisance:
        scalars[n.name] = (n.support, (n.prior_mean, n.prior_sd))
    scanned = None
    if daily and lag and calendar is not None:
        scanned = scan_lags(
            blocks, calendar, counts * lengths.mean() / lengths, observed, max_shift
        )
        scalars["lag_shift"] = ("interval", (2 * math.atanh(scanned[0] / max_shift), _SHIFT_SD))
        scalars["lag_width"] = ("greater_than", (math.log(scanned[1]), _WIDTH_SD))
    design, columns, known = standardise(blocks, calendar, observed, scanned, max_shift)
    design = jax.device_put(design)

    sites = (
        Site("coef", (len(names),), "real", True, ("covariate",), (tuple(names),)),
        *(Site(name, (), support) for name, (support, _) in scalars.items()),
        *(
            Site(f"{axis}_effect", (len(labels),), dims=(axis,), labels=(labels,))
            for axis, labels in zip(AXES, grid.labels, strict=True)
            if axis in structures
        ),
    )
    kept = _names("unpenalised", unpenalised, offered)
    factor = np.array([source not in kept for block in blocks for source in block.sources], float)
    varies = columns.inverse_scale > 0
    spread = varies / np.where(varies, columns.inverse_scale, 1)
    centre, positive = math.log(counts.sum() / np.sum(lengths * observed)), np.flatnonzero(counts)
    padding = (0, min(2 ** positive.size.bit_length(), counts.size) - positive.size)
    nonzero = np.pad(counts.flat[positive], padding)
    start = {name: prior[0] for name, (_, prior) in scalars.items()}
    start |= first_estimates(counts, observed, lengths, structures)
    fields: dict[str, Any] = {
        "readout": _readout(sites, columns, centre, max_shift),
        "sparsity": _sparsity(sites, blocks, factor),
        "start": flatten(sites, start, 0.0, np),
        "output": GravityPredictor(family, grid, design, columns.centre, spread, lengths, known),  # type: ignore[arg-type]
        "weights": observed.astype(float),
        "positive": np.pad(positive, padding, "edge"),
        "counts": nonzero,
        "constants": saturated_loss(np, nonzero),
        "offset": centre + np.log(lengths),
        "ridge": np.where(varies, (factor == 0) * WEAK_PRIOR_SD**-2, 1.0),
        "slopes": () if scanned is None else jax.jit(Design.slopes)(design, np.array(scanned)),
        "structures": structures,
        "priors": {name: np.array(prior) for name, (_, prior) in scalars.items()},
    }
    return on_device(Gravity(**fields))
