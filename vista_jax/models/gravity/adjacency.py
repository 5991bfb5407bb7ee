"""Reading an adjacency, as a list of borders or as a matrix, against a set of places."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from vista_jax.models.frames import as_frame
from vista_jax.models.gravity.priors import Graph
from vista_jax.models.gravity.tables import Label, Table


def _from_borders(table: Table, places: Sequence[Label], axis: str) -> np.ndarray:
    if len(table.columns) != 2:
        raise ValueError(
            f"adjacency must have two columns, one for each side of a border, or be a square "
            f"matrix. Its columns are {list(table.columns)}."
        )
    sides = [[str(names[i]) for i in codes] for names, codes in map(table.keys, table.columns)]
    if not {*sides[0], *sides[1]} & set(map(str, places)):
        raise ValueError(
            f"adjacency names none of the {axis}s, such as {places[0]!r}. Use the labels of flows, "
            f"or pass a dict with a table for 'origin' or for 'destination' alone."
        )
    borders = {(a, b) for a, b in zip(*sides, strict=True) if a != b}
    one_way = sorted(border for border in borders if border[::-1] not in borders)
    if 0 < len(one_way) < len(borders):
        raise ValueError(
            "adjacency is asymmetric: it lists some borders both ways, but {!r} to {!r} only one "
            "way. List every border once, or every border twice.".format(*one_way[0])
        )
    rows, columns = (table.positions(column, places) for column in table.columns)
    inside, matrix = (rows >= 0) & (columns >= 0), np.zeros((len(places), len(places)))
    matrix[rows[inside], columns[inside]] = 1
    return np.maximum(matrix, matrix.T)


def _from_labelled(frame: Any, places: Sequence[Label]) -> np.ndarray:
    positions = {str(name): i for i, name in enumerate(frame.columns)}
    if unknown := [place for place in places if str(place) not in positions]:
        raise ValueError(f"adjacency has no row and column for {unknown[0]!r}. Add them as zeros.")
    index = [positions[str(place)] for place in places]
    return frame.loc[frame.columns].to_numpy()[np.ix_(index, index)]


def read_graph(adjacency: Any, axis: str, places: Sequence[Label]) -> Graph | None:
    """Returns the graph of the origins or of the destinations, or None if none share a border."""
    if isinstance(adjacency, Mapping) and set(adjacency) <= {"origin", "destination"}:
        adjacency = adjacency.get(axis)
    if adjacency is None:
        return None
    if hasattr(adjacency, "loc") and set(adjacency.index) == set(adjacency.columns) != {0, 1}:
        matrix = _from_labelled(adjacency, places)
    elif isinstance(adjacency, Mapping) or as_frame(adjacency) is not None:
        matrix = _from_borders(Table.read("adjacency", adjacency), places, axis)
    else:
        matrix = adjacency.toarray() if scipy.sparse.issparse(adjacency) else np.asarray(adjacency)
        if matrix.shape != (len(places),) * 2:
            raise ValueError(
                f"adjacency has shape {matrix.shape}, but there are {len(places)} {axis}s. Pass a "
                "square matrix over them in sorted order, or a table of borders."
            )
    graph = Graph.from_adjacency(matrix)
    return graph if np.any(np.asarray(graph.eigenvalues)) else None
