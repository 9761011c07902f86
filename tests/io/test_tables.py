import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import pyvista as pv
import xlwt

import torchlong as tl
from torchlong.data.landmarks import with_landmarks
from torchlong.io import limits

CLEAN = "subject,age,score\n007,70.5,1.5\n007,71,2\n7,72.25,3\n7,73,4.5\nNA,60,5\nNA,61,6\n"
MESHES = "subject,age,mesh\n007,70.5,m/a.vtk\n7,71,m/b.vtk\nNA,72.25,m/a.vtk\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    (tmp_path / "m").mkdir()
    pv.Icosphere(nsub=0).save(tmp_path / "m" / "a.vtk")
    pv.Icosphere(nsub=1).save(tmp_path / "m" / "b.vtk")

    def read(content, name="visits.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tl.read_cohort(tmp_path / name, **options)

    return read


def assert_is_clean(cohort):
    assert cohort.subjects == ("007", "007", "7", "7", "NA", "NA")
    assert cohort.times.tolist() == [70.5, 71, 72.25, 73, 60, 61]
    assert cohort.values.T.tolist() == [[1.5, 2, 3, 4.5, 5, 6]]


UNTIDY = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16, no mark": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r"),
    "european": EUROPEAN,
    "declared": "sep=;\n" + EUROPEAN,
    "tabs and commas": EUROPEAN.replace(";", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "titles": "Study 4, baseline, 2020, final\n\nby ID,,\n" + CLEAN + ",,\n\n",
    "stray spaces": CLEAN.replace(",", " ,\N{NO-BREAK SPACE}"),
    "other names": CLEAN.replace("subject,age", "Participant_ID,Age (years)"),
    "leaspy": CLEAN.replace("subject,age", "ID,TIME"),
    "first row only": "id,day,score\n007,70.5,1.5\n,71,2\n7,72.25,3\n,73,4.5\nNA,60,5\n,61,6",
    "two files joined": CLEAN.replace("NA,60", "# the second site\nsubject,age,score\nNA,60"),
    "row numbers": "".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.splitlines())),
    "from R": "".join(
        f"{k or ''} {line}\n" for k, line in enumerate(CLEAN.replace(",", " ").splitlines())
    ),
    "from numpy": "# " + CLEAN.replace(",", " "),
    "kept zeros": CLEAN.replace("007", '"=""007"""'),
    "missed visits": CLEAN + "7,80,n/a\n7,,\n007,81,?\n007,82,#N/A\nNA,83,–\n",
}


@pytest.mark.filterwarnings("error", "ignore:In .*'NA' is read as one subject", "ignore:.*zeros")
@pytest.mark.parametrize("case", UNTIDY)
def test_an_untidy_table_reads_as_the_clean_one(read, case):
    assert_is_clean(read(UNTIDY[case]))


@pytest.mark.parametrize(
    ("name", "page"),
    [("Zoë Müller", "cp1252"), ("Hélène", "mac_roman"), ("Иванова Мария Петровна", "cp1251")],
)
def test_a_legacy_code_page_is_never_guessed(read, name, page):
    content = CLEAN.replace("NA", name).encode(page)
    with pytest.raises(tl.InputError, match=r"line 6: not UTF-8.*--encoding"):
        read(content)
    assert read(content, encoding=page).subjects[-1] == name


