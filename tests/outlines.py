"""Outlines that wear away, in polar coordinates. They owe nothing to the model."""

import numpy as np
import pandas as pd

from torchlong import Shape

DENT = np.pi / 2  # the angle at which carriers lose more


def wear(angles):
    """A year's, at the usual pace: three times as much on the right as on the left."""
    return 0.1 + 0.05 * np.cos(angles)


def worn_outlines(
    subjects,
    visits=4,
    seed=0,
    dent=0.0,
    error=0.12,
    twins=False,
    course=None,
    unlike=0.15,
    hollow=0.0,
):
    """Of radius about 10. With `twins`, a second one lies beside each, and wears half as fast.

    The `score` falls by a point a year at the usual pace. A `course` gives years of wear, from a
    subject's number and the years since their entry, in place of a steady one from a random onset.
    Carriers lose a `dent` more each year at one place, and have a `hollow` opposite from the start.
    """
    random, rows = np.random.default_rng(seed), []
    cells = np.column_stack([np.arange(48), np.roll(np.arange(48), -1)])

    def smooth(angles, terms):
        orders = np.arange(terms.shape[1])[:, None]
        return terms[0] @ np.cos(orders * angles) + terms[1] @ np.sin(orders * angles)

    def outline(anatomy, loss, centre):
        angles = np.arange(48) * np.pi / 24 + random.uniform(0, 1)
        noise = smooth(angles, random.normal(0, error / 8**0.5, (2, 8)))
        radii = 10 + 1.5 * np.cos(2 * angles) + 0.6 * np.sin(3 * angles) + smooth(angles, anatomy)
        radii = radii + noise - loss(angles)
        return Shape(
            np.column_stack([centre + radii * np.cos(angles), radii * np.sin(angles)]), cells
        )

    for number in range(subjects):
        entry, onset, pace = random.normal(72, 3), random.normal(72, 3), random.lognormal(0, 0.4)
        anatomies, carrier = random.normal(0, unlike, (2, 2, 7)), number % 2
        for year in range(visits):
            stage = pace * (course(number, year) if course else entry + year - onset)

            def loss(angles, stage=stage, extra=carrier * year * dent, fixed=carrier * hollow):
                near, far = (np.exp(8 * (x * np.cos(angles - DENT) - 1)) for x in (1, -1))
                return stage * wear(angles) + extra * near + fixed * far

            row = {"subject": f"s{number:02d}", "age": round(entry + year, 2)}
            row["mesh"] = outline(anatomies[0], loss, 0)
            if twins:
                row["twin"] = outline(anatomies[1], lambda x, loss=loss: loss(x) / 2, 30)
            row |= {"score": 50 - stage + random.normal(0, 0.6), "carrier": ("no", "yes")[carrier]}
            rows.append(row | {"pace": pace, "onset": onset})
    return pd.DataFrame(rows)
