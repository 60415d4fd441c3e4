"""Signs that a Gaussian approximation has failed, whether in one pass or about the whole path."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._methods.base import PathHealth
from .._models.base import AbstractModel
from .._models.sensors.channels import channels_with, is_log_concave
from .._models.sensors.counts import AbstractCount
from .._updates.base import Narrowing
from .doubts import Doubt

# A count's likelihood changes over about one unit of its output. If it removes this share of the
# variance and still leaves so much, it has cut the forecast in two like a wall.
_CUT, _WIDE = 0.3, 50.0
# A reading that removes this share has set the estimate alone. It was probably an outlier if the
# next two both lie so many standard deviations to one side.
_ALONE, _CONTRADICTED = 0.9, 2.5
# A second mode matters if it has this share of the mass, and a skew if it would move the mean by so
# many standard deviations.
_RIVAL, _SKEWED = 0.05, 2.0
# The weights are uneven if fewer draws than this number and this share are effective at any row,
# or if the variance of the log-likelihood that they imply exceeds this.
_FEW_DRAWS, _SMALL_SHARE, _NOISY = 10.0, 0.1, 1.0
# A transition is far from normal if its mean has bent by this share of a standard deviation.
_BENT = 0.15
# With fewer effective ancestors, a smoothed mean is out by a third of a standard deviation.
_FEW_ANCESTORS = 10.0


def one_pass_doubt(
    model: AbstractModel,
    narrowing: Narrowing,
    innovations: Float[Array, "T m"],
    observed: Bool[Array, "T m"],
) -> Doubt:
    """The first reading after which moment matching is plainly unsafe."""
    (share, left), z = lax.stop_gradient((narrowing, innovations))
    bad = channels_with(model.sensor, z.shape[1], AbstractCount)[None] & (share > _CUT)
    bad &= left > _WIDE
    if not is_log_concave(model.sensor):
        # Each row's next reading in the same channel. The added last row stands for none.
        rows = jnp.where(observed, jnp.arange(len(z))[:, None], len(z))
        following = jnp.pad(
            lax.cummin(rows, reverse=True)[1:], ((0, 2), (0, 0)), "constant", constant_values=len(z)
        )
        first = jnp.take_along_axis(jnp.pad(z, ((0, 1), (0, 0))), following, 0)
        second = jnp.take_along_axis(first, following, 0)
        against = jnp.minimum(jnp.abs(first), second * jnp.sign(first))[:-1] > _CONTRADICTED
        bad |= (share > _ALONE) & against
    return Doubt.first(bad.any(1), bad.argmax(1))


def path_doubts(health: PathHealth, draws: int) -> dict[str, Doubt]:
    """The doubts about the search for a path, and about the weights of so many draws."""
    length = jnp.sqrt(health.steps.sum())
    shares, unsettled = health.rivals / (1 + health.rivals), length != 0
    found = {
        "unsettled": Doubt(unsettled, health.steps.argmax(), (length,)),
        "second mode": Doubt.first(shares > _RIVAL, 100 * shares),
        "skewed": Doubt.first(health.shifts > _SKEWED).unless(unsettled),
    }
    if health.sizes is None or health.bends is None:
        return found
    fewest, variance = health.sizes.min(), (1 / health.sizes - 1 / draws).sum()
    uneven = (fewest < min(_FEW_DRAWS, _SMALL_SHARE * draws)) | (variance > _NOISY)
    return found | {
        "uneven": Doubt(uneven, health.sizes.argmin(), (fewest, draws)),
        "coarse": Doubt.first(health.bends > _BENT),
    }


def coalesced(ancestors: Float[Array, " T"], padding: Bool[Array, " T"] | None) -> Doubt:
    """Whether a smoother rests on too few effective ancestors in some row."""
    few = (ancestors < _FEW_ANCESTORS) & (True if padding is None else ~padding)
    return Doubt.first(few, ancestors, few.sum())
