"""What the views of shapes show, whether pyvista or the report then draws it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.shapes.results import ShapeResult
from torchlong.validation import check_choice
from torchlong.viz import labels
from torchlong.viz.sides import anatomical_axes

if TYPE_CHECKING:
    from matplotlib.colors import Colormap

COLOURINGS = ("rate", "speed", "shrinkage")


class Scale(NamedTuple):
    title: str
    colour_map: str
    low: float
    high: float

    @classmethod
    def signed(cls, title: str, most: float) -> "Scale":
        """In every view, red is inward: a loss."""
        return cls(title, "RdBu", -most, most)

    @classmethod
    def of(cls, title: str, values: np.ndarray) -> "Scale":
        """For an array of the user's."""
        low, high = np.nanmin(values), np.nanmax(values)
        if low < 0:
            return cls.signed(title, max(-low, high))
        return cls(title, "viridis", low, high if high > low else low + 1)

    def colours(self, order: int) -> "Colormap":
        """Lines and points have no shading, so the white middle of a diverging map would vanish."""
        from matplotlib import colormaps
        from matplotlib.colors import LinearSegmentedColormap, ListedColormap

        colours = colormaps[self.colour_map]
        if order < 3 and self.low < 0:
            lines = LinearSegmentedColormap.from_list("lines", ["#2166ac", "#b5b5b5", "#b2182b"])
            colours = lines if self.colour_map.endswith("_r") else lines.reversed()
        if 0 < self.high < -self.low:  # zero stays in the middle colour
            return ListedColormap(colours(np.linspace(0, (1 - self.high / self.low) / 2, 256)))
        return colours


class Picture(NamedTuple):
    """One visit's objects, with a value per point or else a plain ``colour``, and any overlay.

    ``outlined`` marks the points to draw a line around. ``axes`` are a view of its own.
    """

    shapes: Sequence[Shape]
    values: Sequence[np.ndarray] | None = None
    caption: str = ""
    colour: str = "#c9ced6"
    overlay: Sequence[Shape] = ()
    outlined: Sequence[np.ndarray] = ()
    axes: np.ndarray | None = None


class Gallery(NamedTuple):
    """``names`` stand to the left of the rows. Pictures are seen along ``axes``, or their own.

    ``anatomical`` has the rows right, anterior and superior, if those are known.
    """

    rows: list[list[Picture]]
    scale: Scale
    names: Sequence[str] = ()
    axes: np.ndarray | None = None
    unit: str = ""
    anatomical: np.ndarray | None = None
    title: str = ""


def by_object(values: Any, shapes: Sequence[Shape]) -> list[np.ndarray]:
    """An array of the user's, with a number for each point of some shapes."""
    ends = np.cumsum([len(shape.points) for shape in shapes])
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The colours must be numbers, one for each of {ends[-1]} points."
        ) from error
    if numbers.shape != (ends[-1],) or not np.isfinite(numbers).any():
        raise InputError(
            f"The colours must be a number for each of the shape's {ends[-1]} points, and not all "
            f"missing. These have the shape {numbers.shape}."
        )
    return np.split(np.where(np.isfinite(numbers), numbers, np.nan), ends[:-1])


def colourings(result: ShapeResult) -> list[str]:
    """Those that suit a fit, the default first.

    Speed and shrinkage count sliding along a surface too, which only landmarks can show.
    """
    trajectory = result.shapes
    shapes = [shape for (shape,) in trajectory.average(trajectory.reference_time).values()]
    found = ["speed", *["shrinkage"] * any(x.cells is not None for x in shapes)]
    return ["rate", *found] if all(x.encloses() for x in shapes) else found


