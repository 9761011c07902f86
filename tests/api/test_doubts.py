import html

import clinical
import numpy as np
import pandas as pd
import pytest
import synthetic
from outlines import worn_outlines
from shapes import bean, ellipse, growing, scattered
from validate_warnings import screening

import torchlong as tl
from torchlong.cli import main
from torchlong.data.shape import Shape

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
MMSE = {"range": "MMSE=30:0"}


def at(table, row):
    return f"{table.iloc[row, 0]} at age {table['age'][row]:g}"


@pytest.mark.parametrize(
    ("code", "scale", "options"),
    [
        (-4, 1, MMSE),
        (-1, 1, {}),
        (99, 1, MMSE),
        (88, 85 / 30, {"range": "MMSE=85:0"}),
        (999, 1, {}),
    ],
)
def test_a_code_is_named_with_its_remedy(code, scale, options):
    table = screening(0, 40).assign(MMSE=lambda x: (scale * x["MMSE"]).round())
    assert not tl.check(table, **options).doubts
    table.loc[[3, 50, 90], "MMSE"] = code
    (said,) = tl.check(table, **options).doubts
    assert all(at(table, row) in said for row in (3, 50, 90))
    assert f"--missing={code}" in said
    assert not tl.check(table, missing=code, **options).doubts


def test_values_that_are_the_scales_own_are_no_codes():
    table = screening(1, 60)
    for shift, options in ((69, {}), (-24, {}), (-21, {}), (69, {"range": "MMSE=100:0"})):
        assert not tl.check(table.assign(MMSE=table["MMSE"] + shift), **options).doubts


@pytest.mark.parametrize(
    ("column", "change"), [("age", 10), ("age", 0.1), ("age", 1.3), ("MMSE", 11)]
)
def test_a_slip_is_named_alone(column, change):
    table = screening(2, 30)
    table.loc[20, column] *= change
    (said,) = tl.check(table, "linear").doubts
    assert said.count(" at age ") == 1
    assert at(table, 20) in said


@pytest.mark.reports
def test_a_fit_says_its_columns_and_puts_its_doubts_beside_the_verdict(tmp_path, capsys):
    table = screening(0, 30).rename(columns={"id": "patient"})
    table["patient"] = "<i>" + table["patient"].astype(str)
    table.loc[20, "MMSE"] = -4
    table.to_csv(path := tmp_path / "a.csv", index=False)
    main(["fit", str(path), "--model=logistic", "--range=MMSE=30:0", f"--out={tmp_path}/run"])
    printed, found = capsys.readouterr().out, tl.check(path, **MMSE)
    assert "'patient' is the subject; 'age' the time; 'MMSE' the feature" in printed
    assert found.outliers
    assert all(text in printed for text in found.doubts + found.outliers)

    fit = tl.load(tmp_path / "run")
    assert fit.converged
    assert fit.doubts == found.doubts
    assert fit.verdict.endswith(f"but the result is in doubt:\n- {found.doubts[0]}")
    page = (tmp_path / "run" / "report.html").read_text()
    assert 'class="verdict bad"' in page
    assert "<i>" not in page
    assert found.outliers[0] in html.unescape(page)
    assert str(tmp_path) not in page


def test_values_that_drive_a_fit_are_named_before_more_iterations_are_advised(brief):
    table = screening(0, 30)
    assert brief(table, "logistic", **MMSE).verdict.endswith("Allow more iterations.")
    table.loc[20, "age"] *= 10
    verdict = brief(table, "logistic", **MMSE).verdict
    assert at(table, 20) in verdict
    assert "Allow more" not in verdict


def test_an_outlier_that_unequal_paces_hide_is_found_in_the_residuals():
    table = clinical.trial(0, 40)[0].drop(columns="arm")
    table.loc[32, "score"] += 14
    assert not tl.check(table, slopes="free").doubts
    fit = tl.fit("linear", table, slopes="free", progress=False)
    assert f"{table['score'][32]:g} for {table['subject'][32]} at" in fit.doubts[0]
    noise = fit.summary().loc["noise_std"]
    assert noise["standard_error"] > noise["estimate"] / np.sqrt(2 * len(table))
    assert not tl.fit("linear", table, slopes="free", noise_law="student", progress=False).doubts


