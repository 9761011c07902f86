"""Check that a cohort's columns are the upper triangles of positive definite matrices."""

import math

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.geometry.manifolds.spd import AffineInvariant, LogEuclidean

METRICS = {"affine-invariant": AffineInvariant, "log-euclidean": LogEuclidean}


def tensor_manifold(cohort: Cohort, metric: str) -> Manifold:
    assert cohort.values is not None
    features = cohort.columns.features
    order = math.isqrt(2 * len(features))
    if order * (order + 1) // 2 != len(features):
        raise InputError(_why_not_a_triangle(cohort, cohort.values))

    whole = cohort.values[np.isfinite(cohort.values).all(1)]
    matrices = np.zeros((len(whole), order, order))
    matrices[:, *np.triu_indices(order)] = whole
    # Noise may carry a few past the cone's edge, but not most.
    if 2 * (np.linalg.eigvalsh(matrices, UPLO="U")[:, 0] <= 0).sum() > len(whole):
        raise InputError(
            f"Most of the matrices are not positive definite when {', '.join(features)} are read "
            "as the upper triangle, row by row (xx, xy, xz, yy, yz, zz). "
            "Give that order with --features."
        )
    return METRICS[metric](order)


def _why_not_a_triangle(cohort: Cohort, values: np.ndarray) -> str:
    order = math.isqrt(values.shape[1])
    if order**2 != values.shape[1]:
        return (
            f"{values.shape[1]} features are not the upper triangle of a matrix, which has 3, 6, "
            "10, … entries. Choose the columns, row by row, with --features."
        )
    names = np.reshape(cohort.columns.features, (order, order))
    matrices = values.reshape(-1, order, order)
    gaps = np.abs(matrices - matrices.transpose(0, 2, 1)) / np.nanmax(np.abs(values))
    for visit, i, j in np.argwhere(gaps > 1e-5).tolist():
        return (
            f"The matrix of {cohort.describe(visit)} is not symmetric: {names[i, j]} is "
            f"{matrices[visit, i, j]:g}, but {names[j, i]} is {matrices[visit, j, i]:g}. Correct "
            "it, and give the upper triangle alone."
        )
    upper = ",".join(names[np.triu_indices(order)])
    return f"These are whole matrices. Give the upper triangle alone, with --features {upper}."
