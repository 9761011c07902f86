"""Fit Leaspy's joint or mixture model to some visits, and forecast others.

Runs in the peer's environment. Prints one line of JSON.
"""

import json
import sys
import time

import pandas as pd
from leaspy.io.data import Data
from leaspy.models import JointModel, LogisticMultivariateMixtureModel

if __name__ == "__main__":
    task = sys.argv[1]
    past, future = (pd.read_csv(path, dtype={"ID": str}) for path in sys.argv[2:4])
    features = [name for name in past if name not in ("ID", "TIME", "EVENT_TIME", "EVENT_BOOL")]
    sizes = {"dimension": len(features), "source_dimension": 2}
    if task == "joint":
        data, model = Data.from_dataframe(past, "joint"), JointModel("joint", nb_events=1, **sizes)
    else:
        data = Data.from_dataframe(past)
        model = LogisticMultivariateMixtureModel(
            "mixture", n_clusters=int(sys.argv[4]), obs_models="gaussian-diagonal", **sizes
        )
    began = time.perf_counter()
    model.fit(data, "mcmc_saem", seed=0, progress_bar=False)
    seconds = time.perf_counter() - began
    how = "mean_posterior" if task == "joint" else "scipy_minimize"  # its mixture has no other
    effects = model.personalize(data, how, seed=0, progress_bar=False)
    times = {name: [when] for name, when in zip(future["ID"], future["TIME"], strict=True)}
    found = model.estimate(times, effects)
    forecasts = [found[name][0, : len(features)].tolist() for name in future["ID"]]
    print("\n" + json.dumps({"fit": seconds, "forecasts": forecasts}))
