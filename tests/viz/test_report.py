"""The report, as a browser shows it."""

import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
import simulators as sim
from browser import chromium, requests
from selenium.webdriver import ActionChains, Keys
from shapes import ellipse, ellipsoid, growing

import torchlong as tl
from torchlong.cli import main
from torchlong.viz.report import content
from torchlong.viz.report.command import command as report_command

RUNS = Path(__file__).parents[1] / "saved_runs" / "format-1"

pytestmark = [pytest.mark.reports, pytest.mark.xdist_group("browser")]


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


def show(browser, path):
    requests(browser)
    browser.get(path.as_uri())
    return browser.find_element("tag name", "main").text


def assert_quiet(browser, path):
    assert browser.get_log("browser") == []
    assert requests(browser) == [path.as_uri()]
    assert browser.execute_script("return [...document.images].every((x) => x.naturalWidth)")


@pytest.mark.parametrize("name", ["surface", "shape-objects", "logistic", "spd", "piecewise"])
def test_it_opens_offline_and_its_controls_change_the_picture(name, browser, brief, tmp_path):
    if name == "surface":
        fit = brief(growing(ellipsoid), distance="landmark", out=tmp_path)
    else:
        (fit := tl.load(RUNS / name)).save(tmp_path)
    text = show(browser, path := tmp_path / "report.html")
    assert text.index(fit.verdict) < text.index("Findings") < text.index("Average trajectory")
    assert all(
        x in text for x in (*fit.summary().index, *fit.individuals["subject"], "Worst-fitted")
    )

    viewers = browser.find_elements("class name", "viewer")
    assert len(viewers) == 1 + (fit.model == "shape")
    for viewer in viewers:
        canvas, slider = (viewer.find_element("tag name", x) for x in ("canvas", "input"))

        def picture(canvas=canvas):
            return browser.execute_script("return arguments[0].toDataURL()", canvas)

        seen = [picture()]
        for key in (Keys.HOME, Keys.END):
            slider.send_keys(key)
            seen.append(picture())
        if canvas.get_attribute("class") == "turns":
            browser.execute_script("arguments[0].scrollIntoView()", canvas)
            ActionChains(browser, duration=0).drag_and_drop_by_offset(canvas, 90, 40).perform()
            seen.append(picture())
        for select in viewer.find_elements("tag name", "select"):
            select.send_keys(Keys.END)
            seen.append(picture())
        assert len(set(seen)) == len(seen) >= 3
    assert_quiet(browser, path)


def test_the_users_text_stays_text(browser, brief, tmp_path):
    markup = "</script><img src=x onerror=alert(1)>$\\frac{ {{7*7}} 海"
    table = sim.one_score(0, 12)[0].rename(columns={"score": markup, "time": "<b>t</b>"})
    table["subject"] = markup + table["subject"]
    table["<i>g</i>"] = table["subject"].str[-1].astype(int).mod(2).map({0: "<u>a", 1: "_b&amp;"})
    options = {"time": "<b>t</b>", "covariates": "<i>g</i>", "time_unit": "<s>weeks"}
    brief(table, "linear", features=[markup], out=tmp_path, **options)
    text = show(browser, path := tmp_path / "report.html")
    assert all(x in text for x in (f"{markup}s00003", f"On average, {markup}", "<s>weeks", "<u>a"))
    assert not browser.find_elements("css selector", "b, u, s, img[src=x]")
    assert_quiet(browser, path)


def test_the_findings_and_the_worst_visit_are_the_fits(browser, brief, tmp_path):
    table = sim.one_score(0, 40)[0].rename(columns={"time": "age"})
    table.loc[17, "score"] += 0.6
    fit = brief(table, "logistic", iterations=60, out=tmp_path)
    text, curve = show(browser, tmp_path / "report.html"), fit.average_curve()["score"]
    assert f"to {curve.iloc[-1]:.3f} at age" in text
    assert f"deviation of {fit.parameters['time_shift_std']:.2f} years" in text
    worst = text.partition("Worst-fitted visits")[2].splitlines()[2]
    assert worst.startswith(f"{table['subject'][17]} {table['age'][17]:.2f}")
    browser.find_elements("css selector", ".sortable th")[1].click()
    first = browser.find_element("css selector", ".sortable td").text
    assert first == fit.individuals.sort_values("time_shift")["subject"].iloc[0]


@pytest.mark.parametrize(
    ("model", "make", "options"),
    [
        ("shape", lambda: growing(ellipse), {"distance": "current", "align": "rigid"}),
        (
            "shape",
            lambda: growing(ellipse).assign(icv=[5, 5, 6, 6, 7, 7, 5, 5]),
            {"anatomy": "sources", "scale_by": "icv"},
        ),
        (
            "logistic",
            lambda: sim.with_covariates(0, 20)[0],
            {"covariates": "carrier=yes", "features": "mood"},
        ),
        ("spd", lambda: sim.tensors(0, 8)[0], {"metric": "log-euclidean"}),
        ("piecewise", lambda: sim.tumours(0, 0.2, n=8)[0], {}),
    ],
)
def test_its_command_repeats_the_run(model, make, options, brief, tmp_path, monkeypatch):
    monkeypatch.setattr(content, "report", lambda result: "")
    monkeypatch.chdir(tmp_path)
    tl.write_cohort(make(), "data.csv")
    fit = brief("data.csv", model, seed=3, **options)
    command = report_command(fit._result).replace("\\\n", "").replace("DATA", "data.csv")
    main(shlex.split(command)[1:])
    pd.testing.assert_frame_equal(tl.load("RUN").individuals, fit.individuals, check_exact=True)


def test_a_report_that_fails_does_not_cost_the_run(monkeypatch, tmp_path):
    monkeypatch.setattr(content, "conclusions", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="without its report"):
        tl.load(RUNS / "linear").save(tmp_path)
    assert tl.load(tmp_path).model == "linear"


def test_the_command_writes_it_again_and_replaces_nothing_else_unasked(tmp_path):
    shutil.copytree(RUNS / "shape", run := tmp_path / "run")
    main(["report", str(run), "--length-unit", "µm"])
    assert "µm² per year" in (run / "report.html").read_text("utf-8")
    with pytest.raises(SystemExit, match="2"):
        main(["report", str(run), "--out", str(run / "report.html")])


def test_a_model_without_subjects_has_one(shared_data):
    page = tl.load(min((shared_data / "leaspy").glob("*.json"))).report()
    assert "Imported from" in page
    assert "Worst-fitted" not in page
