"""Forest plots: one row for each estimate and its interval."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from vista_jax.inference.results import Fit
from vista_jax.plot.common import Entries, as_typed, axes_or_new


def _rows(fit: Fit, entries: Entries, ax: Axes | None, label: str) -> Axes:
    count = len(entries.names)
    ax, rows = axes_or_new(ax, 1.3 + 0.22 * max(count, 3)), np.arange(count)
    ax.axvline(0, color="0.7", linewidth=0.8)
    ax.hlines(rows, entries.lower, entries.upper, color="C0", linewidth=2)
    ax.plot(entries.estimate, rows, "o", color="C0", markersize=5)
    ax.set_yticks(rows, entries.names, **as_typed(entries.names))
    ax.set_ylim(max(count, 1) - 0.4, -0.6)
    ax.set_xlabel(label, **as_typed([label]))
    if not fit.converged:
        ax.set_title("Not converged", color="C3")
    return ax


def intervals(
    fit: Fit,
    ax: Axes | None = None,
    *,
    sites: str | Sequence[str] | None = None,
    level: float = 0.95,
    kind: str = "calibrated",
    max_rows: int = 40,
) -> Axes:
    """Draws the nonzero estimates with their intervals. The axis label counts what is left out.

    Args:
        fit: One fit.
        ax: Where to draw. None makes a new figure.
        sites: The sites to show. None means the sparse ones.
        level: The probability inside each interval.
        kind: As in `Fit.interval`.
        max_rows: The most rows. Beyond it, those nearest zero in standard errors are left out.
    """
    entries = Entries.of(fit, Fit, sites, level, kind)
    nonzero = np.flatnonzero(entries.estimate)
    strength = np.abs(entries.estimate[nonzero]) / (entries.upper - entries.lower)[nonzero]
    shown = np.sort(nonzero[np.argsort(-strength)[:max_rows]])
    hidden = {
        "exactly zero": len(entries.names) - nonzero.size,
        "weaker": nonzero.size - shown.size,
    }
    note = " and ".join(f"{count} {what}" for what, count in hidden.items() if count)
    label = f"estimate and {100 * level:g}% interval, given the selection"
    return _rows(fit, entries.take(shown), ax, label + f"\nnot shown: {note}" * bool(note))


def effects(
    fit: Fit, site: str, ax: Axes | None = None, *, level: float = 0.95, max_rows: int = 40
) -> Axes:
    """Draws the entries of a site, such as "origin_effect", ranked from highest to lowest.

    Args:
        fit: One fit.
        site: The site to rank.
        ax: Where to draw. None makes a new figure.
        level: The probability inside each interval.
        max_rows: The most rows. Beyond it, those in the middle are left out.
    """
    entries = Entries.of(fit, Fit, site, level, "calibrated")
    names = [n[len(site) + 1 : -1] if n.startswith(f"{site}[") else n for n in entries.names]
    order, label = np.argsort(-entries.estimate), f"{site}, with {100 * level:g}% interval"
    if (middle := order.size - max_rows) > 0:
        order = np.delete(order, slice(max_rows // 2, max_rows // 2 + middle))
        label += f"\nnot shown: {middle} in the middle"
    return _rows(fit, entries._replace(names=names).take(order), ax, label)
