"""The whole command on a table of many scores, as their number grows."""

import tempfile
from pathlib import Path

import simulators
from common import Checks, time_command

import torchlong as tl


def main() -> None:
    checks, seconds = Checks(), {}
    with tempfile.TemporaryDirectory() as scratch:
        for count in (93, 300, 1000):
            table, run = Path(scratch, f"{count}.csv"), Path(scratch, f"run-{count}")
            simulators.tract(0, count)[0].to_csv(table, index=False)
            cost = time_command("fit", table, "--model", "linear", "--out", run, "--quiet")
            seconds[count] = cost[0]
            print(
                f"{count} scores: %.0f s, %.2f GB." % cost, tl.load(run).verdict[:300], flush=True
            )
    checks.at_most("93 scores, seconds", seconds[93], 60)
    checks.at_most("1,000 scores over 93, in time", seconds[1000] / seconds[93], 1.2 * 1000 / 93)
    checks.finish()


if __name__ == "__main__":
    main()
