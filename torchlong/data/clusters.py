"""Groups of subjects who may resemble each other: sites, families, the two knees of one person."""

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import column_named, per_subject
from torchlong.errors import InputError
from torchlong.messages import counted, some

_LEAST_FREEDOM = 2


def clusters_of(cohort: Cohort, name: str) -> pd.Series:
    """Each subject's cluster, in sorted order."""
    advice = "A subject who moved belongs to one cluster, such as the site of their first visit."
    clusters = per_subject(cohort.subjects, column_named(cohort, name, "cluster"), advice)
    if lacking := clusters.index[clusters.isna()].tolist():
        raise InputError(f"The subjects {some(lacking)} have no value of the cluster {name!r}.")
    return clusters


def cluster_freedom(codes: np.ndarray, design: np.ndarray) -> int:
    """The clusters, less one, less the terms that never vary within one."""
    _, firsts, inverse = np.unique(codes, return_index=True, return_inverse=True)
    return len(firsts) - 1 - int((design == design[firsts[inverse]]).all(0).sum())


def check_clusters(clusters: pd.Series, design: pd.DataFrame) -> None:
    """An effect that one cluster alone informs shows no scatter between clusters."""
    codes, names = pd.factorize(clusters)
    if cluster_freedom(codes, design.to_numpy()) < _LEAST_FREEDOM:
        raise InputError(
            f"{clusters.name!r} has {counted(len(names), 'cluster')}: too few for standard errors "
            "by cluster, with these covariates. Make it either a covariate or the cluster."
        )
    basis = np.linalg.qr(np.column_stack([np.ones(len(design)), design]))[0]
    for code, name in enumerate(names):
        if np.linalg.norm(basis[codes == code], 2) > 1 - 1e-9:
            raise InputError(
                f"A level of a covariate is found only where {clusters.name} is {name}, so its "
                "effect has no standard error by cluster. Merge that level with another."
            )
