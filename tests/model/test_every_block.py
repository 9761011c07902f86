"""Every curve with every other block. validate_blocks.py runs the same fits to their end."""

import numpy as np
import pandas as pd
import pytest
import torch
from every_block import BLOCKS, CLASHES, CURVES, MORE_BLOCKS, WHOLE, own_code, study
from problems import score_ratios

import torchlong as tl

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")

CASES = [(curve, [block]) for curve in CURVES for block in BLOCKS]
CASES += [("equation", WHOLE[0]), ("own curve", WHOLE[0])]
PAIRS = [[a, b] for k, a in enumerate(MORE_BLOCKS) for b in (*BLOCKS, *MORE_BLOCKS[:k])]
LONG = [("line", WHOLE[1]), *((curve, [block]) for curve in CURVES for block in MORE_BLOCKS)]
LONG += [("logistic", pair) for pair in PAIRS if {*pair} not in CLASHES]
CASES += [pytest.param(*case, marks=pytest.mark.long) for case in LONG]


@pytest.mark.parametrize(("curve", "blocks"), CASES, ids=str)
def test_a_curve_with_a_block(curve, blocks, brief, short_class_starts, tmp_path):
    model, table, options = study(curve, blocks, 20)
    iterations = (
        30 if blocks == ["terms"] else 6
    )  # the visits' effects start with part of the trend
    with torch.device("meta"):  # where any tensor that does not follow the data would be lost
        fitted = brief(table, model, iterations=iterations, out=tmp_path, **options)
    fit = tl.load(tmp_path, **own_code(model, options))
    pd.testing.assert_frame_equal(fit.summary(), fitted.summary())
    np.testing.assert_array_equal(fit.fitted.values, fitted.fitted.values)
    errors = fit.summary()["standard_error"]
    open_ended = errors.index.str.contains(r"^final_time|^knot_values\[2")  # of a straight piece
    assert (
        errors[~open_ended].drop("delays[a]", errors="ignore").filter(regex="^(?!ref|delays..?cl)")
        > 0
    ).all()

    later = table.groupby("subject").nth(3)[:8]
    past = table[table["subject"].isin(later["subject"])].drop(later.index)
    found, name = fit.predict(past, later, samples=100), options["features"][0]
    assert (found[f"{name}_lower"] <= found[f"{name}_upper"]).all()
    error = (found[name] - later[name].to_numpy()).abs().median()
    assert error < 0.25 * table[name].std()
    assert ("survival" in found) == ("event" in options)

    assert 0.4 < fit.standardized_residuals()["residual"].std() < 1.4  # the noise is still falling

    ratios, astray = score_ratios(fit, 400)
    assert ratios.max() < 4.5 < astray.max()
