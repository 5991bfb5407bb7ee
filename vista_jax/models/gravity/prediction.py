"""Expected flows from a fitted gravity model."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.models.families import FAMILIES
from vista_jax.models.gravity.cells import AXES, Grid
from vista_jax.models.gravity.design import Design
from vista_jax.models.gravity.tables import Table
from vista_jax.models.sites import Params, pytree, static


def on_grid(vectors: Params) -> Any:
    """Sums whichever of the three effects are present, each along its own axis."""
    return sum(
        jnp.expand_dims(vectors[f"{name}_effect"], [other for other in range(3) if other != axis])
        for axis, name in enumerate(AXES)
        if f"{name}_effect" in vectors
    )


@pytree
class GravityPredictor:
    """What a fitted gravity model needs in order to predict.

    Attributes:
        family: The name of the family.
        grid: The labels of the cells.
        design: The standardised covariates.
        centre: The mean of each covariate.
        spread: Its standard deviation.
        lengths: The length of each period, in a shape that broadcasts to the grid.
        known: Which cells have every covariate.
    """

    family: str = static()
    grid: Grid = static()
    design: Design
    centre: Array
    spread: Array
    lengths: Array
    known: Array

    def read(self, params: Params, cells: Any, offset: Any = None) -> Array:
        """Returns the position of each row of a table of cells."""
        if offset is not None:
            raise ValueError(
                "A gravity model takes no offset: the periods' lengths are its exposure."
            )
        position = self.grid.locate(Table.read("cells", cells))
        if (gaps := position[~np.asarray(self.known).ravel()[position]]).size:
            raise ValueError(
                f"The covariates do not cover {self.grid.describe(gaps[0])}. Add them, "
                "and fit again."
            )
        return jnp.asarray(position)

    def _arguments(self, params: Params, position: Array) -> tuple[Array, Params]:
        lag = jnp.array([params.get("lag_shift", 0.0), params.get("lag_width", 1.0)])
        fixed = self.design.at(lag).dot(params["coef"] * self.spread)
        fixed += params["intercept"] + params["coef"] @ self.centre
        rate, lengths = (
            jnp.broadcast_to(part, self.grid.shape).ravel()[position]
            for part in (fixed + on_grid(params), self.lengths)
        )
        return rate + jnp.log(lengths), params | {
            "dispersion": params.get("dispersion", 0) / lengths
        }

    def mean(self, params: Params, position: Array) -> Array:
        """Returns the expected flow in each cell."""
        return FAMILIES[self.family].mean(*self._arguments(params, position))

    def draw(self, key: Array, params: Params, position: Array) -> Array:
        """Draws a flow for each cell."""
        return FAMILIES[self.family].distribution(*self._arguments(params, position)).sample(key)
