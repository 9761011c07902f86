import numpy as np
import pandas as pd
import pytest
from shapes import bean

import torchlong as tl
from torchlong.io.shapes.writing import write_shape

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
MONTHS = [0, 6, 12, 24]


def study(subjects=10):
    random = np.random.default_rng(0)
    who, months = np.repeat(np.arange(subjects), 4), np.tile(MONTHS, subjects)
    entry = random.uniform(60, 80, subjects).round(1)[who]
    table = pd.DataFrame({"id": [f"p{k}" for k in who], "entry": entry, "due": months})
    table["recall"] = (random.normal(20, 3, subjects)[who] - months / 8).round(1)
    table["recall"] += random.normal(0, 1, len(who)).round(1)
    table["fluency"] = (random.normal(40, 3, len(who)) - months / 4).round(1)
    return table.assign(age=entry + months / 12)


def same(cohort, times, table=None, features=("recall", "fluency")):
    table = study() if table is None else table
    assert cohort.columns.features == features
    assert cohort.subjects == tuple(table["id"])
    assert cohort.times == pytest.approx(table[times].to_numpy())
    assert cohort.values == pytest.approx(table[[*features]].to_numpy(), nan_ok=True)


@pytest.mark.parametrize(
    "form", ["{x}_v{k}", "{x}{k}", "T{k}.{x}", "{x} visit {k}", "{x}_m{m:02d}"]
)
def test_a_row_per_subject_becomes_a_row_per_visit(form):
    table = study().drop(index=7)
    wide = {
        form.format(x=name, k=k + 1, m=month): rows.set_index("id")[name]
        for k, (month, rows) in enumerate(table.groupby("due"))
        for name in ("age", "recall", "fluency")
    }
    cohort = tl.read_cohort(pd.DataFrame(wide).assign(sex="F").reset_index())
    same(cohort, "age", table)
    assert set(cohort.others["sex"]) == {"F"}


def test_a_wide_table_may_have_its_times_in_its_names_and_says_where_a_cell_is(tmp_path):
    wide = study().pivot(index="id", columns="due", values="recall").astype(object)
    wide.columns = ["recall_bl", "recall_m06", "recall_m12", "recall_m24"]
    wide.to_csv(path := tmp_path / "wide.csv")
    same(tl.read_cohort(path), "due", features=("recall",))
    wide.iloc[2, 2] = "x"
    wide.to_csv(path)
    with pytest.raises(tl.InputError, match="line 4, column 'recall_m12': 'x'"):
        tl.read_cohort(path)


def test_numbered_scores_and_landmarks_of_new_subjects_are_no_wide_table():
    for names in (["score_1", "score_2"], ["Y0", "Y1"], ["x1", "y1", "x2", "y2"]):
        table = pd.DataFrame([[1.0, 2, 4, 8][: len(names)]] * 2, columns=names)
        for time in ("age", "TIME"):
            assert tl.read_cohort(table.assign(id=["a", "b"], **{time: 70})).columns.features == (
                *names,
            )


@pytest.mark.parametrize(
    ("key", "value"), [("PARAMCD", "AVAL"), ("QSTESTCD", "QSSTRESN"), ("test", "score"), ("q", "y")]
)
def test_a_row_per_parameter_is_spread_and_never_pooled(key, value):
    table = study()
    long = table.melt(["id", "age"], ["recall", "fluency"], key, value).drop(index=43)
    table.loc[3, "fluency"] = np.nan
    for features in (None, value):
        same(tl.read_cohort(long, features=features), "age", table, ("fluency", "recall"))
    same(tl.read_cohort(long, features="recall"), "age", table, ("recall",))


def test_two_keys_are_spread_together_and_two_raters_are_not():
    table = study()[["id", "age", "recall"]].rename(columns={"recall": "volume"})
    parts = [
        table.assign(region=region, side=side, volume=table["volume"] + 100 * k)
        for k, (region, side) in enumerate([("CA1", "L"), ("CA1", "R"), ("CA3", "L"), ("CA3", "R")])
    ]
    cohort = tl.read_cohort(pd.concat(parts))
    assert cohort.columns.features == ("CA1_L", "CA1_R", "CA3_L", "CA3_R")
    assert cohort.values[:, 2] == pytest.approx(table["volume"] + 200)
    again = table["volume"] + np.random.default_rng(1).normal(0, 1, len(table))
    raters = pd.concat([table.assign(by="A"), table.assign(by="B", volume=again)])
    assert tl.read_cohort(raters).values.shape == (80, 1)


