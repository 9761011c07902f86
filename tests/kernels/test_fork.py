import os
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing, torch
from torchlong.kernels import GaussianKernel

def work():
    x = torch.ones(2, 5, 3)
    sums = GaussianKernel(1.0).convolve(x, x, x)
    return sums.sum().round().item(), torch.ones(10**6).sum().item()

here = work()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(here, pool.apply_async(work).get(300))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_sums_after_its_parent_has_used_threads():
    threads = os.environ | {"OMP_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}
    said = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=threads, capture_output=True, text=True, check=True
    )
    assert said.stdout.strip() == "(150.0, 1000000.0) (150.0, 1000000.0)"
