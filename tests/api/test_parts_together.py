"""Every part at once, from the command line to the report."""

import html
import re
import shlex

import clinical
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import simulators as sim
from every_block import MORE_BLOCKS, study
from outlines import worn_outlines

import torchlong as tl
from torchlong.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")

PARTS = {
    "features": "score,grade",
    "noise_law": "score=student,grade=ordinal",
    "censor": "score=2:",
    "covariates": "male*dose",
    "visit_covariates": "practised",
    "event": "end,died",
    "slopes": "free",
    "classes": 2,
}


def table():
    visits = clinical.registry(0, 40)[0]
    noisy = visits["score"] + np.random.default_rng(0).normal(size=len(visits))
    return visits.assign(score=visits["score"].clip(2), grade=np.digitize(noisy, [4, 6, 8]))


@pytest.mark.reports
@pytest.mark.long
def test_from_the_command_line_to_the_report_and_back(tmp_path, monkeypatch, brief, capsys):
    monkeypatch.chdir(tmp_path)
    table().rename(columns={"practised": "<b>seen</b>"}).to_csv("visits.csv", index=False)
    options = PARTS | {"visit_covariates": "<b>seen</b>", "iterations": 4}
    words = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    main(["fit", "visits.csv", "--model", "linear", "--out", "run", "--quiet", *words])
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    assert "<b>seen" not in page
    for said in (
        "multiplies the hazard by",
        "Class 2 is",
        "population's mean score",
        "proportional-odds",
        "isits with <b>seen</b>=1",
    ):
        assert said in html.unescape(page)
    captions = " ".join(re.findall("<figcaption>(.*?)</figcaption>", page))
    assert all(word in captions for word in ("hazard", "each level", "Each effect"))

    command = html.unescape(re.search("<pre>(.*?)</pre>", page, re.DOTALL)[1]).replace("\\\n", "")
    main([{"DATA": "visits.csv", "RUN": "again"}.get(x, x) for x in shlex.split(command)[1:]])
    assert tl.load("again").parameters == tl.load("run").parameters

    main(["simulate", "run", "--subjects", "5", "--out", "new.csv"])
    main(["predict", "run", "new.csv", "--at", "6", "--samples", "50", "--out", "ahead.csv"])
    assert {"survival_upper", "grade_probability_3"} < set(pd.read_csv("ahead.csv"))
    main(["personalize", "run", "new.csv", "--samples", "50", "--out", "who.csv"])
    assert pd.read_csv("who.csv")["class_probability"].between(0.5, 1).all()
    main(["analyze", "mean-curve", "run", "--out", "mean.csv"])
    assert pd.read_csv("mean.csv").eval("score_lower < score < score_upper").all()
    assert tl.load("run").plot_subject("3").axes[-1].get_ylabel() == "chance of survival"
    plt.close("all")


@pytest.mark.long
def test_scores_beside_shapes_take_laws_and_visit_covariates(brief, tmp_path):
    visits = worn_outlines(12, 3)
    visits["late"] = visits.groupby("subject").cumcount() > 0
    visits["score"] += 5 * visits["late"]
    visits["grade"] = np.digitize(visits["score"], [50, 54])
    options = {"noise_law": "grade=ordinal", "visit_covariates": "late", "sources": 1}
    brief(visits, features="mesh,score,grade", **options).save(tmp_path / "run")
    fit = tl.load(tmp_path / "run")
    assert fit.summary().loc["visit_effect[late=True][score]", "estimate"] == pytest.approx(
        5, abs=1.5
    )
    found = fit.predict(visits[:2], visits[2:3], samples=50)
    assert found.filter(like="grade_probability").to_numpy().sum() == pytest.approx(1)
    assert set(fit.simulate(4).numbers["grade"]) <= {0, 1, 2}


@pytest.mark.parametrize("option", [{"noise_law": "student"}, {"censor": "mesh=0:"}])
def test_what_is_for_scores_is_refused_for_shapes_alone(option):
    with pytest.raises(tl.InputError, match=f"{next(iter(option))}=. is for scores"):
        tl.fit("shape", worn_outlines(4, 2), **option)


def test_a_log_normal_feature_is_the_model_of_its_logarithm(brief):
    visits = sim.tumours(0, 0.2, 10)[0]
    name = visits.columns[-1]
    visits[name] = np.exp(visits[name] / visits[name].std())
    fit = brief(visits, "linear", slopes="free", noise_law="lognormal", iterations=60)
    logs = brief(
        visits.assign(**{name: np.log(visits[name])}), "linear", slopes="free", iterations=60
    )
    assert fit.log_likelihood == pytest.approx(
        logs.log_likelihood - np.log(visits[name]).sum(), abs=1
    )
    ages = [100.0, 500.0]
    np.testing.assert_allclose(np.log(fit.average_curve(ages)), logs.average_curve(ages), atol=0.15)


@pytest.mark.reports
@pytest.mark.long
def test_the_reports_command_repeats_a_fit_with_competing_risks(brief, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, visits, options = study("line", [*MORE_BLOCKS], 24)
    visits.to_csv("visits.csv", index=False)
    fit = brief(
        "visits.csv",
        model,
        **options | {"covariates": ["slope ~ ns(weight, 2)", "hazard ~ weight"]},
    )
    command = html.unescape(re.search("<pre>(.*?)</pre>", fit.report(), re.DOTALL)[1])
    words = shlex.split(command.replace("\\\n", ""))[1:]
    main([{"DATA": "visits.csv", "RUN": "again"}.get(x, x) for x in words])
    pd.testing.assert_frame_equal(tl.load("again").summary(), fit.summary())


@pytest.mark.long
@pytest.mark.parametrize("features", ["mesh", "mesh,score"])
def test_shapes_take_competing_risks_splines_and_clusters(features, brief, tmp_path):
    visits, random = worn_outlines(24, seed=0), np.random.default_rng(0)
    who = pd.factorize(visits["subject"])[0]
    visits = visits[["subject", "age", "mesh"]].assign(
        score=random.normal(visits["age"], 1),
        end=visits.groupby("subject")["age"].transform("max") + random.uniform(0.1, 1, 24)[who],
        status=np.array(["alive", "dead", "moved"])[who % 3],
        weight=random.uniform(50, 90, 24)[who],
        site=who // 2,
    )
    options = {"event": "end,status=dead+moved", "covariates": "ns(weight, 2)", "cluster": "site"}
    options |= {"serial": "nugget"} if "score" in features else {"association": "both"}
    brief(visits, features=features, sources=1, out=tmp_path, **options)
    fit = tl.load(tmp_path)
    assert (fit.summary().filter(like="association[dead]", axis=0)["standard_error"] > 0).all()
    assert fit.joint_tests()["denominator_df"].max() <= 11
    assert fit.contrast("2 * log_acceleration[weight]")["standard_error"].item() == pytest.approx(
        2 * fit.summary().loc["log_acceleration[weight]", "standard_error"]
    )
    found = fit.predict(visits[:2], [visits["age"][1] + 1], samples=50)
    assert found[["survival", "incidence_dead", "incidence_moved"]].sum(
        axis=1
    ).item() == pytest.approx(1)
    assert len(fit.simulate(3).truth) == 3
