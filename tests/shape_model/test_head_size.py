import numpy as np
import pytest
from shapes import bean, growing

import torchlong as tl

SCALES = np.array([1.0, 1.25, 0.85, 1.1, 0.95])


def with_heads():
    """One anatomy and one rate in percent, in heads of five sizes."""
    table = growing(lambda radius, stretch: bean(), 5, 3)
    scales, years = SCALES.repeat(3), np.tile([0, 2, 4], 5)
    return table.assign(
        mesh=[bean(10 * x * (1 - 0.01 * t)) for x, t in zip(scales, years, strict=True)],
        icv=1.5e6 * scales**3 * np.tile([0.99, 1, 1.01], 5),
    )


@pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
def test_shapes_are_fitted_at_one_head_size_and_handed_back_at_their_own(brief, tmp_path):
    table = with_heads()
    brief(table[:12], scale_by="icv", align="rigid", sources=0).save(tmp_path)
    fit, volumes = tl.load(tmp_path), np.array([x.volume().item() for x in table["mesh"]])
    assert fit.settings["head_size"] == pytest.approx(1.5e6 * (1 + 1.1**3) / 2)
    scaled = fit._result.local["volumes"].reshape(4, 3)
    np.testing.assert_allclose(scaled, scaled[:1].repeat(4, 0), rtol=1e-3)

    np.testing.assert_allclose(fit.volumes["observed"], volumes[:12], rtol=1e-3)
    np.testing.assert_allclose([x.volume() for x in fit.fitted.shapes], volumes[:12], rtol=0.02)
    slopes = (volumes[2::3] - volumes[::3]) / 4
    np.testing.assert_allclose(fit.individuals["volume_change_rate"], slopes[:4], rtol=0.15)
    forecast = fit.predict(table[12:14], table["age"][14])
    assert forecast["volume"][0] == pytest.approx(volumes[14], rel=0.03)
    with pytest.raises(tl.InputError, match="icv"):
        fit.personalize(table[12:].drop(columns="icv"))


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ({}, {"scale_by": "tiv"}, "tiv"),
        ({}, {"align": "similarity"}, "would undo scale_by"),
        ({3: -1}, {}, "positive volume, but is -1"),
        (dict.fromkeys([3, 4, 5], np.nan), {}, "missing for the subjects s1"),
        (dict.fromkeys([3, 4, 5], 1500), {}, "1500 for s1.*Check its unit"),
    ],
)
def test_a_wrong_head_size_is_refused_by_fit_and_by_check(cells, options, message):
    table, options = with_heads(), {"scale_by": "icv"} | options
    table.loc[list(cells), "icv"] = list(cells.values())
    with pytest.raises(tl.InputError, match=message) as refusal:
        tl.fit("shape", table, progress=False, **options)
    assert str(refusal.value) in tl.check(table, **options).problems
