"""What is done to a belief after each row with an observation."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.draws import Key, required
from .._models.intervals import Interval
from .._updates.base import Report
from .adaptive import Adaptive, adapted


@dataclasses.dataclass(frozen=True)
class Around:
    """The options `inflation` and `rotate`."""

    inflation: Float[Array, ""] | Adaptive | None = None
    rotate: bool = False

    @property
    def adaptive(self) -> bool:
        """Whether the inflation is estimated."""
        return isinstance(self.inflation, Adaptive)

    def factor(self, observed: Bool[Array, " m"]) -> Float[Array, ""]:
        """What a row multiplies the deviations from the mean by."""
        assert self.inflation is not None and not isinstance(self.inflation, Adaptive)
        return jnp.where(observed.any(), self.inflation, 1)

    def rotated(self, belief: Any, key: Key) -> Any:
        """An ensemble, mixed at random if that is asked for."""
        return belief.rotated(required(key, "rotate the ensemble")) if self.rotate else belief

    def inflated(self, value: Any, observed: Bool[Array, " m"]) -> Any:
        """An ensemble, a covariance or a link, after a row's fixed inflation."""
        if self.inflation is None or value is None:
            return value
        return value.inflated(self.factor(observed))

    def after_update(
        self, before: Any, posterior: Any, interval: Interval, report: Report
    ) -> tuple[Any, Report, Float[Array, ""] | None]:
        """The belief and the report after inflation, and its factor if that was estimated."""
        if not self.adaptive:
            link = self.inflated(report.link, interval.observed)
            return self.inflated(posterior, interval.observed), report._replace(link=link), None
        factor, level = adapted(before.inflation_level, len(before.particles), interval, report)
        posterior = dataclasses.replace(posterior.inflated(factor), inflation_level=level)
        return posterior, report._replace(link=report.link and report.link.inflated(factor)), factor
