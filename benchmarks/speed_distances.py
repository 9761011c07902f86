"""The varifold beside the current, on the study of 760 meshes.

It fits the paper's model, which takes the distance at every iteration.
"""

import tempfile
from pathlib import Path

from common import Checks, fit_words, time_in_turns
from speed_study import whole_fit, write_study

DISTANCES = ("current", "varifold")


def main() -> None:
    checks = Checks()
    with tempfile.TemporaryDirectory() as scratch:
        truth = write_study(folder := Path(scratch))
        for distance in DISTANCES:
            whole_fit(checks, folder, truth, distance, "sources")
        table = folder / "visits.csv"
        again = [fit_words(table, folder / f"{x}-again", x, "sources") for x in DISTANCES]
        current, varifold = time_in_turns(again)
    print(f"In turns: current {current:.0f} s; the varifold {varifold / current:.2f} times that")
    checks.finish()


if __name__ == "__main__":
    main()
