import os
from pathlib import Path

import pytest
import torch


@pytest.fixture(scope="session")
def shared_data():
    """Real data, which may not be redistributed and so live outside the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCHLONG_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set TORCHLONG_TEST_DATA")
    return folder


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def normal(generator):
    """Seeded standard normal tensors, in float64 unless told otherwise."""

    def draw(*shape, dtype=torch.float64):
        return torch.randn(shape, generator=generator, dtype=dtype)

    return draw
