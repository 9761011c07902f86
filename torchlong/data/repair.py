"""Find and mend the faults of a mesh. No point moves, and a sound mesh comes back as it was."""

import itertools
from collections import Counter, defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from torchlong.data.shape import Shape
from torchlong.geometry.cells import cell_centres, cell_vectors

# Shares of the shape's area or length. More than this is taken to be meant.
_FRAGMENT, _ALL_FRAGMENTS = 0.03, 0.1
_HOLE, _ALL_HOLES = 0.03, 0.1

MENDED = {
    "duplicate vertices": "merged",
    "unused vertices": "dropped",
    "cells of zero size": "dropped",
    "repeated cells": "dropped",
    "stray fragments": "dropped",
    "cells that face against their neighbours": "turned",
    "parts that are inside out": "turned",
    "holes": "filled",
}
LEFT = ("non-manifold edges", "wide openings")


def repair(shape: Shape) -> tuple[Shape, Counter[str]]:
    """The mended shape, and a count of each fault in ``MENDED`` and ``LEFT``."""
    faults = Counter({"cells of zero size": shape.dropped_cells})
    if shape.cells is None:
        return shape, +faults
    points, cells = shape.points.numpy(), shape.cells.numpy()
    faults["unused vertices"] = len(points) - int(np.count_nonzero(np.bincount(cells.ravel())))
    if shape.order == 3 and not faults["unused vertices"] and _is_sound(points, cells):
        return Shape._trusted(shape.points, shape.cells), +faults

    first, twin = _distinct(points)
    faults["duplicate vertices"] = len(points) - len(first)
    cells = _without_repeats(first[twin][cells], faults)
    cells = _without_fragments(points, cells, faults)
    cells = _consistent(points, cells, faults)
    if shape.order == 3:
        points, cells = _filled(points, cells, faults)
    if shape.order == points.shape[1]:
        cells = _outward(points, cells, faults)
    used, cells = np.unique(cells, return_inverse=True)
    return Shape(points[used], cells.reshape(-1, shape.order)), +faults


def _is_sound(points: np.ndarray, cells: np.ndarray) -> bool:
    """A quick proof for most surfaces: one closed piece that faces outward, with no repeats."""
    start, end = cells.ravel(), cells[:, [1, 2, 0]].ravel()
    edges, reverses = np.sort(start * len(points) + end), np.sort(end * len(points) + start)
    if not (np.array_equal(edges, reverses) and np.diff(edges).all()):
        return False
    x, y, z = points.T
    if not np.diff(np.sort(x + np.e * y + np.pi * z)).all():
        return False
    firsts = np.append(0, np.bincount(start).cumsum())
    links = sparse.csr_array((np.ones(len(edges)), edges % len(points), firsts), (len(points),) * 2)
    if len(breadth_first_order(links, 0, return_predecessors=False)) < len(points):
        return False
    return bool(np.vdot(points.take(cells[:, 0], 0) - points[0], cell_vectors(points, cells)) > 0)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and each row's kind. It is far quicker than numpy's own."""
    order = np.lexsort(rows.T)
    new = np.append(True, (rows[order[1:]] != rows[order[:-1]]).any(1))[: len(rows)]
    kinds = np.empty(len(rows), int)
    kinds[order] = new.cumsum() - 1
    return order[new], kinds


def _sides(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell's edges, or a segment's ends: a number for it, and the sense it is run in."""
    if cells.shape[1] == 2:
        return cells.ravel(), np.tile([-1, 1], len(cells))
    start, end = cells.ravel(), np.roll(cells, -1, 1).ravel()
    keys = np.minimum(start, end) * (cells.max() + 1) + np.maximum(start, end)
    return np.unique(keys, return_inverse=True)[1], np.sign(end - start)


