import dataclasses

import numpy as np
import pandas as pd
import pytest
import synthetic
import torch
from shapes import circle, ellipse, ellipsoid, growing, near, rotation

import torchlong as tl
from torchlong.geometry import Distance, Mesh
from torchlong.shapes.defaults import choose


@pytest.mark.parametrize("which", ["outline_fit", "paper_fit"])
@pytest.mark.long
def test_outlines_are_recovered(outlines, which, request):
    outline_fit = request.getfixturevalue(which)
    assert outline_fit.converged
    columns = ["time_shift", "log_acceleration"]
    errors = outline_fit.individuals[columns] - outlines.individuals[columns]
    errors = (errors - errors.mean()).abs().mean()
    assert errors["time_shift"] < 0.19
    assert errors["log_acceleration"] < 0.022
    for name in columns:
        found = outline_fit.summary().loc[f"{name}_std", "estimate"]
        assert found == near(outlines.individuals[name].std(), rel=0.25)


@pytest.mark.parametrize("which", ["outline_fit", "paper_fit"])
def test_residuals_are_the_distances_from_the_fitted_shapes(outlines, which, request):
    outline_fit = request.getfixturevalue(which)
    distance = Distance("varifold", outline_fit.settings["distance_width"])
    pairs = zip(outline_fit.fitted.shapes, outlines.cohort.shapes, strict=True)
    expected = np.array([distance(*pair).item() for pair in pairs])
    np.testing.assert_allclose(outline_fit.residuals["squared_distance"], expected, rtol=0.02)
    assert expected.mean() < 0.01 * distance(*outlines.cohort.shapes[:2])


def test_the_noise_of_the_papers_model_is_that_of_the_distance(paper_fit):
    total = paper_fit.parameters["noise_std"] ** 2 * paper_fit.settings["noise_dimension"]
    assert total == near(paper_fit.residuals["squared_distance"].mean(), rel=0.2)


def test_the_traces_are_those_of_a_sampler(outline_fit):
    traces = outline_fit.traces
    assert list(traces["phase"].unique()) == ["burn-in", "averaging"]
    assert traces["temperature"].is_monotonic_decreasing
    assert traces["temperature"].iloc[0] > traces["temperature"].iloc[-1] == 1
    rates = traces.filter(like="acceptance_").mean()
    assert (
        rates.pop("acceptance_population") > 0.4
    )  # of the reference time, which is all but normal
    assert len(rates) == 5
    assert rates.between(0.4, 0.97).all()
    assert (traces["time_shift_std"].diff() > 0).mean() == near(0.5, abs=0.2)


@pytest.mark.long
def test_rough_holed_surfaces_with_no_option_but_the_sources():
    simulated = synthetic.hippocampi(subjects=8, visits=3, triangles=300, seed=1)
    with pytest.warns(tl.ConvergenceWarning):
        fit = tl.fit("shape", simulated.cohort, sources=2, iterations=8, progress=False)
    assert fit.individuals["time_shift"].corr(simulated.individuals["time_shift"]) > 0.85
    young, old = (fit.average_shape(age).volume() for age in (70, 78))
    true_young, true_old = (
        shape.volume() for shape in simulated.trajectory.average([70, 78])["mesh"]
    )
    assert old / young == near(true_old / true_young, abs=0.3 * float(1 - true_old / true_young))
    assert fit.template.to_pyvista().is_manifold


@pytest.mark.long
def test_real_hippocampi(shared_data):
    cohort = tl.read_cohort(shared_data / "hippocampi" / "visits.csv")
    model = tl.ShapeModel(distance="current", distance_width=5, deformation_width=10, sources=4)
    with pytest.warns(tl.ConvergenceWarning):
        fit = tl.fit(model, cohort, iterations=8, progress=False)
    pairs = zip(fit.fitted.shapes, cohort.shapes, strict=True)
    assert np.mean([Distance("current", 5.0)(*pair).item() for pair in pairs]) < 2500
    assert fit.average_shape(80).volume() < 0.9 * fit.average_shape(70).volume()
    assert fit.variance_explained()["source_1"] > 0.02  # ten subjects must not lose their sources


