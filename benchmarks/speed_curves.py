"""The speed of a logistic fit with two sources, as a ratio to Leaspy's on the same table."""

import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import peers
from common import Checks, data_folder, time_command

import torchlong as tl


def tables() -> dict[str, pd.DataFrame]:
    """Scaled to rise from 0 to 1, as Leaspy needs."""
    paquid = pd.read_csv(data_folder("paquid") / "paquid.csv").rename(columns={"age": "TIME"})
    scores = paquid[["MMSE", "BVRT", "IST", "HIER"]] / [-30, -15, -40, 3] + [1, 1, 1, 0]
    return {
        "paquid": paquid[["ID", "TIME"]].join(scores).dropna(how="all", subset=list(scores)),
        "alzheimer": pd.read_csv(data_folder("leaspy") / "alzheimer.csv"),
    }


def leaspy_seconds(table: pd.DataFrame, task: str) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(Path(scratch) / "table.csv", index=False)
        return peers.run("leaspy", "time_leaspy.py", Path(scratch) / "table.csv", task)[task]


def main() -> None:
    """Name one of the tables to time that alone."""
    checks, theirs = Checks(), {}
    chosen = {name: x for name, x in tables().items() if sys.argv[1:] in ([], [name])}
    for name, table in chosen.items():
        theirs[name] = leaspy_seconds(table, "fit")
        print(f"{name}: Leaspy {theirs[name]:.0f} s", flush=True)
    for name, table in chosen.items():
        cohort, model, fit, times = tl.read_cohort(table), tl.LogisticModel(sources=2), tl.fit, []
        for seed in range(3):
            began = time.perf_counter()
            converged = fit(model, cohort, seed=seed, device="cpu", progress=False).converged
            times.append(time.perf_counter() - began)
            checks.at_least(f"{name}, seed {seed}, {times[-1]:.1f} s, converged", converged, 1)
        checks.at_least(f"{name}, times faster at the slowest seed", theirs[name] / max(times), 30)
    if "paquid" not in chosen:
        checks.finish()
    with tempfile.TemporaryDirectory() as scratch:
        tables()["paquid"].to_csv(path := Path(scratch, "paquid.csv"), index=False)
        words = "fit", path, "--model", "logistic", "--sources", 2, "--quiet", "--overwrite"
        whole = [time_command(*words, "--out", Path(scratch, "run"))[0] for _ in range(2)][1]
    checks.at_least(
        f"paquid's whole command, {whole:.1f} s, times faster", theirs["paquid"] / whole, 40
    )
    checks.finish()


if __name__ == "__main__":
    main()
