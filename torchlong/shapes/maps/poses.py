"""What the alignment leaves open of a map: a drift of the visits' poses looks like change.

Each visit has the pose that leaves its change smoothest, so the broadest bands tell the two apart.
The finer bands of the true map still pass for some drift. Their variances say how much.
"""

import numpy as np

from torchlong.model.parameters import tensor
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.anatomy.measurement import SMOOTH_BANDS


def drift_fields(trajectory: AnatomyTrajectory, rates: np.ndarray) -> np.ndarray:
    """``(fields, m)``: independent errors of the outward ``rates (m,)``, due to the poses."""
    ruler, template = trajectory.ruler, trajectory.ruler.template
    layout, harmonics = ruler.layout, ruler.harmonics
    if not ruler.aligned:
        return np.zeros((0, len(rates)))
    rigid = layout.rigid(template).numpy()
    smooth = harmonics.patterns[:, harmonics.bands <= SMOOTH_BANDS]
    roots = np.sqrt(harmonics.weights)[:, None]
    drifts = np.linalg.pinv(roots * np.hstack([rigid.T, smooth]), 1e-3)[: len(rigid)] @ (
        roots * harmonics.patterns
    )
    components = layout.from_outward(template, tensor(rates))
    # The map lacks what was taken for drift, so each band's variance is that of fewer numbers.
    kept = np.eye(len(harmonics.bands)) - ruler.coefficients(tensor(rigid)).numpy().T @ drifts
    bands = trajectory.outcome.bands.of_noise.numpy()
    variances = bands @ (
        ruler.coefficients(components).numpy() ** 2 @ bands / ((kept**2).sum(1) @ bands)
    )
    fields = np.linalg.qr((drifts * np.sqrt(variances)).T).R @ rigid
    return layout.outward(template, tensor(fields)).numpy()