def test_one_seed_gives_one_result_whatever_the_order_of_rows(brief):
    table = growing(ellipse)
    state = torch.get_rng_state()
    first, other = brief(table, seed=1), brief(table, seed=2)
    with torch.no_grad():
        backwards = brief(table[::-1], seed=1)
    pd.testing.assert_frame_equal(first.traces, backwards.traces, check_exact=True)
    for name in ("individuals", "residuals"):
        again = getattr(backwards, name)[::-1].reset_index(drop=True)
        pd.testing.assert_frame_equal(getattr(first, name), again, check_exact=True)
    assert not first.traces.equals(other.traces)
    assert torch.equal(state, torch.get_rng_state())


def test_units_and_origins_change_the_result_by_themselves_alone(brief):
    table, random = growing(ellipsoid, 6), np.random.default_rng(0)
    table["mesh"] = [tl.Shape(random.normal(x.points, 0.01), x.cells) for x in table["mesh"]]
    meshes = [tl.Shape(mesh.points / 1000 + 7, mesh.cells) for mesh in table["mesh"]]
    days = table.assign(age=(table["age"] - 60) * 365, mesh=meshes)
    a, b = (brief(t, distance="landmark", iterations=1) for t in (table, days))
    np.testing.assert_allclose(b.individuals["onset"] / 365 + 60, a.individuals["onset"], atol=0.02)
    np.testing.assert_allclose(
        b.summary().loc["noise_std"] * 1000, a.summary().loc["noise_std"], 0.05
    )
    moved = (b.average_shape(365).points - 7) * 1000
    torch.testing.assert_close(moved, a.average_shape(61).points, atol=2e-3, rtol=0)


def test_defaults_follow_the_unit_and_ignore_rotation():
    table = growing(ellipsoid)
    turned = [tl.Shape(10 * mesh.points @ rotation(3), mesh.cells) for mesh in table["mesh"]]
    a, b = (choose(tl.ShapeModel(), tl.read_cohort(t)) for t in (table, table.assign(mesh=turned)))
    assert b.noise_dimension == pytest.approx(a.noise_dimension)
    assert b.distance_width[0] == near(10 * a.distance_width[0])
    assert b.deformation_width == near(10 * a.deformation_width)


def arc(radius, stretch):
    mesh = ellipse(radius, stretch)
    return Mesh(mesh.points[:16], mesh.cells[:15])


def helix(radius, stretch):
    mesh = arc(radius, stretch)
    return Mesh(torch.cat([mesh.points, torch.linspace(0, 1, 16)[:, None]], 1), mesh.cells)


AWKWARD = {
    "one visit": (lambda: growing(ellipse, 5).drop(index=[0, 3]), {}),
    "two subjects": (lambda: growing(ellipse, 2), {}),
    "no sources": (lambda: growing(ellipse), {"sources": 0}),
    "a repeated visit": (lambda: growing(ellipse, visits=3).replace({"age": {64: 62}}), {}),
    "no change at all": (lambda: growing(lambda r, s: circle()), {}),
    "unchanging landmarks": (lambda: growing(lambda r, s: Mesh(circle(count=5).points)), {}),
    "one control point": (lambda: growing(ellipse), {"deformation_width": 20}),
    "open curves": (lambda: growing(arc), {"distance": "current"}),
    "curves in space": (lambda: growing(helix), {}),
    "landmarks": (lambda: growing(lambda r, s: Mesh(ellipse(r, s).points[::5])), {}),
    "point clouds": (lambda: growing(lambda r, s: Mesh(circle(r, int(40 * s)).points)), {}),
    "the plain sampler": (lambda: growing(ellipse), {"sampler": "plain"}),
}


@pytest.mark.filterwarnings("ignore:The shapes show no common change")
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("anatomy", ["own", "sources"])
def test_awkward_cohorts_fit_save_and_load(case, anatomy, brief, tmp_path):
    make, options = AWKWARD[case]
    table = make()
    brief(table, anatomy=anatomy, **options).save(tmp_path / "run")
    fit = tl.load(tmp_path / "run")
    assert len(fit.fitted) == len(table)
    followed = table.groupby("subject")["age"].nunique()[fit.individuals["subject"]] > 1
    for _, slopes in fit.individuals.filter(like="observed").items():
        assert [*slopes.notna()] == [*followed]
    for frame in (
        fit.individuals.filter(regex="^(?!observed)"),
        fit.summary(),
        fit.traces,
        fit.residuals,
    ):
        assert np.isfinite(frame.select_dtypes("number")).all().all()
    for found, seen in zip(fit.fitted.shapes, table["mesh"], strict=True):
        assert found.points.norm(dim=1).mean() == near(seen.points.norm(dim=1).mean(), rel=0.12)
    (ahead,) = fit.predict(table[-2:], table["age"].iloc[-1] + 1)["mesh"]
    for shape in (ahead, *fit.simulate(2).shapes):
        assert 0.7 < shape.points.norm(dim=1).mean() < 2.2


