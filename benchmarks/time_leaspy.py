"""Time Leaspy on a table of scores that rise from 0 to 1: its fit, or its personalisation.

Runs in the peer's environment. Prints one line of JSON.
"""

import json
import sys
import time

import pandas as pd
from leaspy.io.data import Data
from leaspy.models import LogisticModel

if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1], dtype={"ID": str})
    data = Data.from_dataframe(table)
    model = LogisticModel(
        name="logistic",
        dimension=table.shape[1] - 2,
        source_dimension=2,
        obs_models="gaussian-diagonal",
    )
    task, began = sys.argv[2], time.perf_counter()
    if task == "fit":
        model.fit(data, "mcmc_saem", seed=0, progress_bar=False)
    else:  # its model needs only to be reasonable
        model.fit(data, "mcmc_saem", seed=0, n_iter=1000, progress_bar=False)
        began = time.perf_counter()
        model.personalize(data, "scipy_minimize", seed=0, progress_bar=False)
    print("\n" + json.dumps({task: time.perf_counter() - began}))
