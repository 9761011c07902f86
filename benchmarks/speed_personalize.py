"""The speed of personalising a whole cohort of scores, as a ratio to Leaspy's."""

import timeit
from functools import partial

from common import Checks
from speed_curves import leaspy_seconds, tables

import torchlong as tl


def main() -> None:
    checks = Checks()
    for name, table in tables().items():
        theirs = leaspy_seconds(table, "personalize")
        fit = tl.fit(tl.LogisticModel(sources=2), table, device="cpu", progress=False)
        modes, draws = (
            max(timeit.repeat(partial(fit.personalize, table, samples=count), number=1, repeat=3))
            for count in (0, 1000)
        )
        print(f"{name}: Leaspy {theirs:.0f} s; modes {modes:.2f} s; with 1,000 draws {draws:.2f} s")
        checks.at_least(f"{name}, times faster at the slowest of three", theirs / modes, 100)
    checks.finish()


if __name__ == "__main__":
    main()
