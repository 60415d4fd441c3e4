"""Bayes' rule on the particles' weights."""

from typing import final

from jaxtyping import Array, Float

from .._beliefs.ensemble import Ensemble
from .._beliefs.predictions import EnsemblePrediction
from .._linalg.draws import Key
from .._models.base import AbstractModel
from .analysis import analyse
from .base import AbstractUpdate, Report
from .likelihoods import log_likelihoods


@final
class Weights(AbstractUpdate):
    """The particles stay where they are."""

    gaussian = False

    def __call__(
        self, model: AbstractModel, prediction: EnsemblePrediction, key: Key
    ) -> tuple[Ensemble, Report]:
        logs, report = weigh(model, prediction)
        return prediction.ensemble.reweighted(logs)[0], report


def weigh(
    model: AbstractModel, prediction: EnsemblePrediction
) -> tuple[Float[Array, " n"], Report]:
    """Each particle's log-likelihood, and the report whose likelihood is their mean."""
    interval, forecast, outputs = prediction.interval, prediction.ensemble, prediction.outputs
    logs, singular = log_likelihoods(model, prediction)
    report = analyse(forecast, outputs, interval).report
    return logs, report._replace(log_likelihood=forecast.reweighted(logs)[1], faults=[singular])
