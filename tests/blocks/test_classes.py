"""Latent classes, of scores and of shapes."""

import clinical
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from outlines import worn_outlines
from scipy import special, stats

import torchlong as tl

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning")
QUICK = {"iterations": 80, "progress": False}


@pytest.mark.long
def test_orders_of_decline_are_found_and_numbered_alike_by_two_seeds():
    table, reverse = clinical.orders(0, 100)
    first, second = (tl.fit("logistic", table, classes=2, seed=k, **QUICK) for k in (0, 1))
    assert not first.warnings
    for fit in (first, second):
        assert ((fit.individuals["class"] == 1) == reverse).mean() >= 0.95
    curves = first.class_curves([70]).set_index("class")
    assert curves.loc[1, "motor"] > curves.loc[1, "memory"] + 0.2
    assert curves.loc[2, "memory"] > curves.loc[2, "motor"] + 0.2
    new, reverse = clinical.orders(1, 60)
    assert ((first.personalize(new)["class"] == 1) == reverse).mean() >= 0.95
    drawn = first.simulate(200)
    assert (first.personalize(drawn)["class"] == drawn.truth["class"]).mean() >= 0.95


def test_probabilities_and_the_likelihood_are_those_of_a_gaussian_mixture():
    table = clinical.subgroups(0, 80)[0].query("time < 2.5")
    fit = tl.fit("linear", table, slopes="free", classes=2, **QUICK)
    numbers, logs = fit.parameters, []
    for _, rows in table.groupby("subject"):
        design = np.vander(rows["time"], 2, increasing=True)
        scatter = design @ numbers["covariance"] @ design.T + numbers["noise_std"] ** 2 * np.eye(3)
        lines = ([*numbers[f"position[class={k}]"], *numbers[f"velocity[class={k}]"]] for k in "12")
        logs.append(
            [stats.multivariate_normal.logpdf(rows["score"], design @ x, scatter) for x in lines]
        )
    logs = np.array(logs) + np.log([numbers[f"share[class={k}]"] for k in "12"])
    assert fit.log_likelihood == pytest.approx(special.logsumexp(logs, 1).sum(), abs=0.4)
    assert fit.individuals["class"].tolist() == list(logs.argmax(1) + 1)
    np.testing.assert_allclose(
        fit.individuals["class_probability"], special.softmax(logs, 1).max(1), atol=1e-3
    )
    assert fit.individuals["class_probability"].min() < 0.8


def test_one_class_is_chosen_when_there_is_one_and_a_second_is_doubted():
    table = clinical.trial(0, 160)[0].query("arm == 'placebo'").drop(columns="arm")
    found = tl.compare_classes("linear", table, [1, 2], slopes="free", **QUICK)
    assert found["chosen"].tolist() == [True, False]
    assert found["smallest"][1] == 80
    with pytest.warns(tl.DataWarning, match="repeats class 1|all but empty"):
        tl.fit("linear", table, slopes="free", classes=2, **QUICK)


def test_given_individuals_need_a_class_of_the_fit(brief):
    fit = brief(clinical.subgroups(0, 20)[0], "linear", slopes="free", classes=2)
    pd.testing.assert_frame_equal(fit.curves([1.0], fit.individuals), fit.curves([1.0]))
    with pytest.raises(tl.InputError, match="from 1 to 2"):
        fit.curves([1.0], fit.individuals.assign(**{"class": 3}))


@pytest.mark.parametrize(
    ("model", "table", "count", "message"),
    [
        ("linear", clinical.subgroups(0, 9)[0], 2, "at least 10 subjects"),
        ("linear", clinical.subgroups(0, 9)[0], 0, "classes must be a whole number"),
        (tl.ShapeModel(anatomy="sources"), worn_outlines(4, 2), 2, "--anatomy own"),
    ],
)
def test_classes_that_cannot_work_are_refused_by_name(model, table, count, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit(model, table, classes=count)


def worn_on_either_side(subjects, seed):
    """Carriers are mirrored, so they wear as fast as the others, but most on the left."""
    table, mirror = worn_outlines(subjects, 3, seed, error=0.03), np.diag([-1.0, 1, 1])
    pairs = zip(table["mesh"], table["carrier"], strict=True)
    return table.assign(mesh=[x.moved(mirror) if y == "yes" else x for x, y in pairs])


@pytest.mark.long
def test_shapes_are_classed_by_where_they_change(brief, tmp_path):
    table = worn_on_either_side(24, 0)
    brief(table, classes=2, sources=1, iterations=8).save(tmp_path / "run")
    fit, carriers = tl.load(tmp_path / "run"), np.arange(24) % 2 == 1
    assert not [text for text in fit.warnings if "Class" in text]
    of_others, of_carriers = fit.individuals["class"][:2]
    assert ((fit.individuals["class"] == of_carriers) == carriers).all()
    share = fit.summary().loc["share[class=1]"]
    assert share["standard_error"] == pytest.approx((0.25 / 24) ** 0.5, rel=0.15)
    new = worn_on_either_side(5, 1)[:13]
    found = fit.personalize(new)
    assert found["class"][:4].tolist() == [of_others, of_carriers] * 2
    assert found["class_probability"][4] < 0.99 < found["class_probability"][:4].min()  # seen once
    drawn = fit.simulate(8)
    assert (fit.personalize(drawn)["class"] == drawn.truth["class"]).all()
    assert {"class 1", "class 2"} <= {x.get_text() for x in fit.plot_classes().findobj(Text)}


def test_classes_may_move_in_opposite_directions():
    table, random = clinical.trial(0, 80)[0], np.random.default_rng(0)
    table["score"] -= 0.25 * table["time"]  # so that the two velocities cancel
    own = random.normal(0, 2, 80)[table["subject"]]
    table["other"] = table["score"] + own + random.normal(0, 0.5, len(table))
    fit = tl.fit("linear", table, features="score,other", classes=2, **QUICK)
    assert not fit.warnings
    found = sorted(fit.parameters[f"velocity[class={k}]"][0] for k in "12")
    assert found == pytest.approx([-1.25, 1.25], abs=0.3)
    assert fit.parameters["noise_std"] == pytest.approx([1, 1.12], rel=0.2)