@pytest.mark.parametrize(
    ("separator", "age", "cells", "options", "expected"),
    [
        (";", "70,5", ["1,234", "2,345"], {}, [1.234, 2.345]),
        (";", "70,5", ["1.234", "2.345,5"], {}, [1234, 2345.5]),
        (";", "70,5", ["1 234,5", "2'345"], {}, [1234.5, 2345]),
        (";", "70", ["1,234", "2,345"], {"decimal": "comma"}, [1.234, 2.345]),
        (",", "70.5", ['"1,234"', "987"], {}, [1234, 987]),
        (",", "70", ["1.234", "\N{MINUS SIGN}2e-3"], {}, [1.234, -0.002]),
    ],
)
def test_decimal_and_thousands_marks(read, separator, age, cells, options, expected):
    rows = [["id", "age", "volume"], ["a", age, cells[0]], ["a", "71", cells[1]]]
    assert read("\n".join(map(separator.join, rows)), **options).values[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows"),
        ("subject,age,mesh\n", "no rows"),
        (CLEAN.replace("age", "visit"), "--time"),
        (CLEAN.replace("70.5", "70,5"), "line 2: 4 cells"),
        (CLEAN.replace("70.5", '"1,234"'), "line 2.*thousands.*--decimal"),
        ("id;age;x\na;1;1,234\na;2;2,345", "thousands"),
        (CLEAN.replace("70.5", "inf"), "not a number"),
        (CLEAN.replace("4.5", "refused"), "line 5, column 'score': 'refused'.*--missing"),
        (CLEAN.replace("7,73", ",73"), "line 5, column 'subject': the cell is empty"),
        (CLEAN.replace("73", "NA"), "line 5, column 'age': the cell is empty"),
        (CLEAN.replace("7,73", '"7,73'), "line 5: a quotation mark"),
        (CLEAN.replace("NA", "Zoë").encode() + "Zoë,62,1".encode("cp1252"), "line 8: not UTF-8"),
        ("subject,age,age,mesh\na,1,2,m/a.vtk\n", "2 columns named"),
        (CLEAN + "Total,213.75,22", "line 8, column 'subject': 'Total' is no subject"),
        ('id,age,y,note\nA,1,1,"big\nA,2,2,ok\nB,1,3,"small\nB,2,5,ok', "line 2: a quotation mark"),
        ("id age y z\nA 70 1 5\nA 71   6\nB 70 2 7", "line 3: fewer cells"),
        (CLEAN + "Mean:,65,2\nSD,5,1", "'Mean:' is no subject"),
        ("id,time,x\na,20191231,1\na,20200101,2", "holds dates"),
        (b"PK\x03\x04", "not a readable Excel workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not UTF-8 text"),
        (b"GIF89a\0\0\1\2", "not a file of text"),
    ],
)
def test_a_bad_table_is_refused_by_name(read, content, message):
    with pytest.raises(tl.InputError, match=message):
        read(content)


def test_all_bad_rows_are_listed_at_once(read):
    with pytest.raises(tl.InputError) as caught:
        read(MESHES + "7,70,m/a.vtk\n,70,m/a.vtk\nx,old,m/a.vtk\ny,70,m/gone.vtk\n")
    expected = ["6, column 'subject'", "7, column 'age': 'old'", "gone.vtk does not"]
    assert all(part in line for part, line in zip(expected, caught.value.problems, strict=True))


def test_the_users_own_words_for_missing(read):
    content = CLEAN + "7,90,Refused\n7,91,-999.0\n"
    assert_is_clean(read(content, missing="refused,-999"))
    with pytest.warns(tl.DataWarning, match="'score' is -999 for 7 at age 91"):
        read(content, missing="refused")


def test_repeats_and_empty_subjects_follow_their_rules(read):
    with pytest.warns(tl.DataWarning, match="only repeated another: 7 at age 73"):
        assert_is_clean(read(CLEAN + "7,73.0,4.50\n"))
    with pytest.warns(tl.DataWarning, match="no value at all: gone"):
        assert_is_clean(read(CLEAN + "gone,70,\ngone,71,NA\n"))
    with pytest.warns(tl.DataWarning, match="separate measurements: 7 at age 73"):
        cohort = read(CLEAN + "7,73,0.5\n")
    backwards = cohort.select(range(6, -1, -1))
    assert len(cohort) == 7
    assert (
        cohort.values[cohort.canonical_order()] == backwards.values[backwards.canonical_order()]
    ).all()


