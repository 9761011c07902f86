"""Formats that studies have and torchlong does not read, each with the way round."""

from torchlong.errors import InputError

_AS_CSV, _AS_NIFTI = "Save the table as CSV.", "Convert the labels to NIfTI, with"
_AS_VTK = "Convert it to VTK or PLY, with"
TABLES = {
    (".mat",): "a MATLAB file. Write the table as CSV, with writetable.",
    (
        ".ods",
        ".numbers",
        ".xlsb",
    ): "a kind of spreadsheet that is not read. Save it as .xlsx or CSV.",
    (
        ".feather",
        ".arrow",
        ".fst",
    ): "a file of columns that is not read. Save it as Parquet or CSV.",
    (".h5", ".hdf5", ".nc"): f"an HDF5 or netCDF file. {_AS_CSV}",
    (".json", ".jsonl"): f"JSON. {_AS_CSV} Or in Python, give the DataFrame.",
    (".pkl", ".pickle"): f"a pickle, which is never opened, as it can run code. {_AS_CSV}",
    (".db", ".sqlite", ".mdb", ".accdb"): f"a database. {_AS_CSV}",
    (".7z", ".rar", ".tar", ".tgz"): "an archive of a kind that is not read. Unpack it.",
    (".jmp", ".omv", ".jasp", ".cpt", ".stc"): f"a statistics package's own file. {_AS_CSV}",
}
SHAPES = {
    (".dcm", ".ima"): f"DICOM. {_AS_NIFTI} dcm2niix, or dcmqi for a segmentation.",
    (".mnc", ".mnc.gz"): f"a MINC volume. {_AS_NIFTI} mnc2nii.",
    (".head", ".brik", ".brik.gz"): f"an AFNI volume. {_AS_NIFTI} 3dAFNItoNIFTI.",
    (".mif", ".mif.gz", ".mih"): f"an MRtrix image. {_AS_NIFTI} mrconvert.",
    (".vti", ".tif", ".tiff", ".gipl"): f"a kind of image that is not read. {_AS_NIFTI} 3D Slicer.",
    (".g",): "perhaps a BYU surface. If so, end its name in .byu.",
    (".dfs",): f"a BrainSuite surface. {_AS_VTK} BrainSuite's own tools.",
    (".wrl", ".x3d", ".3ds", ".gltf", ".glb", ".dae"): f"a 3D scene. {_AS_VTK} MeshLab.",
    (".msh", ".mesh", ".inp"): f"a kind of mesh that is not read. {_AS_VTK} meshio.",
    (".nts",): "an NTSYS file. Write the landmarks as TPS, or as columns x1, y1, x2, y2.",
}


def refuse_unread(name: str, formats: dict[tuple[str, ...], str], subject: object = "It") -> None:
    for suffixes, words in formats.items():
        if name.lower().endswith(suffixes):
            raise InputError(f"{subject} is {words}")
