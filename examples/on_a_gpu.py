"""Fit shapes on a GPU if there is one, and on the CPU if not. The data are simulated.

On several GPUs: torchrun --nproc-per-node gpu examples/on_a_gpu.py
"""

import numpy as np
import pandas as pd
import pyvista as pv
import torch

import torchlong as tl

random, rows = np.random.default_rng(0), []
for subject in range(8):
    onset, pace, height = random.normal([74, 1, 6], [3, 0.2, 0.5])
    for age in random.normal(72, 3) + np.array([0, 2, 4]):
        width = 9 * np.exp(-0.02 * pace * (age - onset))
        rows.append((subject, age, pv.Icosphere(nsub=2).scale([16, width, height])))
table = pd.DataFrame(rows, columns=["subject", "age", "mesh"])

# "auto", the default, would choose the same. Run "torchlong doctor" to see what works here.
device = "cuda" if torch.cuda.is_available() else "cpu"
fit = tl.fit(tl.ShapeModel(sources=1, distance="current"), table, device=device, distributed=True)
print(f"On {fit.settings['device']}: {fit}")
