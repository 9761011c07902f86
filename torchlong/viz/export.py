"""The average trajectory as a file: a picture, a movie or a time series."""

from pathlib import Path
from typing import Any

from torchlong.inference.results import Result
from torchlong.io.exports import check_file_destination
from torchlong.shapes.results import known_shapes
from torchlong.validation import check_choice
from torchlong.viz import arguments

_STILLS, _MOVIES = (".png", ".svg", ".pdf"), (".gif", ".mp4")


def export_trajectory(
    result: Result, path: Path, ages: arguments.Ages, color: Any, overwrite: bool
) -> None:
    shapes = arguments.channel(result, {"ages": ages, "color": color}, {}).has_shapes
    suffix, endings = path.suffix.lower(), (*_STILLS, *_MOVIES, ".pvd") if shapes else _STILLS
    if isinstance(color, str):
        check_choice("color", color, ("rate", "speed", "shrinkage"))
    check_file_destination(path, endings, overwrite, with_meshes=suffix == ".pvd")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not shapes:
        from torchlong.viz.charts import Chart
        from torchlong.viz.curves import plot_curves

        plot_curves(result, None, "age", Chart(layout="constrained")).savefig(path, dpi=200)
    elif suffix == ".pvd":
        from torchlong.io.runs.format import write_trajectory

        write_trajectory(known_shapes(result), path, arguments.ages(result, ages, 21))
    elif suffix in _MOVIES:
        from torchlong.viz.movies import write_movie
        from torchlong.viz.pictures import Course

        times = arguments.ages(result, ages, 45)
        write_movie(Course(known_shapes(result), color, times.tolist()), times, path)
    else:
        from torchlong.viz import galleries
        from torchlong.viz.charts import Chart
        from torchlong.viz.display import save_picture
        from torchlong.viz.plates import plot_plate

        gallery = galleries.ages(known_shapes(result), arguments.ages(result, ages, 5), color)
        if suffix == ".png":
            save_picture(galleries.plot_gallery(gallery, None, True), path)
        else:
            save_picture(plot_plate(gallery, Chart(layout="constrained")), path)
