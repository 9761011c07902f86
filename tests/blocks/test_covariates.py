import numpy as np
import pandas as pd
import pytest
import simulators as sim
import synthetic

import torchlong as tl
from torchlong.data.covariates import choose_covariates

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchlong.ConvergenceWarning", "ignore:The features are"
)
VISITS, TRUTH = sim.with_covariates(0, 200)


@pytest.fixture(scope="module")
def fit():
    return tl.fit(
        "logistic",
        VISITS,
        sources=1,
        covariates="carrier,schooling",
        iterations=400,
        progress=False,
    )


def test_planted_effects_are_found_with_errors_near_those_of_known_effects(fit):
    table, own = fit.summary(), VISITS.groupby("subject").first()
    design = np.c_[np.ones(200), own["carrier"] == "yes", own["schooling"]]
    least = 5 * np.sqrt(np.linalg.inv(design.T @ design)[1, 1])
    for name, value in sim.COVARIATE_EFFECTS.items():
        assert abs(table["estimate"][name] - value) < 3 * table["standard_error"][name]
    assert 0.9 * least < table["standard_error"]["time_shift[carrier=yes]"] < 1.4 * least
    row = fit.covariate_effects().iloc[0]
    numbers = f"{-row['estimate']:.1f} units of time earlier than those with carrier=no"
    numbers += f" ({-row['upper']:.1f} to {-row['lower']:.1f})."
    assert row["finding"].startswith(f"Subjects with carrier=yes start {numbers}")


def test_covariates_move_a_new_subjects_prior_and_survive_saving(fit, tmp_path):
    fit.save(tmp_path / "run")
    loaded = tl.load(tmp_path / "run")
    pd.testing.assert_frame_equal(loaded.covariate_effects(), fit.covariate_effects())
    twins = pd.DataFrame(
        {"subject": ["a", "b"], "time": 72, "memory": 0.3, "mood": np.nan, "schooling": 12}
    )
    paces = loaded.personalize(twins.assign(carrier=["no", "YES"]))["log_acceleration"]
    assert paces[1] - paces[0] == pytest.approx(
        fit.parameters["log_acceleration[carrier=yes]"], abs=0.06
    )
    for table, message in [
        (twins, "no column for the covariate 'carrier'"),
        (
            twins.assign(carrier=["no", "maybe"]),
            "'maybe' for b, a level that the model does not know",
        ),
        (twins.assign(carrier=["no", None]), "missing for the subjects b"),
        (twins.assign(carrier="no", schooling=["12", "long"]), "'long' for b, not a number"),
    ]:
        with pytest.raises(tl.InputError, match=message):
            loaded.personalize(table)


def test_simulated_subjects_have_covariates_that_act(fit):
    cohort = fit.simulate(4000)
    own = cohort.to_frame().groupby("subject").first()
    design = np.c_[np.ones(4000), own["carrier"] == "yes", own["schooling"]]
    found = np.linalg.lstsq(design, cohort.truth["time_shift"], rcond=None)[0]
    assert found[1] == pytest.approx(fit.parameters["time_shift[carrier=yes]"], abs=0.5)
    assert set(own["schooling"]) <= set(VISITS["schooling"])


def test_a_named_reference_makes_numbers_categorical():
    cohort = tl.read_cohort(VISITS.assign(site=pd.factorize(VISITS["subject"])[0] % 3 + 1))
    assert [x.terms for x in choose_covariates("Site=2,carrier=yes", cohort)] == [
        ["site=1", "site=3"],
        ["carrier=no"],
    ]


@pytest.mark.parametrize(
    ("change", "covariates", "message"),
    [
        ({}, "apoe", "no column for the covariate 'apoe'"),
        ({"dose": np.arange(len(VISITS))}, "dose", "changes within the subjects"),
        ({"site": "A"}, "site", "the same for every subject"),
        ({"months": 12 * VISITS["schooling"]}, "schooling,months", "say the same thing"),
        ({}, "carrier=maybe", "no level 'maybe'"),
        (
            {"schooling": VISITS["schooling"].astype(object).replace(9, "some")},
            "schooling",
            "holds numbers, but also 'some'",
        ),
        (
            {"schooling": VISITS["schooling"].astype(object).replace(9, "inf")},
            "schooling",
            "holds numbers, but also 'inf'",
        ),
    ],
)
def test_a_covariate_that_cannot_work_is_refused(change, covariates, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit(
            "logistic",
            VISITS.assign(**change),
            features="memory,mood",
            covariates=covariates,
            progress=False,
        )


@pytest.mark.long
def test_a_group_effect_on_shapes():
    simulated = synthetic.outlines(12, 3, 1, head_start=2.0)
    fit = tl.fit(
        "shape",
        simulated.cohort,
        sources=1,
        deformation_width=1,
        covariates="carrier",
        iterations=8,
        progress=False,
    )
    shifts = simulated.individuals["time_shift"]
    design = np.column_stack([np.arange(12) % 2, np.ones(12), simulated.cohort.times[::3]])
    known = np.linalg.lstsq(design, shifts, rcond=None)[0][0]  # at the same age of entry
    assert fit.parameters["time_shift[carrier=yes]"] == pytest.approx(known, abs=0.2)


def test_a_group_effect_on_a_piecewise_model():
    visits = sim.tumours(0, 0.1, n=40)[0]
    treated = pd.factorize(visits["subject"])[0] % 2
    visits = visits.assign(size=visits["size"] + 40 * treated, treated=treated)
    fit = tl.fit(
        "piecewise-logistic", visits, covariates="treated", margin=1, iterations=60, progress=False
    )
    row = fit.covariate_effects().set_index("effect").loc["space_shift"]
    assert (
        abs(row["estimate"] - 40) < 3 * row["standard_error"] < 12
    )  # known effects would give 3.2
    assert fit.summary()["estimate"]["space_shift_std"] < 15  # 22 without the covariate


def test_a_covariate_is_neither_a_score_nor_said_to_be_left_out(brief):
    fit = brief(sim.with_covariates(0, 20)[0], "logistic", covariates="Carrier=yes,schooling")
    assert list(fit.average_curve()) == ["memory", "mood"]
    assert not fit.warnings
    unclear = fit.covariate_effects().query("effect != 'source_1' and p_value > 0.05")
    assert repr(fit).count("No clear effect") == len(unclear) > 0
