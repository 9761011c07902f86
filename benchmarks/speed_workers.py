"""What an iteration costs in compute and in messages, on one process and on two."""

import subprocess
import sys
import warnings
from unittest import mock

import iterations
import torch
from torch import distributed

from torchlong.workers import launched, start_workers


def measure() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    workers = start_workers(True)
    for make, sizes in ((iterations.shapes, (20, 100)), (iterations.scores, (4000, 40_000))):
        for subjects in sizes:
            chain = iterations.Chain(make(subjects, workers))
            seconds = chain.seconds(7)
            with mock.patch.object(distributed, "all_reduce", wraps=distributed.all_reduce) as sums:
                chain.seconds(1)
            sent = sum(call.args[0].nbytes for call in sums.call_args_list)
            if workers.leads:
                print(
                    f"{make.__name__}, {subjects:,} subjects, {workers.size} processes: "
                    f"{seconds:.3g} s, {sums.call_count} sums of {sent:,} bytes",
                    flush=True,
                )


if __name__ == "__main__":
    measure()
    if not launched():
        torchrun = [
            "-m",
            "torch.distributed.run",
            "--nproc-per-node",
            "2",
            "--master-addr",
            "127.0.0.1",
        ]
        subprocess.run([sys.executable, *torchrun, __file__], check=True)
