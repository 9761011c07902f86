"""What a table says of itself is used, and where it can be read in two ways, neither is guessed."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import torchlong as tl
from torchlong.data.events import EventColumns

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")


def study(subjects=12):
    random, who = np.random.default_rng(0), np.arange(subjects).repeat(3)
    time = np.tile([0.0, 1, 2], subjects)
    values = random.normal(40, 4, subjects)[who] - 2 * time + random.normal(size=len(time))
    return pd.DataFrame({"ID": who, "TIME": time, "DV": values.round(1)})


def with_doses(**flags):
    seen = study().assign(**dict.fromkeys(flags, 0))
    return pd.concat([seen.assign(DV=0.0, TIME=seen["TIME"] - 0.1, **flags), seen])


@pytest.mark.parametrize(
    "flags",
    [{"EVID": 1}, {"EVID": 4, "AMT": 5}, {"MDV": 1}, {"mdv": 100, "EVID": 0}, {"AMT": 250}],
)
def test_rows_of_doses_are_no_observations(flags):
    cohort = tl.read_cohort(with_doses(**flags))
    assert cohort.columns.features == ("DV",)
    assert cohort.values[:, 0].tolist() == study()["DV"].tolist()
    assert any("Left out 36 rows" in text for text in cohort.notes)


def test_a_dose_beside_each_observation_loses_nothing():
    assert len(tl.read_cohort(study().assign(AMT=100))) == 36


def test_each_analyte_is_a_feature_even_if_measured_on_other_days():
    second = study().assign(TIME=lambda x: x["TIME"] + 0.5, DV=lambda x: x["DV"] + 1, DVID=2)
    table = pd.concat([with_doses(EVID=1).assign(DVID=1), second.assign(EVID=0)])
    numbers = tl.read_cohort(table).numbers
    assert [*numbers] == ["DVID1", "DVID2"]
    assert np.nanmean(numbers["DVID2"]) - np.nanmean(numbers["DVID1"]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (with_doses(EVID=7), "column 'EVID': '7' is none of NONMEM's codes"),
        (study().assign(MDV=0, BLQ=[0, 0, 1] * 12), "row 2, column 'BLQ' marks a value as beyond"),
    ],
)
def test_a_flag_that_is_not_understood_is_named(table, said):
    with pytest.raises(tl.InputError, match=said):
        tl.read_cohort(table)


def test_comments_and_doses_beside_a_concentration_are_left_out():
    table = with_doses(AMT=5).rename(columns={"DV": "CONC"}).assign(BLQ="N")
    table = pd.concat([table, table[-3:].assign(ID="#11", CONC=900)])
    assert tl.read_cohort(table).values[:, 0].tolist() == study()["DV"].tolist()


def test_adam_from_r_has_imputed_rows_and_values_below_a_limit():
    table = study().set_axis(["USUBJID", "ADY", "AVAL"], axis=1).assign(DTYPE="NA", AVALC="")
    table.loc[4, ["AVAL", "AVALC"]], table.loc[5, "DTYPE"] = (np.nan, "<30"), "LOCF"
    cohort = tl.read_cohort(table)
    assert (len(cohort), cohort.values[4, 0], cohort.censored.sum()) == (35, 30, -1)


def test_a_time_is_added_to_an_age_in_the_ages_stated_unit():
    table = study().rename(columns={"TIME": "fu_years"}).assign(AGE=7, AGEU="MONTHS")
    assert tl.read_cohort(table, features="DV").times[:3].tolist() == [7, 19, 31]


def test_the_labels_of_a_status_say_which_is_the_event(tmp_path):
    labels = {"status": {0: "Dead", 1: "Alive"}}
    pyreadstat.write_sav(
        with_status("status", [1.0, 0]), str(tmp_path / "a.sav"), variable_value_labels=labels
    )
    cohort = tl.read_cohort(tmp_path / "a.sav", features="DV")
    assert EventColumns("end", "status").read(cohort)[:, 1].sum() == 6 * 3


def long_table(value, unit, units):
    weights = study().rename(columns={"DV": value}).assign(PARAMCD="WEIGHT", **{unit: units * 12})
    return pd.concat([weights, weights.assign(PARAMCD="PULSE", **{unit: "beats/min"})])


@pytest.mark.parametrize(
    ("value", "unit"), [("AVAL", "AVALU"), ("VSSTRESN", "VSSTRESU"), ("result", "Units")]
)
def test_each_parameter_has_one_unit(value, unit):
    cohort = tl.read_cohort(long_table(value, unit, ["kg", "KG", "kgs"]))
    assert cohort.stated == {"PULSE": "beats/min", "WEIGHT": "kg"}
    mixed = long_table(value, unit, ["kg", "kg", "lb"])
    with pytest.raises(tl.InputError, match=f"'{unit}': 'WEIGHT' is in 'lb', but in 'kg' on row 0"):
        tl.read_cohort(mixed)
    assert tl.read_cohort(mixed, features="PULSE").columns.features == ("PULSE",)


@pytest.mark.parametrize(
    ("name", "cells", "refused"),
    [
        ("unit", ["mg/dL", "mmol/L"], True),
        ("glucose_unit", [1, 2], True),
        ("units_glucose", ["a", "b"], True),
        ("time_unit", ["days", "weeks"], True),
        ("glucose_units", [1, 2], True),
        ("GLU", ["mg/dL", "mmol/L"], True),
        ("glucose_unit", ["mg/dL", "NA"], False),
        ("unit", ["ICU", "Med/Surg"], False),
        ("creatinine_unit", ["mg/dL", "umol/L"], False),
        ("units", [10, 12], False),
        ("dose_unit", ["mg", "g"], False),
    ],
)
def test_a_column_of_units_in_a_table_of_visits(name, cells, refused):
    table = study().rename(columns={"DV": "glucose"}).assign(dose=5, **{name: cells * 18})
    problems = tl.check(table, "linear", features="glucose").problems
    assert [f"column {name!r}" in text for text in problems] == [True] * refused


def test_a_table_with_a_row_per_subject_has_a_unit_for_each_visit():
    table = study().assign(ID=range(36)).set_axis(["ID", "age_v1", "wt_v1"], axis=1)
    table = table.assign(age_v2=table["age_v1"] + 1, wt_v2=table["wt_v1"] ** 0.9, wt_v1_unit="kg")
    assert tl.read_cohort(table.assign(wt_v2_unit="kg")).stated == {"wt": "kg"}
    with pytest.raises(tl.InputError, match="'wt_v2_unit': 'wt' is in 'lb', but in 'kg'"):
        tl.read_cohort(table.assign(wt_v2_unit="lb"))


def test_new_subjects_must_have_the_unit_of_the_fit(brief):
    fit = brief(study().assign(DV_unit="kg"), "linear")
    assert len(fit.personalize(study(2).assign(DV_unit="KG"))) == 2
    with pytest.raises(tl.InputError, match="'DV' is 'lb' in these data, and was 'kg'"):
        fit.personalize(study(2).assign(DV_unit="lb"))


@pytest.mark.parametrize("word", ["ND", "None", "nil"])
def test_a_word_that_may_be_zero_is_not_dropped_from_numbers(word):
    table = study().assign(DV=lambda x: x["DV"].astype(object).where(x["DV"] > 41, word))
    with pytest.raises(tl.InputError, match=f"'{word}' is not a number.*--missing.*censored"):
        tl.read_cohort(table)
    assert len(tl.read_cohort(table, missing=word)) == (study()["DV"] > 41).sum()


@pytest.mark.parametrize("word", ["NA", "None", "null", "Unknown"])
def test_a_word_that_may_be_a_level_is_asked_about(brief, tmp_path, word):
    table = study(18).assign(drug=lambda x: np.array(["A", "B", word])[x["ID"] % 3])
    table.to_csv(path := tmp_path / "a.csv", index=False)

    def fit(covariates="drug", **options):
        return brief(path, "linear", covariates=covariates, drop_incomplete=True, **options)

    (problem,) = tl.check(path, "linear", covariates="drug", drop_incomplete=True).problems
    assert f"--levels drug=A,B,{word} or with --missing={word}" in problem
    assert len(fit(missing=word).individuals) == 12
    for kept in (fit(levels=f"drug=A,B,{word}"), fit(f"drug={word}")):
        assert len(kept.individuals) == 18
        assert kept.personalize(table[table["ID"] == 2])["subject"].tolist() == ["2"]


def test_na_is_missing_where_it_can_be_no_level(tmp_path):
    rows = ["id,age,y,site,sex,seen", "a,1,5,EU,F,2020-01-02", "a,2,NA,EU,F,NA", "b,2,6,NA,NA,NA"]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    assert tl.read_cohort(tmp_path / "a.csv").others.notna().values[-1].tolist() == [1, 0, 0]
    (tmp_path / "r.csv").write_text(
        '"id","age","y","site"\n"a",1,5,"EU"\n"a",2,4,"EU"\n"b",2,6,NA\n'
    )
    assert tl.read_cohort(tmp_path / "r.csv").others["site"].isna().tolist() == [0, 0, 1]


def test_the_site_na_tells_subjects_apart():
    table = study(24).assign(
        site=lambda x: np.array(["EU", "NA"])[x["ID"] % 2], ID=lambda x: x["ID"] // 2
    )
    assert "--subject site,ID" in tl.check(table, "linear").doubts[0]


def with_status(name, values):
    table = study(20)
    return table.assign(
        end=2.5 + table["ID"] / 10, **{name: np.array(values)[1 * (table["ID"] < 6)]}
    )


@pytest.mark.parametrize(
    ("status", "values", "printed"),
    [
        ("died", [0, 1], "'died' = 1"),
        ("hadRelapse", ["no", "yes"], "'hadRelapse' = yes"),
        ("outcome", ["Alive", "Dead"], "'outcome' = Dead"),
        ("CNSR=0", [2, 0], "'CNSR' = 0"),
        ("alive=no", ["yes", "no"], "'alive' = no"),
    ],
)
def test_a_fit_says_which_status_is_the_event(brief, status, values, printed):
    table = with_status(status.partition("=")[0], values)
    fit = brief(table, "linear", features="DV", slopes="free", event=f"end,{status}")
    assert fit._result.data.events[:, 1].sum() == 6 * 3
    assert f"the event is {printed}" in repr(fit)


@pytest.mark.parametrize(
    "name", ["CNSR", "cens", "alive", "survived", "event_free", "noEvent", "vital_status", "flag"]
)
def test_a_status_whose_name_does_not_say_is_asked_about(name):
    with pytest.raises(tl.InputError, match=f"--event end,{name}=0, --event end,{name}=1"):
        tl.fit("linear", with_status(name, [1, 0]), features="DV", event=f"end,{name}")


def test_a_date_of_death_and_the_visits_count_from_one_day():
    table = with_status("died", [0, 1])
    counts = table.assign(
        TIME=20_000 + 365 * table["TIME"], end=20_000 + 365 * table["end"]
    ).rename(columns={"TIME": "date", "end": "end_date"})
    dates = {
        x: pd.to_datetime(counts[x], unit="D", origin="1960-01-01") for x in ("date", "end_date")
    }
    options = {"features": "DV", "origin": "first", "event": "end_date,died"}
    for whole in (counts, counts.assign(**dates)):
        assert not tl.check(whole, "linear", **options).problems
    for name, cells in dates.items():
        (problem,) = tl.check(counts.assign(**{name: cells}), "linear", **options).problems
        assert "mix true dates with numbers of days" in problem
