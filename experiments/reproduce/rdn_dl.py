"""RDN-DL's Table 1: Urban, four times finer."""

from experiments.reproduce.run import Run
from hsijax.errors import UserError
from hsijax.evaluation.report import OURS
from hsijax.methods.rdn_dl import evaluation, settings
from hsijax.methods.rdn_dl.benchmark import Mixture, patch_scores

FILE = "end6_groundTruth.mat"
PROTOCOL = {"scale": 4, "psf_sigma": 4.0, "data.noise": 0.0}

_OBTAIN = f"{FILE}, Feiyun Zhu's reference for Urban with six endmembers (arXiv:1708.05125)"
_URBAN = (304, 304, 162)
_HEADINGS = {
    "psnr": "PSNR (dB)",
    "sam": "SAM (°)",
    "column_sam": "SAM down columns (°)",
    "ergas": "ERGAS",
}
_PRINTED = {
    "bicubic": (26.485, None, 13.884, 7.328),
    "MCNet": (27.475, None, 12.448, 6.578),
    "SSPSR": (26.380, None, 13.666, 7.264),
    "HSISR": (27.549, None, 12.329, 6.506),
    "RDN-DL": (27.784, None, 12.138, 6.374),
}


def urban(run: Run) -> None:
    path = run.find(FILE, _OBTAIN)[0]
    keys = PROTOCOL | {"data.eval": str(path)}
    config = run.config(keys)
    sensor = settings.sensor(config)
    truth, coarse = next(evaluation.cases(config, sensor))
    if not isinstance(coarse, Mixture):
        raise UserError(f"{path} lacks the abundances A or the endmembers M. Obtain {_OBTAIN}.")
    if truth.data.shape != _URBAN or len(coarse.endmembers) != 6:
        run.differs("The data is not Urban's: 307 x 307 pixels, 162 bands and six endmembers.")
    is_for_one = run.weights and "scale" in run.weights.facts
    if run.weights and is_for_one and (fitted := settings.sensor_of(run.weights)) != sensor:
        raise UserError(
            f"The weights are for a scale of {fitted.scale} and a blur of {fitted.sigma:g}, and "
            f"the table for {sensor.scale} and {sensor.sigma:g}. Leave out --weights to train anew."
        )

    config, weights = run.model(keys)
    if not evaluation.knows_endmembers(config, weights, coarse):
        run.differs("The model was not given the true endmembers.")
    estimates, rows = evaluation.restore(config, weights, coarse), {}
    for name in ("bicubic", "Wiener", OURS):
        scores = patch_scores(truth.data, estimates[name].data, sensor.scale)
        rows[name] = [f"{scores[metric]:.2f}" for metric in _HEADINGS]
    title = (
        "Table 1: means over sixteen patches of a simulated mixture. The paper's SAM seems to be "
        "taken down columns of pixels, so it stands under that heading."
    )
    run.show(title, list(_HEADINGS.values()), rows, _PRINTED)


TABLES = {"1": urban}
