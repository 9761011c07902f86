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
