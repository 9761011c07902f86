"""The torchlong command, in which the second process is killed in the middle of the sampling."""

import os
import signal
import sys

from torchlong.cli import main
from torchlong.sampler import saem

iterate = saem.iterate


def mortal(state, settings, count, *rest):
    if count == 30 and os.environ["RANK"] == "1":
        signal.raise_signal(signal.SIGKILL)
    return iterate(state, settings, count, *rest)


if __name__ == "__main__":
    saem.iterate = mortal
    main(sys.argv[1:])
