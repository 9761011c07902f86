import bz2
import datetime
import gzip
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import torchlong as tl
from torchlong.io import limits

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
TABLE = pd.DataFrame(
    {
        "ID": pd.Series(np.repeat(["007", "b", "c"], 3), dtype=object),
        "AGE": np.arange(9) + 70.5,
        "SCORE": [3.0, 0, np.nan, 5, 4.25, 2, 9, 7, 1],
    }
)


def packed(compress):
    return lambda table, path: path.write_bytes(compress(table.to_csv(index=False).encode()))


def zipped(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("study/visits.csv", table.to_csv(index=False))
        archive.writestr("__MACOSX/study/._visits.csv", "\0")


WRITERS = {
    "a.csv.gz": packed(gzip.compress),
    "a.csv.bz2": packed(bz2.compress),
    "a.csv.xz": packed(lzma.compress),
    "a.zip": zipped,
    "a.parquet": lambda table, path: table.set_index("ID").to_parquet(path),
    "a.dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "old.dta": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "a.sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "a.zsav": lambda table, path: pyreadstat.write_sav(table, str(path), compress=True),
    "a.por": lambda table, path: pyreadstat.write_por(table, str(path)),
    "a.xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
    "a.rds": lambda table, path: rdata.write_rds(path, table),
    "a.RData": lambda table, path: rdata.write_rda(path, {"n": 3, "visits": table}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_cohort_and_is_refused_if_cut_or_large(
    tmp_path, monkeypatch, name
):
    WRITERS[name](TABLE, path := tmp_path / name)
    cohort, expected = tl.read_cohort(path), TABLE.dropna()
    assert cohort.subjects == tuple(expected["ID"])
    assert np.column_stack([cohort.times, cohort.values]) == pytest.approx(expected.iloc[:, 1:])

    with monkeypatch.context() as patch, pytest.raises(tl.InputError, match="limit is 20"):
        patch.setattr(limits, "TABLE_CELLS", 20)
        tl.read_cohort(path)
    path.write_bytes(path.read_bytes()[: -path.stat().st_size // 7])
    with pytest.raises(tl.InputError, match=name):
        tl.read_cohort(path)


@pytest.mark.parametrize(
    "name", ["a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.zip", "a.rds", "a.parquet"]
)
def test_the_limit_on_size_holds_once_unpacked(tmp_path, monkeypatch, name):
    WRITERS[name](
        pd.concat(
            [TABLE.assign(NOTE=pd.Series(["x" * 500] * 9, dtype=object))] * 40, ignore_index=True
        ),
        tmp_path / name,
    )
    monkeypatch.setattr(limits, "FILE_BYTES", 50_000)
    assert (tmp_path / name).stat().st_size < 50_000
    with pytest.raises(tl.InputError, match="unpack"):
        tl.read_cohort(tmp_path / name)


def test_values_that_are_declared_missing_are_so_and_labelled_codes_are_asked_about(tmp_path):
    table = TABLE.assign(SCORE=[3, 0, -9, 5, 98, 2, 9, 7, 77.0], SITE=np.repeat([3.0, 1, 2], 3))
    labels = {"SCORE": {0: "None", -9: "Refused", 77: "Don't know"}}
    labels["SITE"] = {1: "Oslo", 2: "Lyon", 3: "Graz"}
    declared = {"SCORE": [{"lo": 97, "hi": 99}]}
    pyreadstat.write_sav(
        table, str(tmp_path / "a.sav"), variable_value_labels=labels, missing_ranges=declared
    )
    table["SCORE"] = [3, 0, -9, 5, "a", 2, 9, 7, 77]  # Stata's .a
    table["SITE"] = table["SITE"].astype("int32")
    pyreadstat.write_dta(
        table,
        str(tmp_path / "a.dta"),
        variable_value_labels=labels,
        missing_user_values={"SCORE": ["a"]},
    )
    for name in ("a.sav", "a.dta"):
        with pytest.raises(tl.InputError, match=r"row 3, column 'SCORE': 'Refused'.*--missing"):
            tl.read_cohort(tmp_path / name)
        cohort = tl.read_cohort(tmp_path / name, missing="refused,77")
        assert cohort.values[:, 0].tolist() == [3, 0, 5, 2, 9, 7]
        assert cohort.others["SITE"].tolist() == ["Graz"] * 2 + ["Oslo"] * 2 + ["Lyon"] * 2


@pytest.mark.parametrize(
    ("labels", "doubted"),
    [
        ({0: "No response", 1: "Partial", 2: "Good", 3: "Complete"}, False),
        ({0: "No response", 3: "Complete"}, False),
        ({0: "Sound", 1: "Filled", 2: "Decayed", 3: "Missing"}, True),
    ],
)
def test_a_step_of_a_scale_is_fitted_whatever_its_label(tmp_path, labels, doubted):
    table = TABLE.assign(SCORE=[3.0, 0, 1, 2, 3, 0, 0, 1, 2])
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_value_labels={"SCORE": labels})
    cohort = tl.read_cohort(tmp_path / "a.sav", features="SCORE")
    assert cohort.values[:, 0].tolist() == table["SCORE"].tolist()
    assert ["labelled 'Missing'" in text for text in cohort.warnings] == [True] * doubted


@pytest.mark.parametrize(
    ("name", "display", "per_day"),
    [
        ("a.dta", "%tdDD_Mon_CCYY", 1),
        ("a.dta", "%-td", 1),
        ("a.dta", "%tcCCYY-NN-DD_HH:MM", 86_400_000),
        ("a.dta", "%tm", 12 / 365.25),
        ("a.xpt", "DDMMYYS10.", 1),
        ("a.xpt", "DATETIME19.", 86_400),
    ],
)
def test_a_date_is_a_date_in_any_display_format(tmp_path, name, display, per_day):
    table = TABLE.drop(columns="AGE").fillna(1).assign(DATE=np.rint(1461 * np.arange(9) * per_day))
    write = pyreadstat.write_dta if name == "a.dta" else pyreadstat.write_xport
    write(table, str(tmp_path / name), variable_format={"DATE": display})
    cohort = tl.read_cohort(tmp_path / name, origin="1956-01-01")
    assert cohort.times == pytest.approx(4 + 4 * np.arange(9))


def test_labels_that_are_answers_or_name_a_time_lose_nothing(tmp_path):
    table = pd.DataFrame({"id": [1.0] * 4, "year": [2010.0, 2012, 2014, 2016], "x": [1.0, 2, 3, 4]})
    labels = {
        "x": {1: "Declined", 2: "Declined moderately", 3: "Unknown mutation", 4: "Missing teeth"},
        "year": {2010: "M1", 2012: "M2", 2014: "M3", 2016: "M4"},
    }
    pyreadstat.write_sav(table, str(path := tmp_path / "a.sav"), variable_value_labels=labels)
    cohort = tl.read_cohort(path, features="x")
    assert cohort.times.tolist() == table["year"].tolist()
    assert cohort.values[:, 0].tolist() == table["x"].tolist()


@pytest.mark.parametrize("name", ["a.dta", "a.sav", "a.xpt", "a.parquet"])
def test_each_package_counts_its_dates_from_another_day(tmp_path, name):
    days = [datetime.date(2000, 1, 1) + datetime.timedelta(1461 * k) for k in range(9)]
    table = TABLE.drop(columns="AGE").fillna(1).assign(DATE=days)
    if name == "a.dta":
        table["DATE"] = pd.to_datetime(table["DATE"])
    WRITERS[name](table, tmp_path / name)
    assert tl.read_cohort(tmp_path / name, origin="2000-01-01").times == pytest.approx(
        4 * np.arange(9)
    )


def test_r_has_dates_labels_and_several_tables(tmp_path):
    """In R's own serialisation as text, which gives each object's type and flags as a number."""

    def texts(*words):
        return [16, len(words), *(x for word in words for x in (262153, len(word), word))]

    def attributes(**named):
        return [*(x for k, v in named.items() for x in (1026, 1, 262153, len(k), k, *v)), 254]

    def numbers(values, **named):
        return [
            14 + 512 * bool(named) + 256 * ("class" in named),
            len(values),
            *values,
            *(attributes(**named) if named else []),
        ]

    labels = numbers([-8], names=texts("Refused"))
    columns = [
        *texts("a", "a", "a"),
        *numbers([0, 1461, 2922], **{"class": texts("Date")}),
        *numbers([5, -8, 3], labels=labels, **{"class": texts("haven_labelled", "double")}),
    ]
    frame = {"names": texts("id", "date", "y"), "class": texts("data.frame")}
    words = ["A", 2, 262913, 131840, 787, 3, *columns]
    words += attributes(**frame, **{"row.names": [13, 2, "NA", -3]})
    (tmp_path / "a.rds").write_text("\n".join(map(str, words)) + "\n", newline="\n")
    cohort = tl.read_cohort(tmp_path / "a.rds", origin="1970-01-01", missing=-8)
    assert (cohort.times.tolist(), cohort.values[:, 0].tolist()) == ([0, 8], [5, 3])

    rdata.write_rda(tmp_path / "two.rda", {"all": TABLE, "few": TABLE[:2]})
    with pytest.raises(tl.InputError, match="all, few, with --sheet"):
        tl.read_cohort(tmp_path / "two.rda")
    assert len(tl.read_cohort(tmp_path / "two.rda", sheet="few")) == 2


def test_what_is_not_read_is_named_with_the_way_round(tmp_path, monkeypatch):
    for name, said in {"a.mat": "MATLAB.*writetable", "a.pkl": "pickle", "a.ods": ".xlsx"}.items():
        (tmp_path / name).write_bytes(b"\0\1\2")
        with pytest.raises(tl.InputError, match=said):
            tl.read_cohort(tmp_path / name)
    with pytest.raises(tl.InputError, match=r"MINC.*mnc2nii"):
        tl.read_cohort(TABLE.assign(SCORE="labels.mnc"))
    WRITERS["a.sav"](TABLE, tmp_path / "a.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(tl.InputError, match=r"pip install 'torchlong\[tables\]'"):
        tl.read_cohort(tmp_path / "a.sav")
