"""Joint and mixture models beside Leaspy's, on its own tables: the time, and held-out visits."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
from common import Checks, data_folder

import torchlong as tl

CLASSES = 3  # as in Leaspy's example
OPTIONS: dict[str, dict[str, Any]] = {
    "joint": {"event": "EVENT_TIME,EVENT_BOOL"},
    "mixture": {"classes": CLASSES},
}


def split(task: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Without each subject's last visit, and those."""
    path = data_folder("leaspy") / f"simulated_data_for_{task}.csv"
    table = pd.read_csv(path, sep=";", decimal="," if task == "mixture" else ".", dtype={"ID": str})
    table = table.assign(ID=table["ID"].ffill()).sort_values(["ID", "TIME"])
    times = table.groupby("ID")["TIME"]
    last = (times.transform("max") == table["TIME"]) & (times.transform("size") > 2)
    return table[~last], table[last]


def leaspy(task: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch) / name for name in ("past.csv", "future.csv")]
        for table, path in zip(split(task), paths, strict=True):
            table.to_csv(path, index=False)
        return peers.run("leaspy", "time_leaspy_clinical.py", task, *paths, CLASSES)


def compare(checks: Checks, task: str, theirs: dict[str, Any]) -> None:
    past, future = split(task)
    features = list(past.filter(regex="^Y|^score"))

    def error(forecasts: Any) -> float:
        return float(np.sqrt(np.nanmean((future[features].to_numpy() - forecasts) ** 2)))

    times, errors = [], []
    for seed in range(3):
        began = time.perf_counter()
        options = {"features": features, "sources": 2, "seed": seed, **OPTIONS[task]}
        fit = tl.fit("logistic", past, device="cpu", progress=False, **options)
        times.append(time.perf_counter() - began)
        errors.append(error(fit.predict(past, future)[features].to_numpy()))
        checks.at_least(f"{task}, seed {seed}, {times[-1]:.1f} s, converged", fit.converged, 1)
    carried = past.groupby("ID")[features].last().loc[future["ID"]].to_numpy()
    print(f"{task}: Leaspy {theirs['fit']:.0f} s; the last value's RMSE {error(carried):.4f}")
    checks.at_most(f"{task}, RMSE at the worst seed", max(errors), error(theirs["forecasts"]))
    checks.at_least(f"{task}, times faster at the slowest seed", theirs["fit"] / max(times), 30)


def main() -> None:
    warnings.simplefilter("ignore", tl.DataWarning)
    checks = Checks()
    for task in OPTIONS:
        compare(checks, task, leaspy(task))
    checks.finish()


if __name__ == "__main__":
    main()
