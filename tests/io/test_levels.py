"""Words in an order are matched by name, however a table spells out or numbers them."""

import numpy as np
import pandas as pd
import pytest
import small_cohorts as small

import torchlong as tl
from torchlong.cli import main

LEVELS = ["none", "mild", "moderate", "severe"]
OPTIONS = {"features": "stage", "slopes": "free", "noise_law": "ordinal"}


def ordered(words, levels=LEVELS):
    return pd.Categorical(words, levels, ordered=True)


def patient(cells):
    return pd.DataFrame({"subject": "new", "time": [0.0, 1, 2], "stage": cells})


@pytest.fixture
def table():
    graded = small.graded(0, 20)
    return graded[["subject", "time"]].assign(stage=np.array(LEVELS)[graded["a"]])


@pytest.fixture
def fit(table, brief):
    return brief(table.assign(stage=ordered(table["stage"])), "linear", **OPTIONS)


def test_a_new_patients_levels_are_matched_by_name(fit, tmp_path):
    words = ["moderate", "severe", "severe"]
    expected = fit.predict(patient(ordered(words)), 3)
    assert [*expected.filter(like="probability")] == [f"stage_probability_{x}" for x in LEVELS]
    assert expected["stage_probability_severe"].item() > 0.5
    fit.save(tmp_path / "run")
    for history in (
        patient(ordered(words, LEVELS[2:])),
        patient(ordered(words, LEVELS[::-1])),
        patient([" Moderate", "SEVERE", "severe"]),
        patient([2, 3, 3]),
        tl.read_cohort(patient(ordered(words, LEVELS[2:])), features="stage"),
    ):
        pd.testing.assert_frame_equal(tl.load(tmp_path / "run").predict(history, 3), expected)


@pytest.mark.parametrize("read", [False, True])
def test_a_level_that_the_fit_never_saw_is_refused_by_name(fit, read):
    history = patient(ordered(["mild", "mild", "dire"], ["mild", "dire"]))
    with pytest.raises(tl.InputError, match=r"'dire'.* levels 'none', 'mild'"):
        fit.predict(tl.read_cohort(history, features="stage") if read else history, 3)


def test_text_with_a_given_order_is_fitted_as_the_categories_are(table, fit, tmp_path):
    table.to_csv(path := tmp_path / "visits.csv", index=False)
    words = f"fit {path} --model linear --slopes free --noise-law ordinal --iterations 4 --quiet"
    main([*words.split(), "--levels", f"stage={','.join(LEVELS)}", "--out", str(tmp_path / "run")])
    loaded = tl.load(tmp_path / "run")
    assert len(loaded.fitted) == len(table)  # so "none" was not taken for missing
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert "threshold[stage=severe]" in loaded.parameters


def test_levels_that_look_like_numbers_are_names_too():
    cohort = tl.read_cohort(patient(["1", "3+", "2"]), levels={"stage": ["1", "2", "3+"]})
    assert cohort.values.ravel().tolist() == [0, 2, 1]
    with pytest.raises(tl.InputError, match="'0' is none of the levels"):
        tl.read_cohort(patient(["1", "0", "2"]), levels="stage=1,2,3+")


@pytest.mark.parametrize("levels", ["mild,severe", "stage=mild", "stage=mild,Mild"])
def test_an_order_that_makes_no_sense_is_refused(table, levels):
    with pytest.raises(tl.InputError, match="two or more different levels"):
        tl.read_cohort(table, features="stage", levels=levels)


def test_an_order_for_no_feature_is_refused():
    with pytest.raises(tl.InputError, match="names 'grade', but the table has no such column"):
        tl.read_cohort(patient([1, 2, 3]), levels="grade=low,high")
