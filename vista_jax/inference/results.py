"""`Fit` and `Path`: immutable pytrees that hold results."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.inference.posterior import Posterior, central_quantiles
from vista_jax.inference.summary import Summary, entry_labels, summarise_fit, summarise_path
from vista_jax.models.checks import choose, is_concrete, require_count, require_memory
from vista_jax.models.sites import Params, Readout, pytree, static
from vista_jax.optim.status import Status

_SHARED = ("readout", "predictor", "method")


def _check_level(level: Any) -> None:
    if is_concrete(level) and not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as in 0.95; got {level}.")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Result:
    """What a fit and a path share."""

    params: Params
    tau: Array
    level: Array
    lam: Params
    objective: Array
    iterations: Array
    status: Array
    converged: Array
    posterior: Posterior
    readout: Readout
    predictor: Any
    method: str = static()

    def _each(self, function: Callable[[Fit], Any]) -> Any:
        """Applies a function of one fit along the path's axis and any axes that `vmap` added."""
        if self.readout.shift.ndim > 1:
            return jax.vmap(lambda result: result._each(function))(self)
        # Accelerators lower the precision of matrix products by default.
        with jax.default_matmul_precision("highest"):
            if isinstance(self, Fit):
                return function(self)
            return jax.lax.map(lambda point: function(self._fit(point)), self._points())

    def _points(self) -> dict[str, Any]:
        return {
            f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name not in _SHARED
        }

    def _fit(self, point: dict[str, Any]) -> Fit:
        return Fit(**point, **{name: getattr(self, name) for name in _SHARED})

    def interval(
        self, level: float = 0.95, kind: str = "calibrated"
    ) -> dict[str, tuple[Array, Array]]:
        """Returns `(lower, upper)` for each site, conditional on the selected terms.

        The interval of a zeroed coefficient reflects tau more than the data. It does not bound the
        effect that the coefficient might have. Under `method="map"` it is the point zero.

        Args:
            level: The probability inside each interval.
            kind: "calibrated" accounts for correlation between the parameters. "variational" is the
                paper's mean-field interval, which is too narrow when columns are correlated.
        """
        _check_level(level)
        calibrated = choose("kind", kind, ("calibrated", "variational")) == "calibrated"
        if not calibrated and self.method == "map":
            raise ValueError(
                "A MAP fit has no variational interval. Use kind='calibrated' or method='sbl'."
            )
        return _interval(self, level, calibrated)

    def sample(self, key: Array, num_samples: int) -> Params:
        """Draws every site from the distribution behind the calibrated intervals.

        The draws carry the correlations, and lead with an axis of `num_samples`, as
        `numpyro.infer.Predictive` expects. A path's axis comes before that one.
        """
        require_count("num_samples", num_samples, 1)
        return _sample(self, key, num_samples)

    def _read(self, X: Any, offset: Any) -> Any:
        if self.predictor is None:
            raise TypeError(
                "Only `glm` and `gravity` fits predict. For a NumPyro model, "
                "pass `fit.sample(key, 1000)` "
                "to numpyro.infer.Predictive."
            )
        return self.predictor.read(self.params, X, offset)

    def predict(self, X: Any, *, offset: Any = None) -> Array:
        """Returns the mean response at the estimates: the median for "cauchy" and "student_t".

        Args:
            X: New rows, in any form that `glm` takes; a frame is matched by column name. For a
                gravity model, a table of cells.
            offset: Their offset, which is required if the fit had one.
        """
        return _predict(self, self._read(X, offset))

    def predict_interval(
        self,
        X: Any,
        level: float = 0.95,
        *,
        offset: Any = None,
        kind: str = "response",
        key: Array | None = None,
        num_samples: int = 2000,
    ) -> tuple[Array, Array]:
        """Returns the lower and upper ends of an interval for each new row, by simulation.

        Args:
            X: New rows, as in `predict`.
            level: The probability inside each interval.
            offset: As in `predict`.
            kind: "response" covers a new observation. "mean" covers what `predict` estimates.
                Classes have no order, so for a classifier use "mean".
            key: A random key. None means a fixed one.
            num_samples: The number of draws.
        """
        _check_level(level)
        response = choose("kind", kind, ("response", "mean")) == "response"
        require_count("num_samples", num_samples, 1)
        key, data = jax.random.key(0) if key is None else key, self._read(X, offset)
        means = jax.eval_shape(_predict, self, data)
        rows = means.shape[self.tau.ndim]
        # The draws and a sorted copy, for each fit of a batch. A path's points take turns.
        copies = 2 * math.prod(self.readout.shift.shape[:-1])
        require_memory(
            float(copies * rows) * num_samples * means.dtype.itemsize,
            f"Simulating {num_samples:,} draws for {rows:,} rows",
            "Pass the rows in batches, or lower num_samples.",
        )
        return _predict_interval(self, data, level, key, response, num_samples)

    def labels(self, site: str) -> list[str]:
        """Returns the name of each entry of a site, in the order of its flattened array."""
        described = {s.name: s for s in self.readout.sites}[choose("site", site, self.params)]
        return entry_labels(described, self.params[site].shape[self.tau.ndim :])

    def support_size(self) -> Array:
        """Returns the number of nonzero penalised coefficients."""
        return jnp.sum(self.posterior.laplace & (abs(self.posterior.location) > 0), axis=-1)


