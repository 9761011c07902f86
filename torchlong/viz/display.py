"""Find out whether this machine can draw, before VTK aborts the process trying."""

import functools
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torchlong.errors import DisplayError

_DOTS_PER_INCH = 200
_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(1)
window.Render()
raise SystemExit(not window.SupportsOpenGL())
"""


def has_screen() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


@functools.cache
def require_opengl() -> None:
    """Draw once in another process, where a crash costs nothing."""
    if not find_spec("pyvista"):
        raise DisplayError("Drawing shapes needs pyvista. Install it with pip install pyvista.")
    if subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, check=False).returncode:
        raise DisplayError(
            "This machine has no working OpenGL, so nothing can be drawn here. On Debian or "
            "Ubuntu, install libegl1 and libgl1-mesa-dri, or libosmesa6. Or open the run's "
            "report.html in a browser, or its trajectory.pvd in ParaView on another machine."
        )


def save_picture(picture: Any, path: Path) -> None:
    """Write a figure, or a plotter that is off screen, and close it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if hasattr(picture, "savefig"):
        import matplotlib.pyplot as plt
        from matplotlib.collections import TriMesh

        if path.suffix.lower() == ".svg":  # which has no smooth shading, and imitates it at length
            for mesh in picture.findobj(TriMesh):
                mesh.set_rasterized(True)
        picture.savefig(path, dpi=_DOTS_PER_INCH)
        plt.close(picture)
    elif path.suffix.lower() == ".pdf":
        from PIL import Image

        pixels = picture.screenshot(return_img=True)
        picture.close()
        Image.fromarray(pixels).save(path, "PDF", resolution=_DOTS_PER_INCH, quality=95)
    else:
        picture.screenshot(path)
        picture.close()
