"""Tables of results, as plain text, as escaped HTML and as frames."""

import dataclasses
import html
import importlib
import itertools
import math
import unicodedata
from typing import Any

import numpy as np

from vista_jax.models.checks import choose
from vista_jax.models.sites import Site
from vista_jax.optim.status import Status
lazy from vista_jax.inference.results import Fit, Path

# A longer site that is not sparse, such as a set of random effects, is folded into one line.
_LONGEST_SITE = 12
_NAMED_ZEROS = 6
# An interval under this many epsilons wide is rounding, as on a correlation matrix's diagonal.
_ROUNDING = 8
_CAVEAT = (
    "Intervals are conditional on the selected terms: they ignore the uncertainty of selection.",
    "A zero means 'not selected', not 'no effect'. Its interval reflects tau more than the data.",
)


def entry_labels(site: Site, shape: tuple[int, ...]) -> list[str]:
    """Names each entry of a site. A labelled sparse vector goes by its labels alone."""
    if not shape:
        return [site.name]
    labels = site.labels or (None,) * len(shape)
    if site.sparse and len(shape) == 1 and labels[0] is not None:
        return [str(label) for label in labels[0]]
    axes = (
        range(size) if names is None else names for size, names in zip(shape, labels, strict=True)
    )
    return [f"{site.name}[{', '.join(map(str, index))}]" for index in itertools.product(*axes)]


def _width(text: str) -> int:
    """Returns the columns that text takes in a terminal."""
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _numbers(estimate: float, lower: float, upper: float, limits: np.finfo) -> list[str]:
    """Formats a row to about three digits of its interval's width."""
    width, largest = upper - lower, max(abs(lower), abs(upper))
    if not (math.isfinite(width) and width > 0):
        return [f"{value:.4g}" for value in (estimate, lower, upper)]
    if width < _ROUNDING * float(limits.eps) * largest:
        spec = f".{limits.precision}g"
    elif 1e-4 < width < 1e7 or (width <= 1e-4 and largest > 0.01):
        spec = f".{max(0, 2 - math.floor(math.log10(width)))}f"
    else:
        spec = f".{max(2, 2 + math.floor(math.log10(largest / width)))}e"
    return [format(value, spec) for value in (estimate, lower, upper)]


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A table that prints as text, and shows as HTML in a notebook.

    Attributes:
        title: The first line.
        cells: The header, and then the rows that are shown.
        notes: The lines below the table.
        data: Every row, zeros included, by column.
    """

    title: str
    cells: list[list[str]]
    notes: list[str]
    data: dict[str, list[Any]]

    def __str__(self) -> str:
        widths = [max(map(_width, column)) for column in zip(*self.cells, strict=True)]
        lines = []
        for first, *others in self.cells:
            padded = (
                " " * (width - _width(cell)) + cell
                for cell, width in zip(others, widths[1:], strict=True)
            )
            lines.append("  ".join([first + " " * (widths[0] - _width(first)), *padded]))
        return "\n".join([self.title, "", *lines, "", *self.notes]).rstrip()

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_html_(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            sides = ["left"] + ["right"] * (len(cells) - 1)
            inner = (
                f'<{tag} style="text-align:{side};padding:0.15em 0.8em">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(inner)}</tr>"

        body = "".join(row("td", cells) for cells in self.cells[1:])
        # The classes stop a notebook from reading the dollar signs in a name as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(self.title)}</b></p>'
            f"<table><thead>{row('th', self.cells[0])}</thead><tbody>{body}</tbody></table>"
            f"<p><small>{'<br>'.join(map(html.escape, self.notes))}</small></p></div>"
        )

    def to_frame(self, backend: str = "pandas") -> Any:
        """Returns every row, zeros included, as a "pandas" or a "polars" frame."""
        choose("backend", backend, ("pandas", "polars"))
        try:
            return importlib.import_module(backend).DataFrame(self.data)
        except ImportError as error:
            raise ImportError(
                f"to_frame needs {backend}: pip install {backend}. Or read `.data`."
            ) from error


def _require_single(result: Any, rank: int) -> None:
    if np.ndim(result.tau) != rank:
        raise ValueError(
            "This is a batch of results. Take one with jax.tree.map(lambda x: x[i], results)."
        )


def summarise_fit(fit: Fit, level: float) -> Summary:
    """Tabulates a fit, with its zeros folded into one line."""
    _require_single(fit, 0)
    ends, shown, notes, zeros = fit.interval(level), [], [], []
    data: dict[str, list[Any]] = {key: [] for key in ("site", "name", "estimate", "lower", "upper")}
    for site in fit.readout.sites:
        names = fit.labels(site.name)
        values = [
            np.asarray(part, float).ravel().tolist()
            for part in (fit.params[site.name], *ends[site.name])
        ]
        for column, entries in zip(
            data.values(), [[site.name] * len(names), names, *values], strict=True
        ):
            column.extend(entries)
        if not site.sparse and len(names) > _LONGEST_SITE:
            notes.append(
                f"{site.name}: {len(names)} values "
                f"from {min(values[0]):.3g} to {max(values[0]):.3g}; see to_frame()."
            )
            continue
        limits = np.finfo(ends[site.name][0].dtype)
        for name, estimate, lower, upper in zip(names, *values, strict=True):
            if site.sparse and estimate == 0:
                zeros.append(name)
            else:
                shown.append([name, *_numbers(estimate, lower, upper, limits)])
    if zeros:
        more = ", ..." if len(zeros) > _NAMED_ZEROS else ""
        notes.insert(0, f"{len(zeros)} exactly zero: {', '.join(zeros[:_NAMED_ZEROS])}{more}")
    ending = (
        f"Converged in {int(fit.iterations)} iterations."
        if fit.converged
        else f"NOT CONVERGED. {fit.message}"
    )
    family = getattr(fit.predictor, "family", None)
    kind = {"sbl": "Sparse Bayesian Lasso", "map": "Learned-weight lasso (MAP)"}[fit.method]
    return Summary(
        f"{kind}{f', {family} family' if family else ''}, tau = {float(fit.tau):.4g}",
        [["name", "estimate", f"{50 * (1 - level):.4g}%", f"{50 * (1 + level):.4g}%"], *shown],
        [*notes, *getattr(fit.predictor, "notes", []), ending, *_CAVEAT],
        data,
    )


def summarise_path(path: Path) -> Summary:
    """Tabulates the points of a path."""
    _require_single(path, 1)
    statuses = [Status(code) for code in np.asarray(path.status).tolist()]
    columns = {
        "tau": path.tau,
        "level": path.level,
        "selected": path.support_size(),
        "objective": path.objective,
    }
    data = {"point": list(range(len(path)))} | {
        name: np.asarray(v).tolist() for name, v in columns.items()
    }
    data["status"] = [status.name.lower() for status in statuses]
    rows = [
        [f"{v:.5g}" if isinstance(v, float) else str(v) for v in row]
        for row in zip(*data.values(), strict=True)
    ]
    notes = [
        f"{s.name.lower()}: {s.message}" for s in dict.fromkeys(statuses) if s != Status.CONVERGED
    ]
    return Summary(repr(path), [list(data), *rows], notes, data)
