"""Simulated flows from the gravity model. They stand for no real place or time."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.signal
from jax import Array

from vista_jax.models.gravity.lag import lag_filter
from vista_jax.models.gravity.priors import AR1, CAR, Graph

_LEAD_DAYS = 60
_DAILY_CORRELATION = 0.9
_EFFECT_SIZES = (0.6, -0.5, 0.4)


class Simulation(NamedTuple):
    """Simulated data.

    Attributes:
        tables: The arguments of `gravity`, so that `vj.gravity(**tables)` is the problem.
        truth: The value of each site. `truth["coef"]` maps the real covariates to their effects.
    """

    tables: dict[str, Any]
    truth: dict[str, Any]


def _lattice(size: int) -> np.ndarray:
    """Returns the adjacency of places laid out in rows."""
    row, column = np.divmod(np.arange(size), int(np.ceil(np.sqrt(size))))
    return 1.0 * (np.abs(row - row[:, None]) + np.abs(column - column[:, None]) == 1)


def _long(**axes: Any) -> dict[str, np.ndarray]:
    grids = np.meshgrid(*axes.values(), indexing="ij")
    return {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}


def simulate_gravity(
    key: Array,
    *,
    periods: int = 48,
    origins: int = 18,
    destinations: int = 66,
    indicators: int = 68,
    shift: float = 20.0,
    width: float = 5.0,
    intercept: float = -3.6,
    dispersion: float = 500.0,
    zero_prob: float = 0.6,
) -> Simulation:
    """Draws a data set. The defaults give the size of the paper's, with about 96% zeros.

    Periods last 11 to 31 days. Each place has daily AR(1) indicators, of which three at each end
    have an effect. Places lie on a lattice, which gives the adjacency.

    Args:
        key: A random key.
        periods: The number of periods.
        origins: The number of origins.
        destinations: The number of destinations, which are other places.
        indicators: The number of daily indicators at each end; at least three.
        shift: The lag, in days, from 0 to 40.
        width: The width of the filter, in days.
        intercept: The log of the typical daily flow.
        dispersion: The dispersion of one day's flow.
        zero_prob: The chance of an excess zero.
    """
    if indicators < len(_EFFECT_SIZES) or not 0 <= shift <= 40:
        raise ValueError(
            f"Need 3 or more indicators and a shift in [0, 40]; got {indicators}, {shift}."
        )
    keys = jax.random.split(key, 4)
    rng = np.random.default_rng(np.asarray(jax.random.bits(keys[0], (4,), np.uint32)))
    lengths = rng.integers(11, 32, periods)
    end = _LEAD_DAYS + np.cumsum(lengths) - 1
    start, days = end - lengths + 1, np.arange(end[-1] + 1)
    truth: dict[str, Any] = {"coef": {}, "intercept": intercept, "lag_shift": shift}
    truth |= {"lag_width": width, "dispersion": dispersion, "zero_prob": zero_prob}

    def draw_effects(axis: str, prior: Any, key: Array) -> np.ndarray:
        effects = np.asarray(prior.sample(key), float)
        truth[f"{axis}_effect"] = effects - effects.mean()
        truth[f"{axis}_variance"] = float(prior.scale) ** 2
        truth[f"{axis}_correlation"] = float(prior.correlation)
        return truth[f"{axis}_effect"]

    rate = intercept + draw_effects("period", AR1(0.5, 0.7, periods), keys[1])[:, None, None]
    places, covariates, adjacency = {}, [], {}
    for axis, size, other in (("origin", origins, 2), ("destination", destinations, 1)):
        places[axis] = [f"{axis[0].upper()}{i + 1}" for i in range(size)]
        adjacency[axis] = _lattice(size)
        prior = CAR(1.2, 0.8, Graph.from_adjacency(adjacency[axis]))
        shocks = rng.normal(size=(days.size, size, indicators))
        daily = scipy.signal.lfilter([0.6], [1, -_DAILY_CORRELATION], shocks, axis=0)
        real = rng.choice(indicators, len(_EFFECT_SIZES), replace=False)
        series = daily[..., real] @ np.array(_EFFECT_SIZES)
        level = np.asarray(lag_filter(series, start, end, shift, width), float)
        rate = rate + np.expand_dims(level + draw_effects(axis, prior, keys[1 + other]), other)
        truth["coef"] |= {f"{axis}: x{j}": b for j, b in zip(real, _EFFECT_SIZES, strict=True)}
        columns = {f"x{j}": daily[..., j].ravel() for j in range(indicators)}
        covariates.append(_long(day=days, **{axis: places[axis]}) | columns)

    failures = lengths[:, None, None] / dispersion
    counts = rng.poisson(rng.gamma(failures, dispersion * np.exp(rate)))
    counts *= rng.random(counts.shape) > zero_prob
    tables = {
        "flows": _long(period=np.arange(periods), **places) | {"count": counts.ravel()},
        "covariates": covariates,
        "periods": {"period": np.arange(periods), "start": start, "end": end},
        "adjacency": adjacency,
    }
    return Simulation(tables, truth)