def test_columns_that_are_no_scores_are_left_out_aloud(normal):
    table = pd.DataFrame({"id": np.repeat(list("abcdef"), 3), "month": np.tile([0, 6, 18], 6)})
    table = table.assign(
        age=np.repeat(np.arange(70, 76), 3),  # at entry
        sex=np.repeat([0, 1], 9),
        Years_bl=table["month"] ** 1.1,
        StudySite=np.arange(18) % 4,
        town="Lyon",
        dose=np.repeat([5, 10, 20], 6),
        nth=np.tile([1, 2, 3], 6),
        elapsed=table["month"] * 30.4,
        demented=np.tile([0, 0, 1], 6),
        MMSE=normal(18).numpy(),
    )
    with pytest.warns(tl.DataWarning, match="'sex' .a code.*'elapsed' .the time again"):
        cohort = tl.read_cohort(table)
    assert cohort.columns == ("id", "month", ("MMSE",))
    assert list(cohort.others) == list(table)[2:-1]


@pytest.mark.parametrize("names", [["ID", "TIME"], [None, None]])
def test_a_dataframe_indexed_by_subject_and_time(names):
    table = pd.read_csv(io.StringIO(CLEAN), dtype={"subject": str}, keep_default_na=False)
    assert_is_clean(
        tl.read_cohort(table.set_index(["subject", "age"]).rename_axis(names).convert_dtypes())
    )


def test_a_dataframe_of_paths_and_meshes_with_gaps_in_its_subjects(read, tmp_path):
    meshes = [tmp_path / "m" / "a.vtk", pv.Icosphere(nsub=1)]
    frame = pd.DataFrame({"who": [3, None], "when": [1, 2], "left": meshes, "right": meshes[::-1]})
    cohort = tl.read_cohort(frame, subject="who", time="WHEN")
    assert (cohort.subjects, cohort.columns) == (("3", "3"), ("who", "when", ("left", "right")))
    assert [len(shape.cells) for shape in cohort.objects["right"]] == [80, 20]


@pytest.mark.parametrize("start", ["m\\", ".\\M\\", "C:\\Users\\me\\study\\m\\", "/elsewhere/m/"])
def test_paths_from_another_machine(read, start):
    cohort = read(MESHES.replace("m/", start))
    assert [len(shape.cells) for shape in cohort.shapes] == [20, 80, 20]


def test_one_file_does_not_stand_for_two_that_end_alike(read):
    with pytest.raises(tl.InputError, match="cannot stand for several"):
        read("id,age,mesh\na,1,D:\\first\\m\\a.vtk\na,2,D:\\second\\m\\a.vtk\n")


def workbook(*extra):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Visits")
    rows = [
        ["007", 70.5, 1.5],
        [None, 71, "2"],
        [7, 72.25, 3],
        [None, 73, 4.5],
        ["NA", 60, 5],
        [None, 61, 6],
    ]
    for row in [["Study 4"], [], ["ID", "Age", "score"], *rows, *extra]:
        sheet.append(row)
    sheet.merge_cells("A4:A5")
    book.save(content := io.BytesIO())
    return content.getvalue()


def test_a_workbook(read):
    assert_is_clean(read(workbook(), "a.xlsx"))
    with pytest.raises(tl.InputError, match="C10 holds a formula that has not been computed"):
        read(workbook([None, 62, "=C9+1"]), "a.xlsx")
    assert_is_clean(read(workbook([None, 62, "#N/A"]), "a.xlsx"))
    with pytest.raises(tl.InputError, match="row 10, column 'score': '#REF!' is not a number"):
        read(workbook([None, 62, "#REF!"]), "a.xlsx")
    with pytest.raises(tl.InputError, match="'Sheet', 'Visits'"):
        read(workbook(), "a.xlsx", sheet="other")


def test_a_stray_cell_in_a_far_corner_is_refused_before_the_sheet_is_filled(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook()))
    book["Visits"]["XFD1048576"] = 1
    book.save(content := io.BytesIO())
    with pytest.raises(tl.InputError, match="17,179,869,184 cells"):
        read(content.getvalue(), "a.xlsx")


def test_lines_too_long_for_one_cell_are_read_up_to_the_limit(read, monkeypatch):
    names = [f"{'gene' * 200}{k}x" for k in range(200)]
    rows = [["id", "age", *names], ["a", 1, *range(200)], ["a", 2, *range(1, 201)]]
    content = "\n".join(",".join(map(str, row)) for row in rows)
    assert read(content, features=names[7]).values.tolist() == [[7], [8]]
    monkeypatch.setattr(limits, "TABLE_COLUMNS", 100)
    with pytest.raises(tl.InputError, match="202 columns, and the limit is 100"):
        read(content)


