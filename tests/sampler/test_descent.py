import pytest
import torch

from torchlong.descent import minimise


def test_it_crosses_rosenbrocks_valley():
    def valley(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    found = minimise(valley, torch.tensor([-1.2, 1.0, -0.5, 0.3], dtype=torch.float64), 120)
    assert found.tolist() == pytest.approx([1] * 4, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
def test_it_finds_the_scale_of_a_quadratic(scale, normal):
    matrix, best = normal(30, 10), normal(10)
    found = minimise(lambda x: scale * (matrix @ (x - best)).square().sum(), 0 * best, 30)
    assert (found - best).norm() < 1e-2


def test_it_leaves_a_hilltop_and_stops_at_a_wall():
    found = minimise(lambda x: (x.cos() + 0 * (2 - x).sqrt()).sum(), torch.tensor([0.01]), 30)
    assert 1.8 < found.item() <= 2
