"""The average trajectory of shapes as a GIF or an MP4."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image

from torchlong.errors import InputError
from torchlong.viz import scenes
from torchlong.viz.pictures import Course
from torchlong.viz.trajectory import add_course

_SIZE, _RATE = (960, 656), 15  # pixels, in the multiples of 16 that codecs like; frames a second


def write_movie(course: Course, ages: np.ndarray, path: Path) -> None:
    write = _write_gif if path.suffix.lower() == ".gif" else _write_mp4
    if write is _write_mp4 and not find_spec("imageio_ffmpeg"):
        raise InputError("An MP4 needs an encoder: pip install imageio-ffmpeg. A GIF needs none.")
    plotter, frames = scenes.stage(None, True, _SIZE), []
    try:
        show = add_course(plotter, course, 0.5)
        for age in ages:
            show(age)
            plotter.render()
            frames.append(plotter.screenshot(return_img=True))
    finally:
        plotter.close()
    write(frames + frames[-1:] * _RATE, path)  # it rests on the last before it starts again


def _write_gif(frames: list[np.ndarray], path: Path) -> None:
    # One palette for all, or the colours would flicker.
    sample = Image.fromarray(np.vstack(frames[:: -(-len(frames) // 6)]))
    palette = sample.quantize(method=Image.Quantize.MAXCOVERAGE)
    first, *rest = (
        Image.fromarray(x).quantize(palette=palette, dither=Image.Dither.NONE) for x in frames
    )
    first.save(path, "GIF", save_all=True, append_images=rest, duration=1000 // _RATE, loop=0)


def _write_mp4(frames: list[np.ndarray], path: Path) -> None:
    import imageio_ffmpeg

    size = frames[0].shape[1::-1]
    writer = imageio_ffmpeg.write_frames(str(path.absolute()), size, fps=_RATE, quality=8)
    writer.send(None)
    for frame in frames:
        writer.send(np.ascontiguousarray(frame))
    writer.close()