@pytest.mark.parametrize("twin", ["S7", "s007", "S 007"])
def test_names_that_differ_in_zeros_case_or_spaces_are_doubted(twin):
    table = pd.DataFrame({"id": ["S007", twin, "S70", "S107", "S17"], "age": 1, "x": range(5)})
    assert f"subjects: 'S007' and {twin!r}." in tl.check(table).doubts[0]


def test_subjects_written_as_real_numbers_are_the_whole_ones(read):
    assert read("id,age,x\n10.0,1,5\n10.0,2,4\n2.0,1,3").subjects == ("10", "10", "2")


def test_a_workbook_expands_no_entity(read):
    with (
        zipfile.ZipFile(io.BytesIO(workbook())) as old,
        zipfile.ZipFile(content := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            doctype = b'<!DOCTYPE x [<!ENTITY a "b">]>' * ("sheet2" in name)
            new.writestr(name, doctype + old.read(name))
    with pytest.raises(tl.InputError, match="not a readable Excel workbook"):
        read(content.getvalue(), "a.xlsx")


def test_an_old_workbook(read):
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    for row, line in enumerate(CLEAN.splitlines()):
        for column, cell in enumerate(line.split(",")):
            sheet.write(row, column, float(cell) if cell[0] in "123456789" else cell)
    book.save(content := io.BytesIO())
    assert_is_clean(read(content.getvalue(), "a.xls"))


DATED = "id,dob,visit date,score\na,{},{},1\na,,{},2\n"
AGES = [
    (pd.Timestamp(x) - pd.Timestamp("1950-02-01")).days / 365.25
    for x in ("2020-03-04", "2021-01-25")
]


@pytest.mark.parametrize(
    "dates",
    [
        ("1950-02-01", "2020-03-04T00:00:00", "2021/1/25"),
        ("01/02/1950", "04/03/2020", "25/01/2021"),
        ("2/1/1950", "3/4/2020 12:00 AM", "1/25/2021"),
        ("1 Feb 1950", '"March 4, 2020"', "25JAN2021"),
        ("1st Feb. 1950", "04MAR2020:00:00:00", "25. 1. 2021"),
        ("19500201", "20200304", "20210125"),
    ],
)
def test_dates_count_from_birth(read, dates):
    cohort = read(DATED.format(*dates))
    assert (cohort.columns, cohort.times.tolist()) == (("id", "age", ("score",)), AGES)


def test_dates_from_other_origins():
    table = pd.DataFrame(
        {"id": "a", "date": pd.to_datetime(["2020-01-01", "2024-01-01"]), "x": [1, 2]}
    )
    assert tl.read_cohort(table, origin="first").times.tolist() == [0, 4]
    assert tl.read_cohort(table, origin="2016-01-01").times.tolist() == [4, 8]
    assert tl.read_cohort(table.assign(entry="2028-01-01"), origin="entry").times.tolist() == [
        -8,
        -4,
    ]
    with pytest.raises(tl.InputError, match="--origin"):
        tl.read_cohort(table)


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (("01/02/1950", "04/03/2020", "05/01/2021"), "day or the month first.*--date-order"),
        (("13/02/1950", "04/13/2020", "05/01/2021"), "day first in '13/02/1950', but the month"),
        (("13/02/50", "04/03/20", "05/01/21"), "century"),
        (("1950-02-01", "2021-02-30", "2022-01-01"), "line 2.*not a day of the calendar"),
        (("2050-02-01", "2021-02-03", "2022-01-01"), "'a' has a visit before birth"),
        (("", "2021-02-03", "2022-01-01"), "'a' has no date to count from"),
    ],
)
def test_dates_are_never_guessed(read, dates, message):
    with pytest.raises(tl.InputError, match=message):
        read(DATED.format(*dates))


