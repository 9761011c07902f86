"""What a fit shows while it works."""

import re

import pytest
from outlines import worn_outlines

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")


@pytest.mark.reports
@pytest.mark.long
def test_each_stage_is_named_and_counted_to_its_end(brief, tmp_path, capsys):
    visits = worn_outlines(6, 3)[["subject", "age", "mesh", "score"]]
    brief(visits, features="mesh,score", align="rigid", progress=True, out=tmp_path)
    ends = {}
    for name, done, total in re.findall(
        r"([^\r\n]+): (\d+)/(\d+) .* left", capsys.readouterr().err.replace("\r", "\n")
    ):
        ends[name] = int(done), int(total)
    expected = ["reading mesh", "aligning", "starting values, round 1: measuring", "sampling"]
    expected += ["climbing to the clock's maximum", "standard errors", "maps", "report", "saving"]
    assert [name for name in ends if name in expected] == expected
    assert (ends["reading mesh"], ends["aligning"], ends["sampling"]) == ((18, 18), (6, 6), (4, 4))
    assert all(done == total > 0 for done, total in ends.values())


def test_a_quiet_fit_shows_nothing(brief, capsys):
    brief(worn_outlines(4, 2)[["subject", "age", "mesh"]])
    assert capsys.readouterr() == ("", "")
