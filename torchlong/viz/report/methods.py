"""A paragraph on how a fit was made, for the methods of a paper."""

import math

from torchlong.blocks.curves.progress import Varying
from torchlong.data.covariates import stored
from torchlong.inference.results import Result
from torchlong.messages import counted
from torchlong.model.model import HAZARD, OUTCOME
from torchlong.shapes.maps import slopes
from torchlong.shapes.maps.significance import DRAWS
from torchlong.shapes.maps.vertices import usual_smoothing
from torchlong.shapes.results import ShapeResult, is_atlas, shapes_of
from torchlong.viz import labels

_ALIGNMENTS = {"rigid": "rigidly", "similarity": "by a similarity, with one scale per subject"}


def methods(result: Result) -> str:
    settings = result.settings
    if "imported_from" in settings:
        return f"The model was imported from {settings['imported_from']}."
    shapes = shapes_of(result)
    model = (shapes or result).model.curve.description
    form = settings.get("own_curve", result.name)
    kind = f" Its form was {form!r}." * (not shapes and form not in model)
    sentences = [
        f"We analysed {counted(len(result.visits), 'visit')} of "
        f"{counted(len(result.individuals), 'subject')} with torchlong "
        f"{settings['versions']['torchlong']}, using {model}.{kind}"
    ]
    if shapes:
        sentences += _of_shapes(shapes)
    if result.parts:
        sentences.append(
            f"The scores ({', '.join(result.of_scores.columns.features)}) shared the shapes' onset "
            "and pace, from which each could depart; that clock was estimated by Newton's steps on "
            "the marginal likelihood of both, given the shapes' average trajectory and variances."
        )
    if covariates := [covariate.name for covariate in stored(settings)]:
        sentences.append(f"The subjects' effects depended on {', '.join(covariates)}.")
    sentences += [x for block in result.model.blocks.values() for x in block.methods()]
    if result.model.hazard and result.model.is_serial:
        sentences.append("The current value included what lasted of the earlier visits' noise.")
    sentences += _of_constants(result.of_scores)
    if cluster := settings.get("cluster"):
        sentences.append(
            f"Standard errors were the sandwich's, clustered by {cluster} "
            f"({counted(result.clusters().nunique(), 'cluster')}) and corrected for leverage."
        )
    settled = (
        "did not converge in" if result.record.convergence["objections"] else "converged after"
    )
    count = result.record.convergence["iterations"]
    sentences.append(f"Estimation was by MCMC-SAEM, which {settled} {count} iterations.")
    if settings.get("newton_steps"):
        sentences.append("Newton's steps on the marginal likelihood then refined the estimate.")
    if shapes and not slopes.obstacle(shapes):
        width = labels.number(usual_smoothing(slopes.surfaces(shapes)), 2)
        what, how = "rate", "generalised least squares, with the model's weights and"
        if is_atlas(result):
            what, how = "distance from the mean shape", "least squares, with"
        sentences.append(
            f"For maps, each subject's {what} along the outward normal was smoothed on the average "
            f"shape (full width at half maximum {width} {labels.length(shapes)}), and regressed by "
            f"{how} standard errors clustered by {settings.get('cluster', 'subject')}. "
            "P-values were corrected over all vertices by the largest statistic in "
            f"{DRAWS:,} draws of a wild bootstrap."
        )
    return " ".join(sentences)


def _of_constants(result: Result) -> list[str]:
    """Those that were drawn from the data before the fit, and the priors that they set."""
    if not result.record.constants:
        return []
    tree, whole = result.model.tree, {OUTCOME: "noise", HAZARD: "hazard"}
    with_priors = ((k, x) for k, x in tree if x.size and math.isfinite(x.prior_width))
    names = dict.fromkeys(whole.get(k, x.name.replace("_", " ")) for k, x in with_priors)
    return [
        f"Weak priors ({', '.join(names)}) were centred and scaled by constants from the data: the "
        "means and standard deviations of the times, the features and any covariates, and a rough "
        "pooled fit."
    ] * bool(names)


def _of_shapes(result: ShapeResult) -> list[str]:
    settings, sentences = result.settings, []
    if scale_by := settings.get("scale_by"):
        sentences.append(f"Shapes were scaled for head size ({scale_by}).")
    if how := _ALIGNMENTS.get(settings["align"]):
        sentences.append(f"Shapes were aligned {how}.")
    own = ", an anatomy and a pattern of change of their own" * bool(result.anatomies)
    own = f"had an onset, a pace{own}, and"
    if is_atlas(result):
        own = "was seen once, so the model had no change over time. Each had"
        own += " an anatomy of their own and" * bool(result.anatomies)
    sentences.append(
        f"Each subject {own} {counted(settings['sources'], 'source')} of "
        f"shape; the deformation's width was {labels.number(settings['deformation_width'])} "
        f"{labels.length(result)}."
    )
    if isinstance(result.shapes.curve.progress, Varying):
        sentences.append("The population's speed along its geodesic was a spline of the stage.")
    if count := len(result.suspect_visits):
        sentences.append(
            f"The model gave almost no weight to {counted(count, 'visit')} that the subject's "
            "other visits contradicted."
        )
    return sentences