def test_names_that_restart_at_each_site_are_doubted_and_two_columns_mend_that(brief):
    table = screening(0, 30)
    table = table.assign(centre=np.where(table["id"] < 15, "N", "S"), id=table["id"] % 15)
    assert "--subject centre,id" in tl.check(table).doubts[0]
    fit = brief(table, "linear", subject=["centre", "id"], covariates="centre")
    assert (len(fit.individuals), fit.doubts) == (30, [])
    assert fit.personalize(table[:1])["subject"].tolist() == ["N/0"]

    sexes = table.rename(columns={"centre": "sex"})
    assert "two people" in tl.check(sexes).doubts[0]
    joined = table.drop(columns="centre").assign(age=table.groupby(["centre", "id"]).cumcount())
    assert "separate runs" in tl.check(joined).doubts[0]


def test_a_subject_may_move_and_a_study_may_have_phases():
    table = screening(0, 30)
    later = table.groupby("id").cumcount() > 1
    assert not tl.check(table.assign(site=np.where(later & (table["id"] == 3), "S", "N"))).doubts
    assert not tl.check(table.assign(study=np.where(later, "second", "first"))).doubts


def test_two_columns_that_could_be_the_time():
    table = screening(0, 30).drop(columns="age")
    table["months"] = 6 * table.groupby("id").cumcount()
    timed = np.random.default_rng(0).uniform(30, 200, len(table))
    assert (
        "'Time' was taken as the time, but 'months'" in tl.check(table.assign(Time=timed)).doubts[0]
    )
    assert not tl.check(table.assign(Time=timed), time="months").doubts
    assert not tl.check(table.assign(Time=table["months"] / 12 + 0.01)).doubts


def test_a_covariate_that_is_measured_again_gives_its_mean_but_an_age_does_not(brief):
    table, random = screening(0, 30), np.random.default_rng(0)
    table["eTIV"] = random.normal(1.5e6, 1e5, 30)[table["id"]] + random.normal(0, 4e3, len(table))
    fit = brief(table, "linear", covariates="eTIV")
    means = table.assign(eTIV=table.groupby("id")["eTIV"].transform("mean"))
    assert fit.parameters == brief(means, "linear", covariates="eTIV").parameters
    assert "each subject's mean" in fit.warnings[0]
    assert (
        "changes within" in tl.check(table.assign(x=table["age"] + 200), covariates="x").problems[0]
    )


def reflected(shape):
    return Shape(shape.points.numpy() * [-1, 1, 1], shape.cells.flip(1))


@pytest.mark.parametrize("lefts", [2, 3])
def test_two_sides_are_told_apart_and_the_offer_to_mirror_mends_them(lefts):
    truth = growing(bean, 6)
    table = truth.assign(side=np.where(np.arange(12) < 2 * lefts, "left", "right"))
    table.loc[: 2 * lefts - 1, "mesh"] = table["mesh"].map(reflected)
    (said,) = tl.check(scattered(table[["subject", "age", "mesh"]]), align="rigid").doubts
    offer = said.partition("--mirror ")[2].split()[0]
    assert "two groups" in said
    assert offer in (["s0,s1"] if lefts == 2 else ["s0,s1,s2", "s3,s4,s5"])
    found = tl.check(table, mirror="side=Left", align="rigid")
    assert not found.doubts
    for shape, expected in zip(found.cohort.shapes, truth["mesh"], strict=True):
        assert (shape.points == expected.points).all()
        assert shape.volume() > 0


@pytest.mark.parametrize("posed", [False, True])
@pytest.mark.parametrize("rows", [[4], [4, 5]])
def test_exchanged_sides_are_named(posed, rows):
    table = growing(
        lambda *x: Shape(bean(*x).points + bean().points.new_tensor([4, 1, 0]), bean().cells), 5
    )
    table["left"] = table["mesh"].map(reflected)
    table.loc[rows, ["mesh", "left"]] = table.loc[rows, ["left", "mesh"]].to_numpy()
    (said,) = tl.check(scattered(table) if posed else table, align="rigid").doubts
    assert f"exchanged for {', '.join(at(table, row) for row in rows)}:" in said