def test_the_order_of_day_and_month_can_be_given(read):
    content = DATED.format("01/02/1950", "01/03/1950", "01/04/1950")
    days = {
        order: (read(content, date_order=order).times * 365.25).round().tolist()
        for order in ("dmy", "mdy")
    }
    assert days == {"dmy": [28, 59], "mdy": [1, 2]}


@pytest.mark.parametrize("names", [["x1", "x2", "y1", "y2"], ["tip_X", "eye_X", "tip_Y", "eye_Y"]])
def test_landmarks_in_columns(names):
    table = pd.DataFrame([[0, 1, 0, 3], [0, 2, 0, 4]], columns=names).assign(id="a", day=[1, 2])
    cohort = with_landmarks(tl.read_cohort(table.assign(weight=[5, 6])))
    assert cohort.shapes[1].points.tolist() == [[0, 0], [2, 4]]
    with pytest.raises(tl.InputError, match="missing for a at day 2"):
        with_landmarks(tl.read_cohort(table.replace(4, np.nan)))


REAL = {
    "body-fat/fat.csv": ("id", "age", 1),
    "colorectal/colorectalLongi.csv": ("id", "year", 2),
    "leaspy/alzheimer.csv": ("ID", "TIME", 7),
    "leaspy/simulated_data_for_joint.csv": ("ID", "TIME", 4),
    "leaspy/simulated_data_for_mixture.csv": ("ID", "TIME", 6),
    "paquid/paquid.csv": ("ID", "age", 5),
    "rat-skulls/rats.csv": ("rat", "day", 16),
}


@pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
@pytest.mark.parametrize("name", REAL)
def test_real_tables_read_as_pandas_does_when_told_how(shared_data, name):
    cohort, (subject, time, count) = tl.read_cohort(shared_data / name), REAL[name]
    how = {"sep": ";" if "simulated" in name else ",", "decimal": "," if "mixture" in name else "."}
    table = pd.read_csv(shared_data / name, dtype={subject: str}, **how)
    features = list(cohort.columns.features)
    table = table.assign(who=table[subject].ffill()).dropna(subset=features, how="all")
    assert (cohort.columns[:2], len(features)) == ((subject, time), count)
    assert list(cohort.subjects) == table["who"].tolist()
    np.testing.assert_allclose(np.c_[cohort.times, cohort.values], table[[time, *features]])


def test_an_unnamed_index_gives_way_to_the_tables_own_columns():
    site = pd.DataFrame({"id": "a", "age": [1, 2], "x": [3, 4]})
    assert tl.read_cohort(
        pd.concat([site, site.assign(id="b")], keys=["p", "q"])
    ).subjects == tuple("aabb")


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    table = pd.DataFrame(
        {"id": "a", "date": [pd.Timestamp("2020-01-02"), "25/02/2020"], "x": [1, 2]}
    )
    with pytest.raises(tl.InputError, match="swaps day and month"):
        tl.read_cohort(table, origin="first")


def test_a_scores_code_for_missing_may_be_a_true_age(read):
    assert read("id,age,x\na,97,1\na,98,99\na,99,2", missing=99).times.tolist() == [97, 99]


def test_censored_cells_keep_their_limits_and_sides(tmp_path):
    cells = ["<0,8", "≤ 1,5", "2,25", ">= 1700", "", "> -3"]
    rows = [f"a;{70 + k};{cell};1,5" for k, cell in enumerate(cells)]
    (tmp_path / "a.csv").write_text("\n".join(["id;age;tau;other", *rows]), encoding="utf-8")
    cohort = tl.read_cohort(tmp_path / "a.csv", features="tau,other")
    np.testing.assert_array_equal(cohort.numbers["tau"], [0.8, 1.5, 2.25, 1700, np.nan, -3])
    assert cohort.censored.T.tolist() == [[-1, -1, 0, 1, 0, 1], [0] * 6]
    with pytest.raises(tl.InputError, match="'>89' is not a number"):
        tl.read_cohort(pd.DataFrame({"id": "a", "age": [88, ">89"], "tau": [1, 2]}))
