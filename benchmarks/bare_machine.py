"""Importing this hides the packages that a stock GPU machine lacks. Import it before torchlong."""

import sys

_LACKING = "pyvista vtk vtkmodules nibabel cyclopts nrrd xopen defusedxml openpyxl xlrd"

sys.modules.update(dict.fromkeys(_LACKING.split()))
