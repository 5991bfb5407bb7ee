"""The paper's trajectory figures: estimates and intervals along a path."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from vista_jax.inference.results import Fit, Path
from vista_jax.models.checks import choose
from vista_jax.plot.common import Entries, as_typed, axes_or_new

_AXIS_LABELS = {"tau": "tau", "level": "level: the score, in standard errors, needed to enter"}
_COLOURS = [f"C{i}" for i in (0, 1, 2, 3, 4, 5, 6, 8, 9)]  # Grey is for the unlabelled lines.
_LABEL_GAP = 0.062  # As a share of the height of the axes.
_FADED_BANDS = 8
_PANELS = {
    "coefficient": ("coef",),
    "correlation": ("period_correlation", "origin_correlation", "destination_correlation"),
    "variance": ("period_variance", "origin_variance", "destination_variance"),
    "lag, in days": ("lag_shift", "lag_width"),
    "zero inflation": ("zero_prob",),
    "dispersion": ("dispersion",),
}


def _label_lines(ax: Axes, names: list[str], ends: np.ndarray, colours: list[str]) -> None:
    """Names each line at the right edge, moving the names apart where they would overlap."""
    low, high = ax.get_ylim()
    wanted = (ends - low) / (high - low)
    order = np.argsort(wanted)
    steps = min(_LABEL_GAP, 0.96 / max(order.size, 1)) * np.arange(order.size)
    slack = wanted[order] - steps
    # The mean of pushing all the names up and of pushing them all down keeps them centred.
    base = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    heights = np.clip(base, 0.02, 0.98 - steps.max(initial=0)) + steps
    for i, height in zip(order, heights, strict=True):
        line = {"arrowstyle": "-", "color": colours[i], "linewidth": 0.5, "relpos": (0, 0.5)}
        options = {"color": colours[i], "fontsize": "small", "va": "center", **as_typed(names)}
        ax.annotate(
            names[i], (1, wanted[i]), (1.04, height), "axes fraction", arrowprops=line, **options
        )


def _draw_lines(ax: Axes, x: np.ndarray, entries: Entries, max_labels: int) -> None:
    active = entries.estimate != 0
    # Those that stay longest in the model come first, and then the largest.
    rank = np.lexsort((-np.abs(entries.estimate[-1]), -active.sum(axis=0)))
    named = [j for j in rank[:max_labels] if active[:, j].any()]
    others = rank[len(named) :]
    lines = [np.column_stack([x, entries.estimate[:, j]]) for j in others]
    ax.add_collection(LineCollection(lines, colors="0.65", linewidths=0.6))
    for j in others[-_FADED_BANDS:]:
        ax.fill_between(x, entries.lower[:, j], entries.upper[:, j], color="0.5", alpha=0.02, lw=0)
    colours = [_COLOURS[i % len(_COLOURS)] for i in range(len(named))]
    for j, colour in zip(named, colours, strict=True):
        band = (x, entries.lower[:, j], entries.upper[:, j])
        ax.fill_between(*band, color=colour, alpha=0.04, lw=0)
        ax.fill_between(*band, where=active[:, j].tolist(), color=colour, alpha=0.16, lw=0)
        ax.plot(x, entries.estimate[:, j], color=colour, marker="o" if x.size == 1 else None)
    ax.autoscale_view()
    _label_lines(ax, [entries.names[j] for j in named], entries.estimate[-1, named], colours)


def _level_to_mark(path: Path, chosen: Fit | float) -> float:
    """Returns the level of a tau, or that of a fit, moved to where the path is most like it."""
    levels = np.asarray(path.level)
    if not isinstance(chosen, Fit):
        return float(levels[np.argmin(np.abs(np.log(np.asarray(path.tau) / chosen)))])
    differences = np.sum((path.posterior.location != 0) != (chosen.posterior.location != 0), axis=1)
    alike = levels[differences == differences.min()]
    return float(np.clip(chosen.level, alike.min(), alike.max()))


def path(
    path: Path,
    ax: Axes | None = None,
    *,
    chosen: Fit | float | None = None,
    sites: str | Sequence[str] | None = None,
    x: str | None = None,
    level: float = 0.95,
    kind: str = "calibrated",
    max_labels: int = 9,
) -> Axes:
    """Draws each estimate along a path, with an interval that fades where the estimate is zero.

    The penalty weakens from left to right. Points that did not converge are left out, and counted
    in the axis label.

    Args:
        path: One path.
        ax: Where to draw. None makes a new figure.
        chosen: A fit, or a tau, to mark.
        sites: The sites to show. None means the sparse ones.
        x: "tau" or "level". None means tau, unless it turns back along the self-calibrating grid.
        level: The probability inside each interval.
        kind: As in `Fit.interval`.
        max_labels: How many lines to colour and name: those longest in the model.
    """
    entries = Entries.of(path, Path, sites, level, kind)
    solved = np.flatnonzero(path.converged)
    if not solved.size:
        raise ValueError(f"No point of the path converged. {path[0].message}")
    taus, levels = (np.asarray(values)[solved] for values in (path.tau, path.level))
    if x is None:
        turns = np.all(np.diff(levels) < 0) and np.any(np.diff(taus) > 0)
        x = "level" if turns else "tau"
    along = {"tau": taus, "level": levels}[choose("x", x, _AXIS_LABELS)]
    order, ax = np.argsort(-along, kind="stable"), axes_or_new(ax, 4.5)
    ax.set_xscale("log")
    shown = Entries(entries.names, *(part[solved[order]] for part in entries[1:]))
    _draw_lines(ax, along[order], shown, max_labels)
    if chosen is not None:
        tau = float(chosen.tau if isinstance(chosen, Fit) else chosen)
        at = tau if x == "tau" else _level_to_mark(path[solved], chosen)
        ax.axvline(at, color="0.2", linestyle="--", linewidth=1)
        ax.text(at, 1.01, f"tau = {tau:.3g}", transform=ax.get_xaxis_transform(), ha="center")
    ax.margins(x=0)
    ax.xaxis.set_inverted(True)
    if along.max() < 300 * along.min():
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    failed = len(path) - solved.size
    ax.set_xlabel(
        _AXIS_LABELS[x] + f"\nnot shown: {failed} points that did not converge" * (failed > 0)
    )
    ax.set_ylabel("estimate")
    return ax


_draw_path = path


def gravity(path: Path, axes: Sequence[Axes] | None = None, **options: Any) -> list[Axes]:
    """Draws the panels of the paper's case study, for whichever parts the model has.

    They are the coefficients, correlations, variances, lag, zero inflation and dispersion.

    Args:
        path: A path of a `gravity` problem.
        axes: One for each panel. None makes a new figure.
        **options: Passed to `path`.
    """
    panels = {
        title: present
        for title, sites in _PANELS.items()
        if (present := [site for site in sites if site in path.params])
    }
    if axes is None:
        rows = -(-len(panels) // 2)
        figure = plt.figure(figsize=(13, 3.2 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, 2, i + 1) for i in range(len(panels))]
    flat = list(np.asarray(axes, object).ravel())
    if len(flat) < len(panels):
        raise ValueError(f"Pass {len(panels)} axes, for {', '.join(panels)}; got {len(flat)}.")
    for ax, (title, sites) in zip(flat, panels.items(), strict=False):
        _draw_path(path, ax, sites=sites, **options).set_ylabel(title)
    return flat[: len(panels)]