def _components(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _parts(cells: np.ndarray) -> np.ndarray:
    """A number for each cell, shared by those that vertices join."""
    labels = _components(cells.ravel(), np.roll(cells, 1, 1).ravel(), cells.max() + 1)
    return np.unique(labels[cells[:, 0]], return_inverse=True)[1]


def _sizes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return np.linalg.norm(cell_vectors(points, cells), axis=1)


def _without_repeats(cells: np.ndarray, faults: Counter[str]) -> np.ndarray:
    """Two that face opposite ways are no repeat, but the sides of a part without thickness."""
    start = cells.argmin(1)[:, None] if cells.shape[1] == 3 else 0
    rolled = np.take_along_axis(cells, (start + np.arange(cells.shape[1])[None]) % 3, 1)
    kept = np.sort(_distinct(rolled)[0])
    faults["repeated cells"] = len(cells) - len(kept)
    return cells[kept]


def _without_fragments(points: np.ndarray, cells: np.ndarray, faults: Counter[str]) -> np.ndarray:
    part = _parts(cells)
    sizes = np.bincount(part, _sizes(points, cells))
    stray = sizes < _FRAGMENT * sizes.max()
    if sizes[stray].sum() > _ALL_FRAGMENTS * sizes.sum():
        return cells
    faults["stray fragments"] = int(stray.sum())
    return cells[~stray[part]]


def _consistent(points: np.ndarray, cells: np.ndarray, faults: Counter[str]) -> np.ndarray:
    """Within each patch of neighbours, turn the lesser area to face as the greater does."""
    (side, sense), count = _sides(cells), len(cells)
    uses = np.bincount(side)
    faults["non-manifold edges"] = int((uses > 2).sum()) * (cells.shape[1] == 3)
    order = np.argsort(side, kind="stable")
    pairs = order[uses[side[order]] == 2].reshape(-1, 2)
    (first, second), clash = pairs.T // cells.shape[1], sense[pairs].sum(1) != 0
    # Each cell is two nodes, as it is and turned; a patch is then two mirrored components. One that
    # has a single side, as a Möbius strip has, is one component, and stays as it is.
    ends = np.concatenate([second + count * clash, second + count * ~clash])
    label = _components(np.concatenate([first, first + count]), ends, 2 * count)
    agreeing = np.bincount(label[:count], _sizes(points, cells), label.max() + 1)
    own, other = agreeing[label[:count]], agreeing[label[count:]]
    turn = (own < other) | ((own == other) & (label[:count] > label[count:]))
    faults["cells that face against their neighbours"] = int(turn.sum())
    return np.where(turn[:, None], cells[:, ::-1], cells)


def _filled(
    points: np.ndarray, cells: np.ndarray, faults: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Close each small hole: by a triangle if that is its shape, and otherwise by a fan."""
    total, loops = _sizes(points, cells).sum(), _rims(cells)
    if not loops:
        return points, cells
    extended = np.vstack([points, *(points[loop].mean(0) for loop in loops)])
    patches = [
        np.column_stack([loop, np.roll(loop, -1), np.full(len(loop), len(points) + index)])
        if len(loop) > 3
        else np.array([loop])
        for index, loop in enumerate(loops)
    ]
    areas = np.array([_sizes(extended, patch).sum() for patch in patches]) / total
    small = areas < _HOLE
    small &= areas[small].sum() < _ALL_HOLES
    faults["holes"], faults["wide openings"] = int(small.sum()), int((~small).sum())
    return extended, np.vstack([cells, *itertools.compress(patches, small)])


def _rims(cells: np.ndarray) -> list[list[int]]:
    """The boundary as simple loops, run as the cells that would close them are."""
    side, sense = _sides(cells)
    if not (net := np.bincount(side, sense).astype(int)).any():
        return []
    first = np.unique(side, return_index=True)[1]
    edges = np.stack([cells.ravel(), np.roll(cells, -1, 1).ravel()], 1)[first]
    edges = np.where((net * sense[first] > 0)[:, None], edges[:, ::-1], edges)
    onward = defaultdict(list)
    for start, end in edges.repeat(np.abs(net), 0).tolist():
        onward[start].append(end)
    loops = []
    for start in list(onward):  # as many edges reach each vertex as leave it, so walks return
        path, places = [start], {start: 0}
        while onward[path[-1]]:
            vertex = onward[path[-1]].pop()
            if vertex in places:
                loops.append(path[places[vertex] :])
                for passed in path[places[vertex] + 1 :]:
                    del places[passed]
                del path[places[vertex] + 1 :]
            else:
                places[vertex] = len(path)
                path.append(vertex)
    return loops


def _outward(points: np.ndarray, cells: np.ndarray, faults: Counter[str]) -> np.ndarray:
    """Turn closed parts outward, and cavities with the part that holds them."""
    part, vectors = _parts(cells), cell_vectors(points, cells)
    centres = cell_centres(points, cells)
    volumes = np.bincount(part, ((centres - centres.mean(0)) * vectors).sum(1))
    leak = np.linalg.norm([np.bincount(part, x) for x in vectors.T], axis=0)
    closed = leak < 0.03 * np.bincount(part, np.linalg.norm(vectors, axis=1))
    largest = np.abs(volumes).argmax()
    box = centres[part == largest]
    within = np.bincount(part, ((centres <= box.min(0)) | (centres >= box.max(0))).any(1)) == 0
    turn = closed & (np.where(within, volumes[largest], volumes) < 0)
    faults["parts that are inside out"] = int(turn.sum())
    return np.where(turn[part, None], cells[:, ::-1], cells)
