"""The commands that check, prepare, fit and simulate."""

import sys
import warnings
from pathlib import Path
from typing import Literal

from torchlong.cli import arguments
from torchlong.cli.options import FitOptions, ModelOptions, TableOptions, UnitOptions, keywords
from torchlong.errors import DataWarning, DisplayError, InputError
from torchlong.progress import showing


def check(
    data: Path,
    /,
    *,
    model: str | None = None,
    table: TableOptions | None = None,
    options: ModelOptions | None = None,
) -> None:
    """Say how a study is read, what a fit would choose, and all that is wrong.

    The status is 2 if anything would stop a fit.

    Parameters
    ----------
    data
        A table of visits, a BIDS tree, Deformetrica's data_set.xml, or a folder of shapes.
    model
        As for fit. By default it goes by the data.
    """
    from torchlong.api import checking

    found = checking.check(data, model, **keywords(table, options))
    print(found)
    if found.problems:
        raise InputError(
            f"{data} cannot be fitted as it is. The first problem: {found.problems[0]}"
        )


def prepare(
    data: Path,
    /,
    *,
    out: Path,
    align: Literal["none", "rigid", "similarity"] = "rigid",
    decimate: int | None = None,
    template: list[str] | None = None,
    distance: list[str] | None = None,
    overwrite: arguments.ReplaceFile = False,
    table: TableOptions | None = None,
) -> None:
    """Turn label volumes or raw meshes into mended, aligned meshes, with their table.

    Parameters
    ----------
    data
        A table of visits, or a folder of shapes that are each a subject.
    out
        A CSV file, whose meshes go in a folder of its name; or a folder, for visits.csv.
    align
        Visits to their subject's first, and those to each other. Neither removes atrophy.
    decimate
        The most triangles or segments to keep of each shape.
    template
        A mesh to align to, in place of the cohort's mean.
    distance
        landmark, if the vertices correspond.
    """
    from torchlong.api import preparing
    from torchlong.io.exports import check_file_destination, write_cohort
    from torchlong.messages import gathering

    out = out if out.suffix else out / "visits.csv"
    check_file_destination(out, (".csv",), overwrite, with_meshes=True)
    options = ModelOptions(align=align, decimate=decimate, template=template, distance=distance)
    with gathering() as messages:
        cohort = preparing.prepare(data, **keywords(table, options))
    write_cohort(cohort, out, overwrite=overwrite)
    print(*messages.notes, f"Wrote {len(cohort)} visits to {out}.", sep="\n")


def fit(
    data: Path,
    /,
    *,
    out: Path,
    resume: bool = False,
    overwrite: arguments.ReplaceRun = False,
    how: FitOptions | None = None,
    table: TableOptions | None = None,
    options: ModelOptions | None = None,
    units: UnitOptions | None = None,
) -> None:
    """Fit a model to a table of visits. Options left out are drawn from the data.

    Under torchrun, the processes share the subjects.

    Parameters
    ----------
    data
        A table with one row per visit: subject, time, and meshes' paths or some numbers. Or a
        BIDS tree, or Deformetrica's data_set.xml.
    out
        The folder to write the run to.
    resume
        Go on from the checkpoint in the folder, if there is one.
    """
    from torchlong.api.results import Fit
    from torchlong.io.runs.folder import check_destination
    from torchlong.training.jobs import Job
    from torchlong.training.run import Interrupted, train
    from torchlong.workers import start_workers

    how = how or FitOptions()
    workers = start_workers(True)
    with warnings.catch_warnings(), showing(workers.leads and not how.quiet):
        if not workers.leads:
            warnings.simplefilter("ignore", DataWarning)  # the leader repeats them
        workers.lead(lambda: check_destination(out, overwrite, resume))
        given = how.sampling | keywords(table, options, units)
        job = Job.of(how.model, data, workers=workers, **given)
        if workers.leads and job.cohort.notes:
            print(*job.cohort.notes, sep="\n", flush=True)
        try:
            result = Fit(train(job, out, resume, overwrite))
        except Interrupted as stop:
            advice = f"Stopped after {stop.count} iterations. To go on, add --resume."
            print(advice, file=sys.stderr)
            raise
    if not workers.leads:
        return
    if not result.converged:
        print(f"Warning: {result.verdict}", file=sys.stderr)
    print(f"{result}\n{_advice(out, 'atlas' in result.settings)}")


def simulate(
    run: arguments.Run,
    /,
    *,
    out: Path,
    subjects: int = 100,
    seed: arguments.Seed = 0,
    overwrite: arguments.ReplaceFile = False,
) -> None:
    """Draw new subjects from a fitted model, and write them as a table of visits.

    Parameters
    ----------
    out
        A CSV file. Any meshes go in a folder of its name beside it.
    subjects
        How many.
    """
    from torchlong.api.results import load
    from torchlong.io.exports import write_cohort

    cohort = load(run).simulate(subjects, seed)
    write_cohort(cohort, out, overwrite=overwrite)
    print(f"Wrote {subjects} simulated subjects to {out}.")


def demo(*, out: Path = Path("demo"), overwrite: arguments.ReplaceRun = False) -> None:
    """Fit a small simulated cohort of hippocampus-like meshes, and draw the result.

    Parameters
    ----------
    out
        The folder to write the run to.
    """
    from torchlong.cli.demo import run_demo

    result, comparison = run_demo(out, overwrite)
    print(result, comparison, _advice(out), sep="\n")
    try:
        result.export(out / "trajectory.png", overwrite=True)
        print(f"Picture: {out / 'trajectory.png'}")
    except DisplayError as error:  # the report still shows it
        print(f"No picture: {error}", file=sys.stderr)


def _advice(run: Path, is_atlas: bool = False) -> str:
    view = " sources" * is_atlas
    return f"Saved. Open {run / 'report.html'} in a browser, or run: torchlong view {run}{view}"