class Course:
    """The average shapes over the ages of the data and any others, on one scale of colour.

    ``colour`` is a name, or a value for each of the template's points.
    """

    def __init__(self, result: ShapeResult, colour: Any, also: Sequence[float] = ()) -> None:
        self._result, self._trajectory = result, result.shapes
        self._own, self.anatomical = None, anatomical_axes(result)
        if not (colour is None or isinstance(colour, str)):
            self._own = by_object(colour, self._trajectory.templates())
            title, colour = str(getattr(colour, "name", None) or ""), "speed"
        check_choice("color", colour, COLOURINGS)
        self._colour = colour = colour or colourings(result)[0]
        ages = np.append(result.ages(2), also)
        self.first, self.last = float(ages.min()), float(ages.max())
        self.earliest = [shape for (shape,) in self._trajectory.average(self.first).values()]
        self.digits = labels.decimals(self.last - self.first)
        self.unit = labels.length(result)
        orders = {shape.order for shape in self.earliest} - {1}
        if colour == "shrinkage" and not orders:
            raise InputError("Points have no area or length to shrink. Use the colour speed.")
        if colour == "rate" and not all(shape.encloses() for shape in self.earliest):
            raise InputError("Only closed shapes have an outward rate. Use the colour speed.")
        pictures = self.at(np.linspace(self.first, self.last, 11))
        values = [x for one in pictures for x in one.values or ()]
        most = max(float(np.nanmax(np.abs(np.concatenate(values)))), 1e-12)
        if self._own:
            self.scale = Scale.of(title, np.concatenate(self._own))
        elif colour == "speed":
            self.scale = Scale(f"speed ({labels.rate_unit(result)})", "viridis", 0, most)
        elif colour == "rate":
            self.scale = Scale.signed(f"outward rate ({labels.rate_unit(result)})", most)
        else:
            measure = " or ".join("area" if order == 3 else "length" for order in sorted(orders))
            title = f"local shrinkage of {measure} since {self.when(self.first)} (%)"
            self.scale = Scale(title, "RdBu_r", -most, min(most, 100))

    def when(self, age: float) -> str:
        return labels.when(self._result, age, self.digits)

    def at(self, ages: Sequence[float] | np.ndarray) -> list[Picture]:
        frames = list(zip(*self._trajectory.average(ages).values(), strict=True))
        if self._own:
            values = [self._own] * len(frames)
        elif self._colour == "speed":
            values = [[*x] for x in zip(*self._trajectory.speeds(ages), strict=True)]
        elif self._colour == "rate":
            velocities = zip(*self._trajectory.velocities(ages), strict=True)
            values = [list(map(outward, *pair)) for pair in zip(frames, velocities, strict=True)]
        else:
            values = [list(map(_shrinkage, shapes, self.earliest)) for shapes in frames]
        each = zip(ages, frames, strict=True)
        captions = ("\n".join([self.when(age), *sizes(self._result, x)]) for age, x in each)
        return list(map(Picture, frames, values, captions))


def sizes(result: ShapeResult, shapes: Sequence[Shape]) -> list[str]:
    """A line for the volume, or the area, of each object that is closed."""
    lines = []
    for part, shape in zip(result.shapes.parts, shapes, strict=True):
        if shape and shape.encloses():
            name, size = f"{part.name}: " * (len(shapes) > 1), shape.volume().abs().item()
            lines.append(f"{name}{labels.number(size, 4)} {labels.length(result, shape.order)}")
    return lines


def source_pictures(
    result: ShapeResult, sources: Sequence[int], deviations: Sequence[float]
) -> tuple[list[list[Picture]], Scale]:
    """A row per source, counted from 1, at the reference time."""
    trajectory, rows = result.shapes, []
    middle = [shape for (shape,) in trajectory.average(trajectory.reference_time).values()]
    signed = all(shape.order == shape.points.shape[1] for shape in middle)
    for source in sources:
        weights = np.outer(deviations, np.arange(trajectory.sources) == source - 1).astype(float)
        factors = trajectory.on_average([trajectory.reference_time] * len(weights))
        factors[:, -trajectory.sources :] = torch.from_numpy(weights)
        objects = trajectory.shapes(factors)
        row = []
        for deviation, *shapes in zip(deviations, *objects.values(), strict=True):
            moves = [_displacement(*pair, signed) for pair in zip(shapes, middle, strict=True)]
            caption = f"{deviation:+g} SD".replace("-", "−") if deviation else "average"
            row.append(Picture(shapes, moves, caption))
        rows.append(row)
    most = max(np.abs(x).max() for row in rows for one in row for x in one.values or ()) or 1.0
    if signed:
        return rows, Scale.signed(f"outward displacement ({labels.length(result)})", most)
    return rows, Scale(f"displacement ({labels.length(result)})", "viridis", 0, most)


def view_axes(pictures: Sequence[Picture], upright: bool) -> np.ndarray:
    """Rows: across, up, and towards the eye, which looks along the thinnest axis of the shapes."""
    points = np.vstack([x.in_3d().points.numpy() for one in pictures for x in one.shapes])
    if not points[:, 2].any():
        return np.eye(3)
    axes = np.linalg.eigh(np.cov(points.T))[1].T
    axes *= np.sign(np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1))
    up = axes[2 if upright else 1]
    return np.stack([np.cross(up, axes[0]), up, axes[0]])


def _at_points(shape: Shape, values: np.ndarray) -> np.ndarray:
    """The sum over each point's cells."""
    assert shape.cells is not None
    totals = np.zeros((len(shape.points), *values.shape[1:]))
    np.add.at(totals, shape.cells.numpy(), values[:, None])
    return totals


def _shrinkage(shape: Shape, earlier: Shape) -> np.ndarray:
    if shape.cells is None:
        return np.full(len(shape.points), np.nan)
    now, then = (_at_points(x, x.elements()[1].norm(dim=1).numpy()) for x in (shape, earlier))
    return 100 * (then - now) / (then + 1e-300)


def _displacement(shape: Shape, middle: Shape, signed: bool) -> np.ndarray:
    moves = (shape.points - middle.points).numpy()
    return outward(middle, moves) if signed else np.linalg.norm(moves, axis=1)


def outward(shape: Shape, vectors: np.ndarray) -> np.ndarray:
    normals = _at_points(shape, shape.elements()[1].numpy()) * np.sign(shape.volume().item())
    normals = normals if shape.order == 3 else normals[:, ::-1] * [1, -1]
    return (vectors * normals).sum(1) / (np.linalg.norm(normals, axis=1) + 1e-300)
