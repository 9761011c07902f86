"""How soon the command answers, and that a second fit compiles nothing."""

import tempfile
from pathlib import Path

from common import Checks, time_command

import torchlong as tl
from torchlong.cli.demo import with_surfaces
from torchlong.data.phantoms import phantoms


def main() -> None:
    checks = Checks()
    checks.at_most("--help, seconds", max(time_command("--help")[0] for _ in range(5)), 1)
    with tempfile.TemporaryDirectory() as scratch:
        table, cache, written = Path(scratch) / "visits.csv", Path(scratch) / "cache", []
        tl.write_cohort(with_surfaces(phantoms()), table)
        for run in ("first", "second"):
            words = (
                "fit",
                table,
                "--sources=2",
                "--align=rigid",
                "--quiet",
                "--out",
                table.parent / run,
            )
            print(f"The demo's fit, {run} run: {time_command(*words, cache=cache)[0]:.0f} s")
            written.append({(path, path.stat().st_mtime_ns) for path in cache.rglob("*.nbc")})
    checks.at_least("loops compiled by the first", len(written[0]), 1)
    checks.at_most("loops compiled by the second", len(written[1] - written[0]), 0)
    checks.finish()


if __name__ == "__main__":
    main()
