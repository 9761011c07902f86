"""Add a small run of each model in the present format: python tests/saved_runs/make.py.

Runs of a released format are never made again or changed, so this leaves alone those that exist.
"""

import sys
import warnings
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(HERE.parent), str(HERE.parents[1] / "benchmarks")]


def cases():
    import clinical
    import every_block
    import numpy as np
    import simulators as sim
    from shapes import circle, growing, scattered

    import torchlong as tl

    def small(radius, stretch):
        return circle(radius, 12, (1.4 * stretch, 1.0))

    objects = growing(small)
    objects["tips"] = [tl.Shape(1.2 * shape.points[:5:2]) for shape in objects["mesh"]]
    with_score = growing(small, 8, 3)
    with_score["score"] = 90 - with_score["age"] + [0.3, -0.4, 0.2, 0.1, -0.3, 0.6] * 4
    with_score["carrier"] = ["no"] * 12 + ["yes"] * 12
    with_score.loc[[0, 1, 2, 7], "mesh"] = None
    scores, tumours = sim.propagation(0, 8)[0], sim.tumours(0, 0.2, n=8)[0]
    registry, orders = (
        x[0].assign(subject=x[0]["subject"].map("s{}".format))
        for x in (clinical.registry(0, 16), clinical.orders(0, 12))
    )
    ending = growing(small, 10, 3)
    ending["end"] = ending.groupby("subject")["age"].transform("max") + 1
    ending["died"] = [1] * 15 + [0] * 15
    turning = growing(lambda radius, stretch: small(abs(radius - 1.2) + 1, stretch), 6, 5)
    turning["scanner"] = ["first"] * 15 + ["first", "first", "new", "new", "new"] * 3
    model, visits, options = every_block.study("line", [*every_block.MORE_BLOCKS], 24)
    return {
        "shape-pieces": (
            "shape",
            turning,
            {"distance_width": 1.5, "sources": 1, "pieces": 2, "visit_covariates": "scanner"},
        ),
        "shape": ("shape", growing(small), {"distance_width": 1.5, "distance": "current"}),
        "shape-atlas": ("shape", growing(small, 8, 1), {"distance_width": 1.5, "sources": 2}),
        "shape-objects": ("shape", scattered(objects), {"distance_width": 1.5, "align": "rigid"}),
        "shape-sources": ("shape", growing(small), {"distance_width": 1.5, "anatomy": "sources"}),
        "shape-scores": (
            "shape",
            with_score,
            {
                "distance_width": 1.5,
                "features": "mesh,score",
                "covariates": "carrier",
                "sources": 1,
            },
        ),
        "linear": ("linear", scores, {"source_law": "laplace"}),
        "logistic": (
            "logistic",
            scores.assign(memory=30 - 30 * scores["memory"]),
            {"range": "memory=30:0"},
        ),
        "propagation": ("propagation", scores, {"noise": "shared"}),
        "spd": ("spd", sim.tensors(0, 6)[0], {}),
        "geodesic": (
            tl.GeodesicModel(
                tl.geometry.Product(tl.geometry.Logistic(3), tl.geometry.Euclidean(1))
            ),
            scores,
            {},
        ),
        "piecewise-logistic": ("piecewise-logistic", tumours, {}),
        "joint": (
            "linear",
            registry.assign(grade=(registry["score"] // 2).clip(1, 4)),
            {
                "features": "score,grade",
                "slopes": "free",
                "event": "end,died",
                "covariates": "male*dose",
            }
            | {
                "noise_law": "score=student,grade=ordinal",
                "censor": "score=3:",
                "visit_covariates": "practised",
            },
        ),
        "levels-trend": (
            "linear",
            registry.assign(grade=np.where(registry["score"] > 5, "high", "low")),
            {
                "features": "score,grade",
                "levels": "grade=low,high",
                "noise_law": "grade=ordinal",
                "event": "end,died",
                "visit_covariates": "time*time",
            },
        ),
        "competing": (model, visits.assign(subject=visits["subject"].map("s{}".format)), options),
        "random-intercept": (
            "linear",
            registry,
            {"features": "score", "random": "intercept", "covariates": "male, slope ~ ns(dose, 2)"},
        ),
        "classes": ("logistic", orders, {"classes": 2}),
        "shape-classes": (
            "shape",
            ending,
            {"distance_width": 1.5, "sources": 1, "classes": 2, "event": "end,died"},
        ),
        "piecewise": ("piecewise", tumours, {"curve": "linear"}),
        "nonlinear": (
            "nonlinear",
            registry,
            {"equation": "level + rate * t * exp(dose / 10)", "start": "level=5,rate=1"}
            | {"positive": "level", "features": "score", "covariates": "male"},
        ),
    }


def main():
    import shutil

    import torchlong as tl
    from torchlong.io.runs.format import FORMAT_VERSION

    warnings.simplefilter("ignore")
    for name, (model, table, options) in cases().items():
        folder = HERE / f"format-{FORMAT_VERSION}" / name
        if folder.exists():
            continue
        tl.fit(model, table, iterations=4, progress=False, out=folder, **options)
        for entry in (*folder.glob("trajectory*"), folder / ".lock", folder / "report.html"):
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