def test_the_plain_sampler_moves_each_column_by_itself(brief):
    traces = brief(growing(ellipse), sampler="plain").traces
    assert {"acceptance_modulation_1", "acceptance_modulation_2"} <= set(traces)


def test_a_given_template_keeps_its_cells(brief):
    template = tl.Shape(*dataclasses.astuple(circle(1.1, 47)))
    fit = brief(growing(ellipse), template=template.to_pyvista())
    assert torch.equal(fit.template.cells, template.cells)
    assert fit.template.points[:, 0].max() > 1.25 * fit.template.points[:, 1].max()


def test_a_shape_that_is_inside_out_is_turned(brief):
    table = growing(ellipse)
    clean = brief(table, distance="current")
    table.loc[2, "mesh"] = tl.Shape(table["mesh"][2].points, table["mesh"][2].cells.flip(1))
    with pytest.warns(tl.DataWarning, match="s1 at age 61"):
        mended = brief(table, distance="current")
    np.testing.assert_allclose(mended.individuals["onset"], clean.individuals["onset"], atol=0.05)


def test_a_folded_template_is_noticed(outline_fit):
    trajectory = outline_fit._result.shapes
    points = trajectory.deformation.template.clone()
    ring = trajectory.parts[0].cells[[10, 12], 0]
    points[ring] = points[ring.flip(0)]
    folded = trajectory.deformation._replace(template=points)
    assert trajectory.folds([70]) == 0
    assert dataclasses.replace(trajectory, deformation=folded).folds([70]) == 2


def with_mesh(row, mesh):
    table = growing(ellipse)
    table.loc[row, "mesh"] = tl.Shape(mesh.points, mesh.cells)
    return table


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (growing(ellipse, 1), {}, "at least two subjects"),
        (growing(ellipse).assign(age=70), {}, "No subject was seen at two values of 'age'"),
        (growing(ellipse), {"sources": 3}, "at most 2"),
        (growing(ellipse), {"sources": -1}, "sources must be"),
        (growing(ellipse), {"distance_width": 0}, "distance_width must be"),
        (growing(ellipse), {"deformation_width": 1e-3}, "unit of the meshes"),
        (growing(ellipse), {"distance": "chamfer"}, "Unknown distance"),
        (growing(ellipse), {"kernel_width": 1}, "no option 'kernel_width'"),
        (growing(ellipse), {"iterations": 0}, "iterations must be"),
        (growing(ellipse), {"anatomy": "shared"}, "Unknown anatomy"),
        (growing(ellipse), {"seed": -1}, "seed must be"),
        (growing(ellipse), {"sampler": "adam"}, "Unknown sampler"),
        (growing(ellipse), {"device": "gpu"}, "Cannot fit on the device"),
        (growing(ellipse), {"device": "cuda:99"}, "is not there"),
        (growing(ellipse), {"template": "absent.vtk"}, "absent.vtk does not exist"),
        (growing(ellipse), {"template": growing(ellipsoid)["mesh"][0]}, "template is a surface"),
        (with_mesh(3, circle(1000)), {}, "s1 at age 63 has a radius"),
        (with_mesh(3, circle(count=9)), {"distance": "landmark"}, "s1 at age 63 has 9"),
        (with_mesh(3, ellipsoid(1, 1)), {}, "row 3.*a surface, but most are curves"),
    ],
)
def test_mistakes_are_refused_by_name(table, options, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit("shape", table, progress=False, **options)


def test_a_cohort_that_does_not_change_is_pointed_out(brief, normal):
    table = growing(lambda r, s: Mesh(circle(count=8).points + 0.01 * normal(8, 2)), 8, 3)
    with pytest.warns(tl.DataWarning, match="no common change"):
        brief(table)
