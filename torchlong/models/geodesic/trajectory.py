"""A geodesic model with values, and the description of its manifold in a saved run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.geometry.manifolds.product import Product
from torchlong.geometry.manifolds.simple import Euclidean, Logistic, Sphere
from torchlong.geometry.manifolds.spd import AffineInvariant, LogEuclidean
from torchlong.models.geodesic.frame import Frame
from torchlong.models.individuals import TimeWarped
from torchlong.models.results import Parameters

_KINDS = (AffineInvariant, Euclidean, LogEuclidean, Logistic, Sphere)
_BUILT_IN: dict[str, Any] = {kind.__name__: kind for kind in _KINDS}


@dataclass(frozen=True, eq=False)
class GeodesicTrajectory(TimeWarped):
    """Implements :class:`..results.Trajectory`. ``ranges`` hold the user's values for 0 and 1."""

    manifold: Manifold
    frame: Frame
    ranges: Tensor

    @classmethod
    def restore(
        cls,
        tensors: dict[str, Tensor],
        settings: dict[str, Any],
        parameters: Parameters,
        manifold: Manifold | None,
    ) -> "GeodesicTrajectory":
        manifold = manifold or _rebuild(settings["manifold"])
        frame = Frame(*(tensors[name] for name in Frame._fields))
        if (manifold.size, manifold.flat) != (len(frame.position), settings["flat"]):
            raise InputError(
                f"That is not the manifold of this run, {settings['manifold']['kind']}."
            )
        return cls(
            manifold,
            frame,
            tensors["ranges"],
            reference_time=parameters["reference_time"],
            sources=len(frame.modulation),
            source_law=settings["source_law"],
        )

    def tensors(self) -> dict[str, Tensor]:
        return self.frame._asdict() | {"ranges": self.ranges}

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        return self._curves(*self.stages_and_sources(rows, times))

    def average(self, ages: ArrayLike) -> np.ndarray:
        stages = self.stages_on_average(ages)
        return self._curves(stages, stages.new_zeros(len(stages), self.sources))

    @property
    def course(self) -> Tensor:
        """What a latent class has to itself."""
        return torch.cat(self.frame[:2])

    def with_course(self, course: Tensor) -> "GeodesicTrajectory":
        position, velocity = course.chunk(2)
        frame = Frame(position, velocity, self.frame.modulation)
        return replace(self, frame=frame.projected(self.manifold))

    def position_and_velocity(self) -> tuple[Tensor, Tensor]:
        """At the reference time, in the user's units."""
        position, velocity, _ = self.frame
        point = self.manifold.from_chart(position)
        if self.manifold.flat:
            velocity = _along(self.manifold, position, velocity)
        start, end = self.ranges.T
        return start + (end - start) * point, (end - start) * velocity

    def curve_parameters(self, one_velocity: bool) -> Parameters:
        position, velocity = (part.tolist() for part in self.position_and_velocity())
        if not one_velocity:
            return {"position": position, "velocity": velocity}
        logits, rate, _ = self.frame
        delays = (logits - logits[0]) / rate + 0.0  # never minus zero
        return {"position": position[0], "velocity": velocity[0], "delays": delays.tolist()}

    def _curves(self, stages: Tensor, sources: Tensor) -> np.ndarray:
        start, end = self.ranges.T
        return (start + (end - start) * self.frame.observe(self.manifold, stages, sources)).numpy()


def describe_manifold(manifold: Manifold) -> dict[str, Any]:
    kind = type(manifold)
    if isinstance(manifold, Product):
        return {"kind": "Product", "factors": [describe_manifold(f) for f in manifold.factors]}
    if _BUILT_IN.get(kind.__name__) is kind:
        return {"kind": kind.__name__, "size": getattr(manifold, "order", manifold.size)}
    return {"kind": kind.__name__, "own": True}


def _rebuild(description: dict[str, Any]) -> Manifold:
    if description.get("own"):
        raise InputError(
            f"This run is on a manifold of your own ({description['kind']}), and a run holds no "
            "code. Open it in Python with load(folder, manifold=...)."
        )
    if description["kind"] == "Product":
        return Product(*map(_rebuild, description["factors"]))
    return _BUILT_IN[description["kind"]](description["size"])


@torch.inference_mode(False)
@torch.enable_grad()
def _along(manifold: Manifold, position: Tensor, vector: Tensor) -> Tensor:
    """The chart's derivative, as the gradient of its adjoint. Torch's own ``jvp`` imports SymPy."""
    leaf = position.detach().clone().requires_grad_()
    point = manifold.from_chart(leaf)
    dual = torch.zeros_like(point, requires_grad=True)
    (pulled,) = torch.autograd.grad((dual * point).sum(), leaf, create_graph=True)
    return torch.autograd.grad((pulled * vector.clone()).sum(), dual)[0]
