"""240 label volumes, from the command to the report, and their subjects' forecasts.

Deformetrica is timed on as many meshes of 700 triangles, which are far coarser than the volumes.
"""

import tempfile
from pathlib import Path

import pandas as pd
import worn
from common import Checks, time_command, warm_up
from speed_study import peer_iteration, write_study

import torchlong as tl


def main() -> None:
    checks = Checks()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        visits, ahead, run = (folder / x for x in ("labels.csv", "ahead.csv", "run"))
        table = worn.write_cohort(worn.Design(), 0, folder)
        table[~table["held_out"]][["subject", "age", "mesh"]].to_csv(visits, index=False)
        table[table["held_out"]][["subject", "age"]].to_csv(ahead, index=False)
        warm_up()
        ours, gigabytes = time_command("fit", visits, "--align", "rigid", "--out", run, "--quiet")
        forecasts, _ = time_command(
            "predict", run, visits, "--at", ahead, "--out", folder / "a.csv"
        )
        print(f"The fit {ours:.1f} s, the forecasts {forecasts:.1f} s. {tl.load(run).verdict}")
        for path in (visits, ahead):
            pd.read_csv(path).assign(subject=lambda x: "new " + x["subject"]).to_csv(
                path, index=False
            )
        anew, _ = time_command("predict", run, visits, "--at", ahead, "--out", folder / "b.csv")
        print(f"Under other names, and so measured anew: {anew:.1f} s")
        write_study(folder, 60, 4, missed=0)
        theirs = peer_iteration(folder, parts=2)
    print(f"Deformetrica, one iteration on 240 meshes: {theirs:.0f} s")
    checks.at_most("the whole fit, in peer iterations", ours / theirs, 0.3)
    checks.at_most("peak memory, GB", gigabytes, 1.5)
    checks.at_most("the forecasts, as a share of the fit", forecasts / ours, 0.1)
    checks.finish()


if __name__ == "__main__":
    main()