def test_an_adam_table_gives_its_study_day_and_its_observed_values():
    table = study().assign(ADY=lambda x: 1 + 30 * x["due"], AVAL=lambda x: x["recall"])
    base = table.groupby("id")["AVAL"].transform("first")
    adam = table[["ADY", "AVAL"]].assign(USUBJID=table["id"], AGE=table["entry"], BASE=base)
    adam = adam.assign(CHG=table["AVAL"] - base, PCHG=table["AVAL"] / base - 1, DTYPE="")
    cohort = tl.read_cohort(pd.concat([adam, adam[:2].assign(ADY=999, DTYPE="LOCF")]))
    same(cohort, "ADY", table, ("AVAL",))


@pytest.mark.parametrize(
    ("name", "unit"), [("Years_bl", 12), ("months_since_baseline", 1), ("fu_days", 12 / 365.25)]
)
def test_the_time_since_baseline_is_added_to_the_age_then(name, unit):
    table = study()
    given = table[["id", "recall", "fluency"]].assign(AGE=table["entry"])
    same(tl.read_cohort(given.assign(**{name: table["due"] / unit})), "age")


def test_a_time_that_served_is_kept_and_a_sum_can_be_asked_for(brief):
    table = study()
    given = table[["id", "recall", "fluency"]].assign(age=table["entry"], month=table["due"])
    same(cohort := tl.read_cohort(given), "due")
    assert "'age+month'" in " ".join(cohort.notes)
    fit = brief(given, "linear", time="age+month")
    # A new patient's one visit cannot show that the age is that at baseline.
    assert fit.disease_age(given[3:4])["age+month"].item() == pytest.approx(table["age"][3])
    since = given.rename(columns={"month": "years_since_diagnosis"})
    same(tl.read_cohort(since), "due")


@pytest.mark.parametrize(
    "codes",
    [
        ["bl", "m06", "m12", "m24"],
        ["ses-M00", "ses-M06", "ses-M12", "ses-M24"],
        ["baseline_arm_1", "month_6_arm_1", "month_12_arm_1", "year_2_arm_1"],
        ["Baseline", "6 months", "Month 12", "24M"],
    ],
)
def test_visit_codes_are_times(codes):
    table = study()[["id", "recall", "fluency"]].assign(VISCODE=codes * 10)
    with pytest.warns(tl.DataWarning, match="when each visit was due"):
        same(tl.read_cohort(table), "due")
    same(tl.read_cohort(table.assign(age_bl=study()["entry"])), "age")
    table.loc[5, "VISCODE"] = "sc"
    with pytest.raises(tl.InputError, match=r"row 5.*'sc'"):
        tl.read_cohort(table)


def test_dates_may_be_counts_of_days_but_years_are_not():
    table = study()
    days = 41_000 + table["due"] * 365.25 / 12
    given = table[["id", "recall", "fluency"]].assign(visit_date=days)
    same(tl.read_cohort(given.assign(dob=41_000 - 365.25 * table["entry"])), "age")
    # In a spreadsheet, day 41,000 is 1 April 2012.
    assert tl.read_cohort(given, origin="2012-04-01").times == pytest.approx(table["due"] / 12)
    of_sas = given.assign(visit_date=days - 21_916, dob=19_084 - 365.25 * table["entry"])
    same(tl.read_cohort(of_sas), "age")
    for birth in (-900, 0, 1500):  # days that are as small as years
        later = of_sas.assign(visit_date=birth + 365.25 * table["age"], dob=birth)
        same(tl.read_cohort(later), "age")
    assert tl.read_cohort(of_sas, origin="first").times == pytest.approx(table["due"] / 12)
    with pytest.raises(tl.InputError, match="is not a date"):
        tl.read_cohort(given.assign(dob=1940))
    with pytest.raises(tl.InputError, match="mix true dates with numbers of days"):
        tl.read_cohort(of_sas.assign(dob="1940-01-01"))


