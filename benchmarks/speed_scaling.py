"""Time per iteration and working memory, for a cohort and for one ten times as large."""

import statistics
import warnings

import iterations
import torch
from common import Checks
from torch.profiler import ProfilerActivity, profile


def working_megabytes(chain: iterations.Chain) -> float:
    """The most that torch holds during an iteration, beyond what it held before."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as record:
        chain.seconds(1)
    events = [x for x in record.profiler.kineto_results.events() if x.name() == "[memory]"]
    changes = [x.nbytes() for x in sorted(events, key=lambda event: event.start_ns())]
    return torch.tensor(changes).cumsum(0).max().item() / 1e6


def main() -> None:
    warnings.simplefilter("ignore")
    checks = Checks()
    for make, subjects in ((iterations.shapes, 100), (iterations.scores, 10_000)):
        small, large = (iterations.Chain(make(count)) for count in (subjects, 10 * subjects))
        # In turn, so that both meet the machine in one mood.
        pairs = [(small.seconds(5), large.seconds(1)) for _ in range(5)]
        seconds = [statistics.median(column) for column in zip(*pairs, strict=True)]
        for factor, chain, each in zip((1, 10), (small, large), seconds, strict=True):
            print(
                f"{make.__name__}, {factor * subjects:,} subjects: {each:.3g} s an iteration, "
                f"{working_megabytes(chain):.0f} MB of working memory"
            )
        checks.at_most("  time for ten times the subjects", seconds[1] / seconds[0], 12)
    checks.finish()


if __name__ == "__main__":
    main()
