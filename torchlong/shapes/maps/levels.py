"""The subjects' shapes at their first visits, as distances from the mean of those shapes."""

from torchlong.model.parameters import tensor
from torchlong.shapes.maps import slopes
from torchlong.shapes.maps.questions import entries
from torchlong.shapes.maps.slopes import Surface
from torchlong.shapes.results import ShapeResult


def surfaces(result: ShapeResult) -> list[Surface]:
    """With a row for each subject: how far they lie outside that mean, in the model's frame.

    A fitted shape is drawn towards the population's rate, so a group's own rate would pass for a
    difference at entry. The line through what the fit leaves of the visits is therefore put back.
    """
    own, subjects = slopes.own_anatomies(result), result.individuals["subject"]
    firsts = own.points(subjects, entries(result).to_numpy())
    fitted = own.points(result.visits["subject"], result.times, result.visit_design)
    layout, found = own.trajectory.ruler.layout, []
    for surface in slopes.surfaces(result):
        series, vertices, topology = surface.series, surface.vertices, layout.each[surface.index]
        points = firsts[:, vertices]
        middle = points[series.seen].mean(0)
        distances = ((points - middle) * topology.outward(tensor(middle)).numpy()).sum(-1)
        normals = topology.outward(tensor(points)).numpy()
        heights = (series.padded(fitted[:, vertices]) * normals[:, None]).sum(-1)
        left = own.own.slopes[:, vertices].numpy() - series.slopes(heights)
        found.append(surface._replace(rows=distances - series.middles[:, None] * left))
    return found