def test_columns_that_measure_nothing_new_are_left_out():
    table = study()
    given = table[["id", "age"]].assign(
        gain=table["recall"] - table.groupby("id")["recall"].transform("first"),
        recall=table["recall"],
        fluency=table["fluency"],
        fluency_z=((table["fluency"] - 38) / 4.3).round(2),
        memory_complete=[2, 2, 0, 1] * 10,
    )
    same(cohort := tl.read_cohort(given), "age")
    assert "'gain' (computed from 'recall')" in cohort.warnings[0]
    total = given.assign(total=table["recall"] + table["fluency"])
    assert "'total' is computed from 'recall', 'fluency'" in tl.check(total).doubts[0]


def test_incomplete_visits_and_subjects_are_left_out_by_name_if_asked(brief):
    table = study().assign(dose=lambda x: x["entry"] % 7)[["id", "age", "recall", "dose"]]
    table.loc[5, "age"] = np.nan
    table.loc[table["id"] == "p3", "dose"] = np.nan
    with pytest.raises(tl.InputError, match="--drop-incomplete"):
        tl.read_cohort(table)
    assert "--drop-incomplete" in tl.check(table.drop(index=5), covariates="dose").problems[0]
    fit = brief(table, "linear", covariates="dose", drop_incomplete=True)
    assert (len(fit.individuals), len(fit.residuals)) == (9, 35)
    assert "no 'age': p1 (row 5)" in fit.warnings[0]
    assert any("no 'dose': p3" in text for text in fit.warnings)


@pytest.mark.parametrize("where", ["", "derivatives/hippo"])
@pytest.mark.parametrize("sessions", [True, False])
def test_a_bids_tree_is_a_cohort(tmp_path, where, sessions):
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tage\tsex\nsub-a\t70\tF\nsub-b\t60\tn/a"
    )
    for k, name in enumerate(("sub-a", "sub-b")):
        (tmp_path / name).mkdir()
        (tmp_path / name / f"{name}_T1w.nii.gz").write_text("a scan, which is never opened")
        if sessions:
            rows = (
                f"session_id\tage\tMMSE\nses-M00\t{70 - 10 * k}\t28\nses-M18\t{71.5 - 10 * k}\t27"
            )
            (tmp_path / name / f"{name}_sessions.tsv").write_text(rows)
        for j, session in enumerate(("ses-M00", "ses-M18")):
            (folder := tmp_path / where / name / session / "anat").mkdir(parents=True)
            for side, size in (("L", 1 + k + j / 10), ("R", 5)):
                write_shape(bean(size), folder / f"{name}_{session}_hemi-{side}_hipp.vtk")
    for root in {tmp_path, tmp_path / where}:
        cohort = tl.read_cohort(root)
        assert cohort.subjects == ("sub-a", "sub-a", "sub-b", "sub-b")
        assert cohort.times == pytest.approx([70, 71.5, 60, 61.5])
        assert cohort.columns.features == ("hemi-L_hipp", "hemi-R_hipp")
        assert cohort.objects["hemi-L_hipp"][3].points == pytest.approx(bean(2.1).points)
        assert cohort.others["sex"].isna().tolist() == [False, False, True, True]


def wide_study(name):
    columns = {
        name(score, k): rows.set_index("id")[score]
        for k, (_, rows) in enumerate(study().groupby("due"))
        for score in ("age", "recall", "fluency")
    }
    return pd.DataFrame(columns).reset_index()


@pytest.mark.parametrize(
    "name",
    [
        lambda x, k: f"{x}-{k}.0",
        lambda x, k: f"{x}_{k}" if x == "age" else f"{x}_0{k}",
        lambda x, k: f"{x}_m{MONTHS[k]}" if k else f"{x}_{'bl' if x == 'age' else 'baseline'}",
        lambda x, k: f"{x}_v{k + 1}" if k or x == "age" else x,
    ],
)
def test_a_visit_may_be_spelt_in_several_ways_and_a_row_be_there_twice(name):
    same(tl.read_cohort(wide_study(name).iloc[[*range(10), 3]]), "age")


def test_one_visits_column_may_be_a_covariate(brief):
    wide = wide_study(lambda x, k: f"{x}_v{k + 1}")
    options = {"features": "recall", "covariates": "fluency_v1"}
    assert not tl.check(wide, **options).problems
    assert "fluency_v1" in str(brief(wide, "linear", **options).settings["covariates"])


@pytest.mark.parametrize("codes", [["W1", "W2", "W3", "W4"], ["Y2010", "Y2011", "Y2012", "Y2014"]])
def test_waves_and_calendar_years_are_no_times_since_baseline(codes):
    table = study()[["id", "recall"]].assign(age=study()["entry"], wave=codes * 10)
    assert "No subject was seen at two" in tl.check(table).problems[0]