@pytest.mark.parametrize("moved", [2, 162])
def test_points_out_of_order_are_named(moved):
    table, random = growing(bean, 6, 3), np.random.default_rng(0)
    table["mesh"] = [
        Shape(x.points.numpy() + random.normal(0, 0.005, (162, 3))) for x in table["mesh"]
    ]
    assert not tl.check(table).doubts
    order = np.arange(162)
    order[:moved] = [1, 0] if moved == 2 else random.permutation(162)
    table.loc[7, "mesh"] = Shape(table["mesh"][7].points[order])
    assert f"the points of {at(table, 7)} are in another order" in tl.check(table).doubts[0]
    table["mesh"] = [Shape(x.points[random.permutation(162)]) for x in table["mesh"]]
    assert "do not seem to correspond" in tl.check(table).doubts[0]


def test_a_file_that_is_used_twice_is_named():
    table = growing(bean)
    table.loc[5, "mesh"] = table["mesh"][2]
    assert f"{at(table, 2)}, {at(table, 5)}. Is a file used twice?" in tl.check(table).doubts[0]


def test_anatomy_that_is_nearly_symmetric_is_neither_mirrored_nor_unaligned():
    assert not tl.check(worn_outlines(40, 2, seed=2)[["subject", "age", "mesh"]]).doubts
    assert not tl.check(synthetic.outlines(100, 5).cohort).doubts


def visits_of(subjects=60, times=(0, 1, 2, 3, 4)):
    random = np.random.default_rng(4)
    who, since = np.repeat(np.arange(subjects), len(times)), np.tile(times, subjects)
    score = random.normal(50, 5, subjects)[who] + random.normal(0, 1, len(who))
    return pd.DataFrame({"id": who, "time": since, "score": score.round(1)})


@pytest.mark.parametrize(
    "times", [(0, 24, 48, 96), (0, 1, 3, 7), (-4, 0, 1, 2), (0, 1, 2, 3, 4, 5, 6, 99)]
)
def test_a_schedule_is_no_code(times):
    table = visits_of(times=times)
    assert not tl.check(table).doubts
    table.loc[5, "time"] = 999
    assert "'time' is 999" in tl.check(table).doubts[0]


def test_a_few_who_decline_steadily_are_no_slips():
    table = visits_of()
    table["score"] += 50 - table.groupby("id")["score"].transform("mean")
    falls = table.assign(score=table["score"] - 6 * table["time"] * (table["id"] < 3))
    assert not tl.check(falls).doubts
    table.loc[[4, 9], "score"] -= 40
    assert "drive the result" in tl.check(table).doubts[0]


def test_two_units_are_named_and_a_wrong_time_is_not_blamed_on_the_score():
    table = screening(3, 40)
    (said,) = tl.check(table.assign(age=table["age"] * np.where(table.index < 40, 12, 1))).doubts
    assert said.startswith("'age'")
    assert "two units" in said
    table = visits_of()
    table.loc[table["id"] < 15, "score"] *= 1000
    assert "two units" in tl.check(table).doubts[0]


@pytest.mark.parametrize("code", [-4, 99])
def test_a_code_in_a_covariate_is_named(code):
    table = visits_of().assign(carrier=lambda x: np.where(x["id"] < 2, code, x["id"] % 2))
    assert not tl.check(table).doubts
    assert f"'carrier' is {code}" in tl.check(table, covariates="carrier").doubts[0]


def test_a_logarithm_or_a_percentage_of_another_score_is_named():
    table = visits_of()
    first = table.groupby("id")["score"].transform("first")
    for copy in (np.exp(table["score"] / 5), table["score"] / first):
        said = tl.check(table.assign(copy=copy), features="score,copy").doubts
        assert any("'copy' is computed from 'score'" in text for text in said)


def test_what_may_change_within_a_person_makes_no_two_of_them():
    table = visits_of()
    flips = np.random.default_rng(0).integers(0, 2, len(table))
    sexes = np.where(table["time"] == 0, "F", np.where(flips, "female", "-4"))
    assert not tl.check(table.assign(study_drug=flips, in_clinic=flips, sex=sexes)).doubts
    small = table.assign(
        id=table["id"] % 57, site=table["id"] // 57, time=table["time"] + table["id"] / 7
    )
    assert "--subject site,id" in tl.check(small).doubts[0]


def test_one_shape_in_two_columns_is_named():
    table = growing(ellipse)
    said = tl.check(table.assign(other=table["mesh"])).doubts
    assert any("'mesh' and 'other' are the very same" in text for text in said)
