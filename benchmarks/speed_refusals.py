"""Files whose headers declare more than they hold: the time and memory that refusing each takes.

Every count is under its limit, so only the file's own length can show the fault. Each file is read
in a process of its own, after the imports, which a refusal is not charged for.
"""

import gzip
import io
import multiprocessing
import resource
import struct
import tempfile
import time
import zlib
from collections.abc import Callable
from importlib import import_module
from pathlib import Path

import nibabel
import pandas as pd
import pyreadstat
import rdata
from common import Checks

import torchlong as tl

MANY, ROWS = 9_000_000, 30_000_000
TABLE = pd.DataFrame({"id": [1.0] * 7, "age": range(7), "y": 0.5}, dtype=float)
NRRD = "NRRD0004\ntype: double\nendian: little\ndimension: 3\nsizes: 800 800 800\nencoding: {}\n\n"
META = "NDims = 3\nDimSize = 800 800 800\nElementType = MET_DOUBLE\n{}ElementDataFile = LOCAL\n"
PLY = f"ply\nformat {{}} 1.0\nelement vertex {MANY}\nproperty double x\nend_header\n0\n"
LEGACY = "# vtk DataFile Version 3.0\nx\nASCII\nDATASET POLYDATA\n"
ARRAY = '<DataArray type="Float64" NumberOfComponents="3" format="ascii">0 0 0</DataArray>'


def volume(kind: type) -> bytes:
    header, content = kind(), io.BytesIO()
    header.set_data_shape((800,) * 3)
    (header.writehdr_to if kind is nibabel.freesurfer.mghformat.MGHHeader else header.write_to)(
        content
    )
    return content.getvalue() + bytes(10**7)


def patched(write: Callable[[str], object], old: bytes, new: bytes) -> bytes:
    with tempfile.NamedTemporaryFile() as file:
        write(file.name)
        content = Path(file.name).read_bytes()
    assert old in content
    return content.replace(old, new, 1)


def in_r(kind: int, length: int) -> bytes:
    """A vector of that type code, which is the first to have that length."""
    old, new = (struct.pack(">ii", kind, x)[2:] for x in (length, ROWS))
    return patched(lambda x: rdata.write_rds(x, TABLE, compression=None), old, new)


def files() -> dict[str, bytes | str]:
    return {
        "a.nii": volume(nibabel.Nifti1Header),
        "a.nii.gz": gzip.compress(volume(nibabel.Nifti1Header), 0),
        "a.mgz": gzip.compress(volume(nibabel.freesurfer.mghformat.MGHHeader)),
        "a.nrrd": NRRD.format("raw") + "0" * 1000,
        "packed.nrrd": NRRD.format("gzip").encode() + gzip.compress(bytes(10**8), 1),
        "a.mha": META.format("") + "0" * 1000,
        "packed.mha": META.format("CompressedData = True\n").encode()
        + zlib.compress(bytes(10**8), 1),
        "a.vtk": f"{LEGACY}POINTS {MANY} double\n0\n",
        "a.vtp": f'<VTKFile type="PolyData"><PolyData><Piece NumberOfPoints="{MANY}">'
        f"<Points>{ARRAY}</Points></Piece></PolyData><!--{' ' * 10**4}--></VTKFile>",
        "a.ply": PLY.format("ascii"),
        "binary.ply": PLY.format("binary_little_endian") + "0" * 10**7,
        "a.stl": bytes(80) + struct.pack("<I", MANY) + bytes(50),
        "a.off": f"OFF\n{MANY} {MANY} 0\n0 0 0\n",
        "a.byu": f"1 {MANY} {MANY} 3\n1 1\n0 0 0\n",
        "mni.obj": f"P 0.3 0.3 0.4 10 1 {MANY}\n0 0 0\n",
        "lh.pial": b"\xff\xff\xfemade\n\n" + struct.pack(">II", MANY, MANY),
        "a.tps": f"LM={MANY}\n1 2\n",
        "a.sav": patched(
            lambda x: pyreadstat.write_sav(TABLE, x),
            struct.pack("<id", 7, 100),
            struct.pack("<id", ROWS, 100),
        ),
        "a.dta": patched(
            lambda x: pyreadstat.write_dta(TABLE, x),
            b"<N>\7\0\0\0",
            b"<N>" + struct.pack("<i", ROWS),
        ),
        "numbers.rds": in_r(14, 7),
        "names.rds": in_r(16, 3),
    }


def refusal(path: Path) -> tuple[float, float]:
    """Seconds, and the megabytes by which the process grew."""
    import_module("pyvista")
    read = tl.read_cohort if path.suffix in (".sav", ".dta", ".rds") else tl.read_shape
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    try:
        read(path)
    except tl.InputError:
        grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
        return time.perf_counter() - began, grown / 1000
    raise AssertionError(f"{path.name} was read.")


def main() -> None:
    checks, context = Checks(), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torchlong.io.cohorts", "pyvista"])
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        for name, content in files().items():
            (path := Path(folder, name)).write_bytes(
                content.encode() if isinstance(content, str) else content
            )
            seconds, megabytes = pool.apply(refusal, [path])
            checks.at_most(f"{name}: seconds", seconds, 1)
            checks.at_most(f"{name}: megabytes", megabytes, 200)
    checks.finish()


if __name__ == "__main__":
    main()
