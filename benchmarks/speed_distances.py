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
        current, varifold = (whole_fit(checks, folder, truth, x, "sources") for x in DISTANCES)
        checks.at_most("varifold over current", varifold / current, 1.5)
        # Compiling, which both pay alike, flatters that ratio.
        table = folder / "visits.csv"
        again = [fit_words(table, folder / f"{x}-again", x, "sources") for x in DISTANCES]
        current, varifold = time_in_turns(again, folder / "varifold.cache")
    print(f"Once compiled, and in turns: current {current:.0f} s, varifold {varifold:.0f} s")
    checks.at_most("varifold over current", varifold / current, 1.5)
    checks.finish()


if __name__ == "__main__":
    main()
