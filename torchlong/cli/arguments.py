"""Arguments that several commands take, each with its help."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

Run = Annotated[Path, Parameter(help="The folder that a fit wrote.")]
RunOrLeaspy = Annotated[
    Path, Parameter(help="The folder that a fit wrote, or a logistic model that Leaspy saved.")
]
Level = Annotated[float, Parameter(help="Of the intervals.")]
Seed = Annotated[int, Parameter(help="One seed gives one result.")]
Device = Annotated[str, Parameter(help="For shapes: auto, cpu, cuda or cuda:N.")]
ReplaceFile = Annotated[bool, Parameter(help="Replace that file.")]
ReplaceRun = Annotated[bool, Parameter(help="Replace a run that is in the folder already.")]
NewVisits = Annotated[
    Path | None, Parameter(help="New subjects' visits. By default, the fitted ones.")
]
FittedSubjects = Annotated[Path, Parameter(help="A table with the fitted subjects.")]
Visits = Annotated[Path, Parameter(help="A table of visits.")]
