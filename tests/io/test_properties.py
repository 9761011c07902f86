"""Seeded property tests: whatever is written is read back, and whatever is harmed is refused."""

import contextlib
import csv
import io
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from test_mesh_files import BALL, WRITERS
from test_shape_formats import VOLUMES, write_by_vtk, write_off
from test_tables import CLEAN, workbook

import torchlong as tl
from torchlong.io.exports import write_cohort
from torchlong.io.tables.table import text_of
from torchlong.recipes.blueprint import Blueprint
from torchlong.recipes.family import OwnCode

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


letters = st.sampled_from("0 7.,;'\"=+-@/\\<>#\t\néΩ中") | st.characters(
    categories=["L", "N", "P", "S"]
)
names = st.text(letters, min_size=1, max_size=6).map(text_of).filter(bool)
numbers = st.floats(-1e6, 1e6) | st.integers(-5000, 5000).map(lambda n: n / 1000)


@st.composite
def tables(draw, names=names):
    subjects = draw(st.lists(names, min_size=1, max_size=4, unique=True))
    times = st.lists(numbers, min_size=2, max_size=3, unique=True)
    rows = [
        (s, t, draw(numbers), draw(numbers | st.just(np.nan)))
        for s in subjects
        for t in draw(times)
    ]
    return pd.DataFrame(rows, columns=["id", "age", "first", "second"])


def assert_holds(cohort, table):
    assert list(cohort.subjects) == table["id"].tolist()
    np.testing.assert_array_equal(np.c_[cohort.times, cohort.values], table.iloc[:, 1:])


@seeded(150)
@given(table=tables(names.filter(lambda name: name[0] not in "'=")), data=st.data())
def test_any_table_in_any_dress(tmp_path, table, data):
    def one_of(*options):
        return data.draw(st.sampled_from(options))

    mark, pad, gap, once = (
        one_of(".", ","),
        one_of("", " "),
        one_of("", "NA", "n/a", "."),
        one_of(0, 1),
    )
    writer = csv.writer(
        text := io.StringIO(), delimiter=one_of(",", ";", "\t"), lineterminator=one_of("\n", "\r\n")
    )
    writer.writerows(one_of([], [["A study"], []]))
    writer.writerow([one_of(str.upper, str.title)(name) + pad for name in table])
    for repeated, (subject, *cells) in zip(table["id"].duplicated(), table.values, strict=True):
        # Four decimals or more, since 1,234 may be refused.
        spelt = [
            gap if np.isnan(x) else np.format_float_positional(x, min_digits=4).replace(".", mark)
            for x in cells
        ]
        writer.writerows(
            [["" if once and repeated else subject, *(x + pad for x in spelt)], *one_of([], [[]])]
        )
    (tmp_path / "a.csv").write_bytes(text.getvalue().encode(one_of("utf-8", "utf-8-sig", "utf-16")))
    assert_holds(tl.read_cohort(tmp_path / "a.csv", features="first,second"), table)


@seeded(150)
@given(table=tables())
def test_what_is_written_is_read_back(tmp_path, table):
    write_cohort(tl.read_cohort(table, features="first,second"), tmp_path / "a.csv", overwrite=True)
    assert_holds(tl.read_cohort(tmp_path / "a.csv", features="first,second"), table)


@seeded(60)
@given(
    seed=st.integers(0, 2**32),
    order=st.integers(1, 3),
    count=st.integers(3, 40),
    flat=st.booleans(),
)
def test_any_shape_is_read_back_exactly(tmp_path, seed, order, count, flat):
    random = np.random.default_rng(seed)
    points = random.normal(size=(count, 2 if flat and order < 3 else 3)) * 10.0 ** random.integers(
        -4, 5
    )
    cells = [random.permutation(count)[:order] for _ in range(count)] if order > 1 else None
    shape = tl.Shape(points, cells)
    write_cohort(
        tl.read_cohort(pd.DataFrame({"id": "a", "age": [1], "mesh": [shape]})),
        tmp_path / "a.csv",
        overwrite=True,
    )
    (found,) = tl.read_cohort(tmp_path / "a.csv").shapes
    assert torch.equal(found.points, shape.points)
    assert found.cells is shape.cells is None or torch.equal(found.cells, shape.cells)


OTHERS = {
    "a.off": partial(write_off, BALL.to_pyvista()),
    **dict.fromkeys(["a.byu", "mni.obj"], partial(write_by_vtk, BALL.to_pyvista())),
    **{name: VOLUMES[name] for name in ("a.nrrd", "packed.mha")},
}


def harmed(content, random):
    content = bytearray(content)
    for _ in range(random.integers(1, 4)):
        place = int(len(content) * random.random() ** 3)  # headers are where it matters
        new = [b"", b"-", b"9999999", b"\n", b" ", b'"', random.bytes(2)][random.integers(7)]
        content[place : place + random.integers(4)] = new
    return bytes(content)


@pytest.mark.parametrize("name", [*WRITERS, *OTHERS, "a.csv", "a.xlsx", "a.nii"])
def test_a_harmed_file_is_read_or_refused_but_never_crashes(tmp_path, name):
    from test_volumes import ball

    path, random, refused = tmp_path / name, np.random.default_rng(0), 0
    if name in WRITERS:
        WRITERS[name](BALL, path)
    elif name in OTHERS:
        OTHERS[name](path)
    else:
        path.write_bytes(
            {"a.csv": CLEAN.encode, "a.xlsx": workbook, "a.nii": ball().to_bytes}[name]()
        )
    content = path.read_bytes()
    for _ in range(60):
        path.write_bytes(harmed(content, random))
        refused += 1
        with contextlib.suppress(tl.InputError):
            tl.read_cohort(path) if name in ("a.csv", "a.xlsx") else tl.read_shape(path, label=17)
            refused -= 1
    assert refused > 5


@seeded(40)
@given(subjects=st.lists(names, min_size=5, max_size=5, unique=True), seed=st.integers(0, 2**32))
def test_any_names_and_numbers_survive_a_run_folder(propagation_fit, tmp_path, subjects, seed):
    result, random = propagation_fit._result, np.random.default_rng(seed)
    individuals = result.individuals[:5].assign(subject=subjects)
    individuals.iloc[:, 1:] *= random.normal(size=individuals.iloc[:, 1:].shape)
    visits = pd.DataFrame({"subject": subjects * 2, "time": random.normal(70, 9, 10)})
    observed = np.where(random.random((10, 4)) < 0.2, np.nan, random.random((10, 4)))
    columns = result.columns._replace(features=tuple(f"{name}." for name in subjects[:4]))
    data = replace(result.data, visits=visits, observed=observed, columns=columns)
    result = result.recording(traces=result.record.traces[:3])
    model = Blueprint(result.name, result.settings, columns, OwnCode()).model(
        result.record.constants
    )
    fit = tl.Fit(replace(result, model=model, individuals=individuals, data=data))
    fit.save(tmp_path / "run", overwrite=True)
    loaded = tl.load(tmp_path / "run")
    for name in ("individuals", "residuals", "traces"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name), check_exact=True)
    assert (repr(loaded), loaded.parameters) == (repr(fit), fit.parameters)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
