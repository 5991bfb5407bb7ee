"""The warnings that follow a solve outside `jit`."""

import itertools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vista_jax.inference.moves import prices, total_price
from vista_jax.inference.results import Fit, Path
from vista_jax.inference.settings import Settings, sample_size
from vista_jax.inference.validation import largest_margin
from vista_jax.models.checks import SeparationWarning, is_concrete, listed
from vista_jax.models.problem import Problem
from vista_jax.models.sites import Params, flatten, unflatten
from vista_jax.optim.status import Status

# A hidden term must beat its price in the extended BIC by this much, so that chance seldom warns.
_CLEAR_MARGIN = 5.0


class ConvergenceWarning(UserWarning):
    """A solve did not reach a stationary point. The message says why, and what to do."""


class OverdispersionWarning(UserWarning):
    """Counts vary more than a Poisson family allows, so the selected terms may be false."""


class Findings(NamedTuple):
    """What the warnings need. The fit's program returns it, to spare compiling a second one.

    Attributes:
        price: The support's `price_over_dispersion`.
        unchosen: The terms that entered the last solve although the extended BIC left them out.
    """

    price: Array
    unchosen: Array


def warn_about(problem: Problem, result: Fit | Path) -> None:
    """Warns about a concrete result. Inside `jit`, its `status` is all there is."""
    if not is_concrete(result.status, problem):
        return
    status = np.atleast_1d(result.status)
    if failed := np.flatnonzero(status).tolist():
        causes = [
            Status(code)
            for code in dict.fromkeys(status[failed].tolist())
            if code != Status.NOT_REACHED
        ]
        what = (
            "The fit"
            if isinstance(result, Fit)
            else f"{len(failed)} of {status.size} points, from point {failed[0]},"
        )
        warnings.warn(
            f"{what} did not converge. {' '.join(c.message for c in causes)}", ConvergenceWarning, 3
        )
    ever = {
        name: np.nan_to_num(np.abs(value)).reshape(status.size, -1).max(axis=0, initial=0)
        for name, value in jax.device_get(result.params).items()
    }
    # With enough columns any classes separate, so at the end of a path that is no news.
    joint = problem.joint_cautions(ever) if isinstance(result, Fit) else []
    for caution in [*problem.cautions(ever), *joint]:
        warnings.warn(caution, SeparationWarning, 3)


def price_over_dispersion(problem: Problem, settings: Settings, location: Array) -> Array:
    """Returns what the selected terms add to the extended BIC, less what a dispersion would."""
    support = problem.sparsity.selected(location)
    return total_price(problem, prices(problem, settings), support) - jnp.log(sample_size(problem))


def warn_about_selection(
    problem: Problem, settings: Settings, result: Fit, findings: Findings, *, validating: bool
) -> None:
    """Warns if the family may have misled the selection, in a concrete fit that converged."""
    if not (is_concrete(result.status, problem) and result.converged):
        return
    params = unflatten(problem.sites, np.asarray(result.posterior.location))
    if not validating:
        _warn_if_overdispersed(problem, params, findings.price)
    if settings.variational:
        _warn_of_unchosen_terms(problem, result, np.asarray(findings.unchosen))
    _warn_if_ties_hide_terms(problem, settings, params, validating)


def _warn_of_unchosen_terms(problem: Problem, result: Fit, unchosen: np.ndarray) -> None:
    """Names the terms that the variational objective would not hold at zero."""
    names = [
        name
        for site, flags in unflatten(problem.sites, unchosen).items()
        if flags.any()
        for name in itertools.compress(result.labels(site), flags.ravel())
    ]
    if names:
        draws = "Chance in the fixed draws can cause this: raise num_draws. " * problem.uses_draws
        warnings.warn(
            f"The fit keeps terms that may be false: {listed(names)}. The search by extended BIC "
            f"left them out, but the variational objective would not hold them at zero. {draws}"
            "Under heavy tails, a column that rests on a few rows can absorb an outlier: use "
            "method='map', or pool rare levels.",
            stacklevel=4,
        )


def _warn_if_overdispersed(problem: Problem, params: Params, price: Array) -> None:
    """Warns if a dispersion could replace the selected terms, or is needed as well."""
    gain = problem.gain_over_dispersion(params)
    if gain is not None and 2 * gain < float(price):
        finding = (
            "The selected terms may be false: a negative binomial without any of them has a lower "
            "extended BIC. Either the counts are overdispersed, or the rows are too few to find "
            "the real terms."
        )
    elif ratio := problem.excess_dispersion(params):
        times = f"{ratio:,.1f}" if ratio < 1e6 else "over a million"
        finding = (
            f"The counts vary about the fit {times} times as much as Poisson counts would, so "
            "the intervals are too narrow and selected terms may be false."
        )
    else:
        return
    advice = "Use 'negative_binomial' or 'zero_inflated_negative_binomial'."
    warnings.warn(f"{finding} {advice}", OverdispersionWarning, 4)


def _warn_if_ties_hide_terms(
    problem: Problem, settings: Settings, params: Params, validating: bool
) -> None:
    """Warns if a fit rests on tied responses, and left out a column that explains the others."""
    if (ties := problem.ties(params)) is None:
        return
    sparsity, location = problem.sparsity, flatten(problem.sites, params, xp=np)
    scores = flatten(problem.sites, {"coef": ties.scores}, xp=np)
    gain = sparsity.groups.sum(scores - prices(problem, settings))
    # Cross-validation gives up faint terms on purpose, however sure they are.
    margin = _CLEAR_MARGIN + (largest_margin(problem) if validating else 0)
    hidden = sparsity.penalised & (location == 0) & (gain > margin)
    if hidden.any():
        name = ties.names[np.argmax(np.where(hidden, scores, -1))]
        warnings.warn(
            f"Tied responses may hide real terms: the fit passes through {ties.share:.0%} of the "
            f"rows, which tie, and discounts others as outliers. Column {name!r} clearly follows "
            "the residuals, but was left out. Use 'normal', or model the tied rows apart.",
            stacklevel=4,
        )