@pytree
class Fit(_Result):
    """One stationary point, with its intervals.

    Attributes:
        params: The estimate of each site on its constrained scale. Sparse sites hold exact zeros.
        tau: The strength of the penalty.
        level: The score, in standard errors, that a term needed to enter.
        lam: The weights of each sparse site; zero where an entry is not penalised.
        objective: The value of the objective.
        iterations: The rounds that the solver took.
        status: A code; `message` explains it.
        converged: Whether the status is `Status.CONVERGED`.
        method: "sbl" or "map".
    """

    @property
    def message(self) -> str:
        """How the solve ended, and what to do if it did not converge."""
        return Status(int(self.status)).message

    def summary(self, level: float = 0.95) -> Summary:
        """Returns a table of estimates and intervals, for a terminal, a notebook or a frame."""
        return summarise_fit(self, level)

    def __repr__(self) -> str:
        if not is_concrete(self.tau) or np.ndim(self.tau):
            return f"Fit(method={self.method!r}, batch shape {np.shape(self.tau)})"
        selected = f"{int(self.support_size())} of {int(np.sum(self.posterior.laplace))} selected"
        status = Status(int(self.status)).name.lower()
        return f"Fit(method={self.method!r}, {selected}, tau={float(self.tau):.4g}, {status})"


@pytree
class Path(_Result):
    """The fields and methods of `Fit`, with a leading axis. `path[i]` is a `Fit`."""

    def __len__(self) -> int:
        return self.tau.shape[-1]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise IndexError(f"The path has {len(self)} points; there is no point {index}.")
        where = (slice(None),) * (self.tau.ndim - 1) + (index,)
        points = jax.tree.map(lambda leaf: leaf[where], self._points())
        return (
            dataclasses.replace(self, **points)
            if points["tau"].ndim == self.tau.ndim
            else self._fit(points)
        )

    def __iter__(self) -> Iterator[Fit]:
        return (self[index] for index in range(len(self)))

    def summary(self) -> Summary:
        """Returns a table with one row for each point."""
        return summarise_path(self)

    def __repr__(self) -> str:
        if not is_concrete(self.tau) or np.ndim(self.tau) != 1:
            return f"Path(method={self.method!r}, batch shape {np.shape(self.tau)})"
        sizes = np.asarray(self.support_size())
        return (
            f"Path(method={self.method!r}, {len(self)} points, "
            f"{sizes.min()} to {sizes.max()} selected, "
            f"{int(np.sum(self.converged))} converged)"
        )


@functools.partial(jax.jit, static_argnums=2)
def _interval(result: _Result, level: Array, calibrated: bool) -> dict[str, tuple[Array, Array]]:
    return result._each(lambda fit: fit.posterior.interval(fit.readout, level, calibrated))


@functools.partial(jax.jit, static_argnums=2)
def _sample(result: _Result, key: Array, count: int) -> Params:
    keys = jax.random.split(key, count)
    return result._each(
        lambda fit: jax.vmap(lambda one: fit.posterior.draw(one, fit.readout))(keys)
    )


@jax.jit
def _predict(result: _Result, data: Any) -> Array:
    return result._each(lambda fit: fit.predictor.mean(fit.params, data))


@functools.partial(jax.jit, static_argnums=(4, 5))
def _predict_interval(
    result: _Result, data: Any, level: Array, key: Array, response: bool, count: int
) -> Any:
    def ends(fit: Fit) -> tuple[Array, Array]:
        def simulate(one: Array) -> Array:
            params = fit.posterior.draw(jax.random.fold_in(one, 0), fit.readout)
            if response:
                return fit.predictor.draw(jax.random.fold_in(one, 1), params, data).astype(
                    fit.tau.dtype
                )
            return fit.predictor.mean(params, data)

        # `lax.map` cannot join batches that are empty.
        batch = 100 if jax.eval_shape(_predict, fit, data).size else None
        draws = jax.lax.map(simulate, jax.random.split(key, count), batch_size=batch)
        return central_quantiles(draws, level, "nearest")

    return result._each(ends)
