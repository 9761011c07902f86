"""A paragraph on how a fit was made, for the methods of a paper."""

from torchlong.inference.maps import slopes
from torchlong.inference.maps.significance import DRAWS
from torchlong.inference.maps.vertices import usual_smoothing
from torchlong.messages import counted
from torchlong.models.covariates import stored
from torchlong.models.event.hazard import Hazard
from torchlong.models.results import Result
from torchlong.models.shifts.design import VISIT_COVARIATES
from torchlong.viz import labels

_MODELS = {
    "shape": "a mixed-effects model of shape trajectories on a manifold of diffeomorphisms "
    "(Bône, Colliot and Durrleman, CVPR 2018)",
    "piecewise": "a mixed-effects model of piecewise-geodesic trajectories "
    "(Chevallier, Oudard and Allassonnière, NeurIPS 2017)",
    "geodesic": "a mixed-effects model of geodesic trajectories "
    "(Schiratti, Allassonnière, Colliot and Durrleman, JMLR 2017)",
}
_LAWS = {
    "gaussian": "Gaussian noise",
    "student": "noise of Student's law",
    "lognormal": "log-normal noise",
    "ordinal": "ordered levels, by a proportional-odds model",
}
_ALIGNMENTS = {"rigid": "rigidly", "similarity": "by a similarity, with one scale per subject"}


def methods(result: Result) -> str:
    settings = result.settings
    if "imported_from" in settings:
        return f"The model was imported from {settings['imported_from']}."
    family = result.model.partition("-")[0]
    model = _MODELS.get(family, _MODELS["geodesic"])
    if not result.has_stages:
        model, family = (
            "a linear mixed model with correlated random intercepts and slopes",
            "geodesic",
        )
    kind = "" if family in ("shape", "geodesic") else f" Its form was {result.model!r}."
    sentences = [
        f"We analysed {counted(len(result.visits), 'visit')} of "
        f"{counted(len(result.individuals), 'subject')} with torchlong "
        f"{settings['versions']['torchlong']}, using {model}.{kind}"
    ]
    if result.of_shapes.has_shapes:
        sentences += _of_shapes(result.of_shapes)
    if result.channels:
        sentences.append(
            f"The scores ({', '.join(result.of_scores.columns.features)}) shared the shapes' onset "
            "and pace, from which each could depart; that clock was estimated given the shapes' "
            "average trajectory."
        )
    if covariates := [covariate.name for covariate in stored(settings)]:
        sentences.append(f"The subjects' effects depended on {', '.join(covariates)}.")
    sentences += _of_parts(result)
    settled = "did not converge in" if result.convergence["objections"] else "converged after"
    count = result.convergence["iterations"]
    sentences.append(f"Estimation was by MCMC-SAEM, which {settled} {count} iterations.")
    if settings.get("newton_steps"):
        sentences.append("Newton's steps on the marginal likelihood then refined the estimate.")
    if result.of_shapes.has_shapes and not slopes.obstacle(shapes := result.of_shapes):
        width = labels.number(usual_smoothing(slopes.surfaces(shapes)), 2)
        sentences.append(
            "For maps, each subject's rate along the outward normal was smoothed on the average "
            f"shape (full width at half maximum {width} {labels.length(shapes)}), and regressed by "
            "weighted least squares with robust standard errors. P-values were corrected over all "
            f"vertices by the largest statistic in {DRAWS:,} draws of a wild bootstrap."
        )
    return " ".join(sentences)


def _of_parts(result: Result) -> list[str]:
    settings, sentences = result.settings, []
    for name, entry in settings.get("laws", {}).items():
        censored = "censor" in entry or "detection" in entry
        if censored or entry["law"] != "gaussian":
            limits = ", with its values at a limit taken as censored" * censored
            sentences.append(f"{name} had {_LAWS[entry['law']]}{limits}.")
    if shifting := [x.name for x in stored(settings, VISIT_COVARIATES)]:
        sentences.append(f"What was measured at a visit was shifted by {', '.join(shifting)}.")
    if (classes := settings.get("classes", 1)) > 1:
        of_shapes = f"A mixture of {classes} classes was then fitted to the subjects' changes."
        of_scores = f"Each of {classes} latent classes had its own trajectory."
        sentences.append(of_shapes if result.has_shapes else of_scores)
    if hazard := Hazard.stored(settings):
        sentences.append(
            f"The event ({hazard.columns.status}) was modelled jointly, by a Weibull hazard from "
            f"each subject's first visit, proportional in the current {', '.join(hazard.markers)}"
            f"{' and the covariates' * bool(hazard.terms)}."
        )
    return sentences


def _of_shapes(result: Result) -> list[str]:
    settings, sentences = result.settings, []
    if scale_by := settings.get("scale_by"):
        sentences.append(f"Shapes were scaled for head size ({scale_by}).")
    if how := _ALIGNMENTS.get(settings["align"]):
        sentences.append(f"Shapes were aligned {how}.")
    own = ", an anatomy and a pattern of change of their own" * bool(result.anatomies)
    sentences.append(
        f"Each subject had an onset, a pace{own}, and {counted(settings['sources'], 'source')} of "
        f"shape; the deformation's width was {labels.number(settings['deformation_width'])} "
        f"{labels.length(result)}."
    )
    if count := len(result.suspect_visits):
        sentences.append(
            f"We left out {counted(count, 'visit')} that the subject's other visits contradicted."
        )
    return sentences