def test_a_column_that_is_only_named_like_a_key_spreads_nothing():
    table = study().drop(columns=["entry", "due"])
    for more in ({"biomarker": np.repeat(["A+", "A-"], 20)}, {"measure": ["phone", "clinic"] * 20}):
        same(tl.read_cohort(table.assign(**more), features="recall,fluency"), "age")


def test_tests_that_were_taken_on_different_days_are_not_pooled():
    long = study().melt(["id", "age"], ["recall", "fluency"], "test", "score")
    long.loc[long["test"] == "fluency", "age"] += 0.01
    found = tl.check(long)
    assert found.cohort.columns.features == ("fluency", "recall")
    assert np.nanmean(found.cohort.values, 0) == pytest.approx(long.groupby("test")["score"].mean())
    assert not found.doubts


def test_a_covariate_is_that_of_the_chosen_parameter_and_one_parameter_may_be_alone(brief):
    long = study().melt(["id", "age"], ["fluency", "recall"], "PARAMCD", "AVAL")
    long["BASE"] = long.groupby(["id", "PARAMCD"])["AVAL"].transform("first")
    own = long[long["PARAMCD"] == "recall"]
    cohort = tl.check(long, features="recall", covariates="BASE").cohort
    assert cohort.others["BASE"].tolist() == own["BASE"].tolist()
    fit = brief(long, "linear", features="recall")
    assert fit.personalize(own).equals(fit.personalize(long))
    with pytest.raises(tl.InputError, match="lack 'recall'"):
        fit.personalize(long[long["PARAMCD"] == "fluency"])


def test_only_the_subjects_own_age_is_added_to_only_the_time_since_baseline():
    table = study()
    given = table[["id", "recall", "fluency"]].assign(
        caregiver_age_baseline=table["entry"] - 25,
        age=table["entry"],
        days_from_previous_followup=[0, 182, 183, 365] * 10,
        Years_bl=table["due"] / 12,
    )
    same(tl.read_cohort(given, missing=0), "age")
    given.loc[4, "age"] += 1
    found = tl.check(given)
    same(found.cohort, "age")
    assert "differs between the visits of p1" in found.doubts[0]
    given.loc[9, "Years_bl"] = -4
    assert "before baseline: -4 for p2" in tl.check(given).doubts[1]


def test_new_data_are_put_on_the_clock_of_the_fit_or_refused(brief):
    table = study()
    plain = table[["id", "age", "recall"]]
    parts = table[["id", "recall"]].assign(AGE=table["entry"], Years_bl=table["due"] / 12)
    coded = table[["id", "recall"]].assign(visit=["bl", "m06", "m12", "m24"] * 10)
    fit = brief(plain, "linear")
    for given in (parts, coded.assign(age=table["entry"])):
        assert fit.disease_age(given)["age"].to_numpy() == pytest.approx(table["age"])
    for fitted, given in ((parts, parts.drop(columns="AGE")), (coded, plain)):
        with pytest.raises(tl.InputError, match="The fit's time is"):
            brief(fitted, "linear").personalize(given)


def test_a_count_of_days_of_an_unknown_package_is_no_birth_date():
    table = study()[["id", "recall"]].assign(date=["2012-04-01", "2013-04-01"] * 20, dob=-7300)
    with pytest.raises(tl.InputError, match="mix true dates with numbers of days"):
        tl.read_cohort(table)


def test_a_total_row_a_respelt_parameter_and_a_last_tab_change_no_value(tmp_path):
    wide = wide_study(lambda x, k: f"{x}_v{k + 1}")
    wide.loc[9, "id"] = "Total"
    with pytest.raises(tl.InputError, match="'Total' is no subject"):
        tl.read_cohort(wide)
    long = study().melt(["id", "age"], ["fluency", "recall"], "PARAMCD", "AVAL")
    long.loc[3, "PARAMCD"] = "FLUENCY"
    same(tl.read_cohort(long), "age", features=("fluency", "recall"))
    text = study()[["id", "age", "recall", "fluency"]].to_csv(sep="\t", index=False)
    (path := tmp_path / "a.tsv").write_text(text.replace("\n", "\t\n"))
    same(tl.read_cohort(path), "age")
