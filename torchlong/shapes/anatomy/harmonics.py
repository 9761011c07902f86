"""Smooth patterns over a template, from the broadest to the finest, in bands of like scale.

Anatomy, change and errors of segmentation are all smooth, and each is larger in some bands than in
others. So each is described by its coefficients in these patterns, with one variance per band.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from torchlong.blocks.outcomes.departures import Bands
from torchlong.geometry.mesh import spread_points
from torchlong.model.parameters import tensor
from torchlong.shapes.anatomy.layout import Layout

_PROBES, _PATTERNS = 160, 80  # of each kind of component
_EDGES = (1, 4, 10, 22, 46)  # between the bands; the first holds the uniform pattern alone
_BROAD = 2  # anatomy has one variance up to this band
SIZE = 0
"""The band of anatomy that holds an object's size alone."""


class Harmonics(NamedTuple):
    """``k`` patterns over ``r`` components.

    Attributes
    ----------
    patterns, weights
        ``(r, k)``, orthonormal under the template's areas ``(r,)``, which sum to 1 by object.
    objects, bands
        ``(k,)``: those of each pattern.
    probes
        Evenly spread components, enough to tell the patterns apart.
    static, static_objects, static_bands
        ``(k, s)``: the combinations of patterns that describe anatomy. Size has one of its own, and
        those of an aligned cohort leave out the pose.
    """

    patterns: np.ndarray
    weights: np.ndarray
    objects: np.ndarray
    bands: np.ndarray
    probes: np.ndarray
    static: np.ndarray
    static_objects: np.ndarray
    static_bands: np.ndarray

    def from_probes(self) -> np.ndarray:
        """``(k, probes)``: the coefficients of a smooth field, from its values at the probes."""
        return np.linalg.pinv(self.patterns[self.probes], rcond=1e-3)

    def in_bands(self, layout: Layout, floor: float) -> tuple[Bands, Tensor]:
        """With a unit variance along each axis of anatomy; and ``(k, bands)``, the band of each.

        Each object's axes take the first places among its harmonics.
        """
        owners = self.static_objects
        firsts, own_firsts = (np.searchsorted(x, owners) for x in (self.objects, owners))
        places = np.eye(len(self.objects))[firsts + np.arange(len(owners)) - own_firsts]
        arrays = (
            np.eye(len(layout.each))[self.objects],
            _membership(self.objects, self.bands),
            self.static @ places,
            places.sum(0),
            [x.dimensions for x in layout.each],
            floor,
        )
        return Bands(*map(tensor, arrays)), tensor(
            places.T @ _membership(owners, self.static_bands)
        )


def _membership(objects: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """``(patterns, pairs)``: which has each distinct pair of an object and a band."""
    pairs, index = np.unique(np.column_stack([objects, bands]), axis=0, return_inverse=True)
    return np.eye(len(pairs))[index.ravel()]


def find_harmonics(layout: Layout, template: Tensor, aligned: bool) -> Harmonics:
    weights = layout.sizes(template).numpy()
    patterns = []
    bands = []
    probes = []
    statics = []
    static_bands = []
    for topology, points, components in layout:
        here, own = template[points], weights[components]
        firsts = np.cumsum([0, *map(len, topology.layers)])
        found = [
            _patterns(here.numpy()[vertices], own[first : first + len(vertices)])
            for vertices, first in zip(topology.layers, firsts, strict=False)
        ]
        patterns.append(block_diag(*(x for x, _ in found)))
        probes += [components.start + a + x for (_, x), a in zip(found, firsts, strict=False)]
        bands.append(np.digitize(np.concatenate([range(x.shape[1]) for x, _ in found]), _EDGES))
        motions = (topology.similarities(here).numpy() * own) @ patterns[-1]
        static, labels = _static(motions[0], motions[1:] if aligned else motions[:0], bands[-1])
        statics.append(static)
        static_bands.append(labels)

    def owners(labels: list[np.ndarray]) -> np.ndarray:
        return np.arange(len(labels)).repeat([len(x) for x in labels])

    of_change = block_diag(*patterns), weights, owners(bands), np.concatenate(bands)
    of_anatomy = block_diag(*statics), owners(static_bands), np.concatenate(static_bands)
    return Harmonics(*of_change, np.concatenate(probes), *of_anatomy)


def _patterns(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The uniform one, then the leading eigenfunctions of a kernel; and the probes."""
    radius = np.sqrt(points.var(0).sum()) or 1.0
    centres = spread_points(torch.from_numpy(points), 1e-6 * radius, _PROBES).numpy()
    probes = KDTree(points).query(centres)[1]
    kernel = np.exp(-cdist(points, centres) / radius)
    centring = np.eye(len(probes)) - 1 / len(probes)
    values, vectors = np.linalg.eigh(centring @ kernel[probes] @ centring)
    count = min(len(probes), _PATTERNS) - 1
    smooth = kernel @ (vectors[:, ::-1][:, :count] / values[::-1][:count])
    roots = np.sqrt(weights)[:, None]
    axes, triangle = np.linalg.qr(roots * np.column_stack([np.ones(len(points)), smooth]))
    return axes * np.sign(triangle.diagonal()) / roots, probes


def _static(size: np.ndarray, poses: np.ndarray, bands: np.ndarray) -> tuple[np.ndarray, ...]:
    """By Gram and Schmidt: the poses, which are then dropped; size; and the patterns by band."""
    order = np.argsort(bands, kind="stable")
    labels = [-1] * len(poses) + [SIZE, *np.maximum(bands[order], _BROAD)]
    axes, kept = np.zeros((len(bands), 0)), []
    for vector, label in zip([*poses, size, *np.eye(len(bands))[order]], labels, strict=True):
        rest = vector - axes @ (vector @ axes)
        if np.linalg.norm(rest) > 1e-3 * np.linalg.norm(vector) > 0:
            rest -= axes @ (rest @ axes)
            axes = np.column_stack([axes, rest / np.linalg.norm(rest)])
            kept.append(label)
    found = np.array(kept, dtype=int)
    return axes[:, found >= 0], found[found >= 0]
