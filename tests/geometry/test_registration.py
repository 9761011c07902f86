import pytest
import torch
from shapes import circle, sphere

from torchlong.errors import InputError
from torchlong.geometry import Distance, GaussianKernel, Mesh, flow, register, regress

KERNEL = GaussianKernel(1.0)


@pytest.mark.parametrize("kind", ["current", "varifold"])
def test_a_sphere_lands_on_an_ellipsoid_meshed_otherwise(kind):
    axes = (1.3, 0.9, 0.75)
    source = sphere(level=2)
    found = register(KERNEL, Distance(kind, 0.5), source, sphere(level=3, stretch=axes))
    assert ((found.points / torch.tensor(axes)).norm(dim=1) - 1).abs().max() < 0.04
    again = flow(KERNEL, found.control_points, found.momenta, source.points)
    torch.testing.assert_close(again, found.points, atol=1e-4, rtol=0)


def test_several_targets_at_once_in_any_unit():
    def radii(unit):
        targets = [circle(0.7 * unit, 45), circle(1.4 * unit, 83)]
        distance = Distance("varifold", 0.3 * unit)
        return register(GaussianKernel(unit), distance, circle(unit), targets).points.norm(dim=-1)

    expected = torch.tensor([[0.7], [1.4]], dtype=torch.float64).expand(2, 60)
    torch.testing.assert_close(radii(1.0), expected, atol=0.01, rtol=0)
    torch.testing.assert_close(radii(1e-3) * 1e3, expected, atol=0.01, rtol=0)


def test_landmarks_recover_the_momenta_that_made_them(normal):
    source, centres, momenta = Mesh(normal(40, 2)), normal(4, 2), 0.3 * normal(4, 2)
    target = Mesh(flow(KERNEL, centres, momenta, source.points))
    found = register(KERNEL, Distance("landmark"), source, target, centres, regularity=1e-8)
    torch.testing.assert_close(found.momenta, momenta, atol=2e-3, rtol=0)


def test_regression_forecasts_a_series_without_correspondence():
    centres = torch.tensor([[1.0, 0.0], [-0.5, 0.8]], dtype=torch.float64)
    momenta = torch.tensor([[0.06, 0.02], [0.02, -0.05]], dtype=torch.float64)

    def truth(age, count):
        outline = circle(count=count, phase=age)
        return Mesh(flow(KERNEL, centres, momenta, outline.points, age - 70.0), outline.cells)

    ages, distance = [66.0, 67.0, 69.5, 72.0], Distance("varifold", 0.3)
    shapes = [truth(age, 60 + 7 * i) for i, age in enumerate(ages)]
    found = regress(KERNEL, distance, ages, shapes)
    forecast = Mesh(found.geodesic.at(75.0 - found.reference_time).points, found.cells)
    assert distance(forecast, truth(75.0, 90)) < 0.02 * distance(shapes[-1], truth(75.0, 90))


def test_regression_needs_two_times():
    with pytest.raises(InputError, match="two distinct times"):
        regress(KERNEL, Distance("landmark"), [1.0, 1.0], [circle(), circle()])
