"""Options that several commands share. Each is a Python keyword of the same name."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from torchlong.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS = Parameter(group="Scores and tensors")
_PIECES = Parameter(group="Piecewise models")
_EQUATIONS = Parameter(group="Your own equation")
_SHAPES = Parameter(group="Shapes")


@Parameter(name="*", group="Reading the table")
@dataclass(kw_only=True)
class TableOptions:
    """
    Parameters
    ----------
    subject
        The column of subjects. Where their names restart at each site, two: site,id.
    time
        The column of ages, times, dates or visit codes. AGE+Years_bl adds the time since baseline
        to the age then.
    features
        The columns to fit, as A,B. Meshes and scores together, as mesh,MMSE, share one clock.
    missing
        Words, numbers or value labels that mean missing, besides the usual ones, as refused,-999.
    origin
        What dates count from: a column of birth or baseline dates, one date, or first.
    date_order
        If no date shows which.
    decimal
        If no number shows which.
    encoding
        Of a file that is not Unicode, such as cp1252.
    sheet
        Of a workbook; or the data frame of an R workspace.
    label
        The values of the structure in label volumes, as 17 or 1,2; or its name in FreeSurfer or 3D
        Slicer, as Left-Hippocampus. For several objects, give left=17 and right=53, or
        Left-Hippocampus,Right-Hippocampus.
    mirror
        Whose shapes to reflect in the plane x = 0: side=left for the rows that have that value, or
        some subjects, as S01,S02.
    drop_incomplete
        Leave out, and name, the visits that have no time and the subjects who lack a covariate.
    levels
        The order of a feature's words, lowest first, as stage=mild,moderate,severe. Give it once
        for each such feature. Or a covariate's levels, among which NA or None is then not missing.
    """

    subject: str | None = None
    time: str | None = None
    features: str | None = None
    missing: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    origin: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    label: list[str] | None = None
    mirror: str | None = None
    drop_incomplete: bool | None = None
    levels: list[str] | None = None


@Parameter(name="*")
@dataclass(kw_only=True)
class ModelOptions:
    """
    Parameters
    ----------
    covariates
        Columns that shift the random effects, such as onset and pace, as A,B. Text is categorical;
        site=1 makes a number so, and names the reference level. A*B adds both, and their product.
        ns(A,3) is a spline, and C(A) a category. "slope ~ A + B" is for one effect, or the hazard.
    visit_covariates
        Likewise, columns that change between visits and shift the scores or the shapes, as a
        scanner does.
    event
        TIME,STATUS: the columns of when follow-up ends, and of whether in death or dropout. Its
        hazard is fitted with the trajectory. STATUS=dead names the value that is the event, which
        is needed unless the name or the values say so, as died does. STATUS=A+B gives competing
        risks.
    baseline
        Of the hazard.
    association
        What the hazard reads of each curve.
    late_entry
        Whether the event could keep a subject from entering. By default it could, unless its name
        says that it is dropout.
    classes
        The number of latent classes, each with its own trajectory.
    cluster
        A column such as the site. Standard errors then allow for its subjects being alike.
    sources
        How many independent ways subjects differ, besides onset and pace.
    anatomy
        own, the default, gives each subject a whole anatomy. sources is the paper's model.
    scale_by
        A column of head sizes, as volumes, to scale each subject's shapes by.
    distance
        varifold, current or landmark; only the last needs correspondence. With several objects,
        repeat it as NAME=DISTANCE, and the next and the template likewise.
    distance_width
        The scale below which differences of shape blur, in the meshes' unit.
    deformation_width
        The scale over which points move together, in the meshes' unit.
    template
        A mesh for the template to start from.
    align
        Visits to their subject's first, and those to each other. Neither removes atrophy.
    decimate
        The most triangles or segments to keep of each shape.
    backend
        What computes the kernel sums.
    range
        NAME=START:END, once for each score not on 0 to 1. MMSE=30:0 falls from 30 to 0. Beside
        shapes, a score with a range is logistic, and any other linear.
    noise
        One standard deviation for all features, or one each.
    noise_law
        gaussian, student, lognormal, combined or ordinal, for all scores; or NAME=LAW, once for
        each. Combined noise grows with the curve.
    serial
        Serial correlation within subjects. on is a first-order autoregression in continuous time,
        and nugget adds independent error. By default nugget, for each score that shows it.
    censor
        NAME=LOW:HIGH, once for each score whose value at a limit means "there or beyond". Either
        side may be blank.
    slopes
        Of the linear model. free gives correlated intercepts and slopes, of either sign.
    source_law
        The distribution of the sources.
    metric
        Of the spd model.
    margin
        How near a logistic piece comes to its asymptotes, in the score's unit.
    start_time
        The start of treatment, if not 0.
    pieces
        Of the general piecewise model, or of the shapes' geodesic.
    curve
        The shape of its pieces.
    equation
        The curve, as arithmetic: "top / (1 + exp((middle - t) / scale))". t is the time, the names
        in --start are parameters, and any other is a column.
    start
        The parameters, with their starting values, as top=200,middle=700,scale=350.
    positive
        The parameters that are log-normal, as A,B. The others are normal.
    random
        The parameters that differ between subjects, as A,B; by default all. With free slopes,
        intercept.
    """

    covariates: str | None = None
    visit_covariates: str | None = None
    event: str | None = None
    baseline: Literal["weibull", "spline"] | None = None
    association: Literal["value", "slope", "both"] | None = None
    late_entry: Annotated[bool | None, Parameter(negative="--no-late-entry")] = None
    classes: int | None = None
    cluster: str | None = None
    sources: int | None = None
    anatomy: Annotated[Literal["own", "sources"] | None, _SHAPES] = None
    scale_by: Annotated[str | None, _SHAPES] = None
    distance: Annotated[list[str] | None, _SHAPES] = None
    distance_width: Annotated[list[str] | None, _SHAPES] = None
    deformation_width: Annotated[float | None, _SHAPES] = None
    template: Annotated[list[str] | None, _SHAPES] = None
    align: Annotated[Literal["none", "rigid", "similarity"] | None, _SHAPES] = None
    decimate: Annotated[int | None, _SHAPES] = None
    backend: Annotated[Literal["auto", "torch", "numba", "keops", "nvrtc"] | None, _SHAPES] = None
    range: Annotated[list[str] | None, _NUMBERS] = None
    noise: Annotated[Literal["shared", "per-feature"] | None, _NUMBERS] = None
    noise_law: Annotated[list[str] | None, _NUMBERS] = None
    serial: Annotated[Literal["on", "off", "nugget"] | None, _NUMBERS] = None
    censor: Annotated[list[str] | None, _NUMBERS] = None
    slopes: Annotated[Literal["same", "free"] | None, _NUMBERS] = None
    source_law: Annotated[Literal["gaussian", "laplace"] | None, _NUMBERS] = None
    metric: Annotated[Literal["affine-invariant", "log-euclidean"] | None, _NUMBERS] = None
    margin: Annotated[float | None, _PIECES] = None
    start_time: Annotated[float | None, _PIECES] = None
    pieces: Annotated[int | None, _PIECES] = None
    curve: Annotated[Literal["logistic", "linear"] | None, _PIECES] = None
    equation: Annotated[str | None, _EQUATIONS, Parameter(allow_leading_hyphen=True)] = None
    start: Annotated[str | None, _EQUATIONS] = None
    positive: Annotated[str | None, _EQUATIONS] = None
    random: Annotated[str | None, _EQUATIONS] = None


@Parameter(name="*")
@dataclass(kw_only=True)
class FitOptions:
    """
    Parameters
    ----------
    model
        shape, logistic, propagation, linear, spd, piecewise-logistic, piecewise or nonlinear; or
        Deformetrica's model.xml.
    seed
        One seed gives one result. By default 0.
    device
        auto, cpu, cuda or cuda:N.
    iterations
        The most that a fit may take.
    sampler
        plain is the paper's sampler, which needs far more iterations.
    quiet
        Show no progress.
    """

    model: str = "shape"
    seed: int | None = None
    device: str = "auto"
    iterations: int | None = None
    sampler: Literal["fast", "plain"] = "fast"
    quiet: bool = False

    @property
    def sampling(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("seed", "device", "iterations", "sampler")}


@Parameter(name="*", group="Units on pictures")
@dataclass(kw_only=True)
class UnitOptions:
    """
    Parameters
    ----------
    length_unit
        Of the meshes, such as mm.
    time_unit
        Such as years, if the column's name does not tell.
    """

    length_unit: str | None = None
    time_unit: str | None = None


@Parameter(name="*")
@dataclass(kw_only=True)
class Output:
    """
    Parameters
    ----------
    out
        A CSV file to write, in place of printing. Any meshes go in a folder of its name.
    overwrite
        Replace that file.
    """

    out: Path | None = None
    overwrite: bool = False

    @classmethod
    def checked(cls, given: "Output | None", with_meshes: bool = False) -> "Output":
        """Before any work is done."""
        from torchlong.io.exports import check_file_destination

        if given and given.out:
            check_file_destination(given.out, (".csv",), given.overwrite, with_meshes)
        return given or cls()

    def give(self, table: "pd.DataFrame") -> None:
        from torchlong.io.exports import write_cohort

        table = table.reset_index() if table.index.name else table
        if self.out:
            write_cohort(table, self.out, overwrite=self.overwrite)
            print(f"Wrote {len(table)} rows to {self.out}.")
        else:
            shown = table.drop(columns=[name for name in table if name.endswith("_uncertainty")])
            print(shown.to_string(index=False, float_format="%.5g"))


_PER_OBJECT: dict[str, Callable[[str], Any]] = {
    "distance": str,
    "distance_width": float,
    "template": str,
}


def keywords(*groups: TableOptions | ModelOptions | UnitOptions | None) -> dict[str, Any]:
    """The options that were given."""
    given = {k: v for group in groups if group for k, v in vars(group).items() if v is not None}
    return {k: _by_object(k, v) if k in _PER_OBJECT else v for k, v in given.items()}


def _by_object(option: str, entries: list[str]) -> Any:
    flag, convert = "--" + option.replace("_", "-"), _PER_OBJECT[option]
    pairs = [entry.partition("=") for entry in entries]
    try:
        if len(entries) == 1 and not (pairs[0][1] and "/" not in pairs[0][0]):
            return convert(entries[0])
        if all(sign for _, sign, _ in pairs):
            return {name.strip(): convert(value) for name, _, value in pairs}
    except ValueError as error:
        raise InputError(f"{flag} needs a number, not {' '.join(entries)!r}.") from error
    raise InputError(f"Give {flag} once for all objects, or as NAME=VALUE for each.")
