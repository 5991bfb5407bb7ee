"""What the figures share: the entries of a result, and text that is shown as it was typed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes

from vista_jax.inference.results import Fit, Path


class Entries(NamedTuple):
    """The name, estimate and interval of each entry. Entries lie along the last axis."""

    names: list[str]
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, result: Any, kind: Any, sites: Any, level: float, interval: str) -> Entries:
        """Reads the given sites, or by default the sparse ones, from one `Fit` or one `Path`."""
        if type(result) is not kind or np.ndim(result.tau) != (kind is Path):
            other = "path[i] is a Fit." if kind is Fit else "vj.path makes one."
            raise TypeError(f"This figure takes one {kind.__name__}; got {result!r}. {other}")
        if sites is None:
            sites = [site.name for site in result.readout.sites if site.sparse]
        sites = [sites] if isinstance(sites, str) else sites
        names = [name for site in sites for name in result.labels(site)]
        ends = result.interval(level, interval)
        shape = (*np.shape(result.tau), -1)
        columns = zip(*((result.params[site], *ends[site]) for site in sites), strict=True)
        return cls(names, *(np.concatenate([np.reshape(x, shape) for x in c], -1) for c in columns))

    def take(self, index: Any) -> Entries:
        """Returns the entries at the given positions."""
        return Entries([self.names[i] for i in index], *(part[..., index] for part in self[1:]))


def axes_or_new(ax: Axes | None, height: float) -> Axes:
    """Returns the given axes, or those of a new figure."""
    ax = plt.subplots(figsize=(7.5, height), layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_typed(texts: Sequence[str]) -> dict[str, Any]:
    """Returns text properties with no mathematics, and installed fonts for any other script."""
    families = list(matplotlib.rcParams["font.family"])

    def lacking(characters: set[str], file: str) -> set[str]:
        font = font_manager.get_font(file)
        return {c for c in characters if not font.get_char_index(ord(c))}

    wanted = {c for text in texts for c in text if not c.isascii()}
    wanted = lacking(wanted, font_manager.findfont(font_manager.FontProperties()))
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        usable = wanted and font.style == "normal" and "Last Resort" not in font.name
        if usable and (left := lacking(wanted, font.fname)) != wanted:
            families.append(font.name)
            wanted = left
    return {"parse_math": False, "usetex": False, "fontfamily": families}
