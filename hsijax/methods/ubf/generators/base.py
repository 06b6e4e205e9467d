"""What the generators share."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from flax.training.train_state import TrainState
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import fft

from hsijax.methods.ubf.modes import Modes, rings
from hsijax.training.optimizers import Metrics

Images = Float[Array, "batch size size channels"]
Labels = Int[Array, " batch"]
Weighting = Callable[[Any], Any]  # from the steps so far to the newest one's share of an average

_LONGEST_AVERAGE = 10_000  # steps


class Batch(NamedTuple):
    images: Images
    modes: Labels


class Generator(Protocol):
    """`init`, `step` and `export` are those of the loop's `Task`."""

    def init(self, key: PRNGKeyArray) -> Any: ...

    def step(self, state: Any, batch: Batch, key: PRNGKeyArray) -> tuple[Any, Metrics]: ...

    def export(self, state: Any) -> dict[str, Any]:
        """The variables that `sample` takes."""

    def sample(self, variables: dict[str, Any], modes: Labels, keys: PRNGKeyArray) -> Images:
        """An image of each mode, which depends on its own key and not on the rest of the batch."""


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The images that a generator makes, and their spectra if the modes have any.

    Without spectra every amplitude is 1, and an image's coefficients are its pixels.
    """

    size: int
    channels: int
    modes: int = 1
    spectra: Float[np.ndarray, "modes rings channels"] | None = None

    @classmethod
    def of(cls, modes: Modes, size: int) -> Self:
        count, known, channels = modes.amplitudes.shape
        return cls(size, channels, count, modes.amplitudes if known else None)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.size, self.size, self.channels

    def blank(self) -> Batch:
        """A batch to initialise a network with."""
        return Batch(jnp.zeros((1, *self.shape)), jnp.zeros(1, int))

    def amplitudes(self, modes: Labels) -> Images:
        """The RMS of each coefficient."""
        if self.spectra is None:
            return jnp.ones((len(modes), 1, 1, 1))
        return jnp.asarray(self.spectra)[modes][:, rings(self.size)]

    def coefficients(self, images: Images) -> Images:
        """The orthonormal DCT."""
        return images if self.spectra is None else _separable(images, self._cosines.T)

    def images(self, coefficients: Images) -> Images:
        return coefficients if self.spectra is None else _separable(coefficients, self._cosines)

    def filter(self, images: Images, gains: Images) -> Images:
        return self.images(self.coefficients(images) * gains)

    def harmonics(self, coefficients: Images) -> list[Images]:
        """The image under the gains 1, cos 2a, sin 2a, cos 4a and sin 4a, for a wave at angle a.

        An odd gain turns a product of cosines into minus one of sines.
        """
        index = np.arange(self.size, dtype=np.float32)
        angles = np.arctan2(index[:, None], index)[..., None]
        sines = np.sin(np.pi * index[:, None] * (index + 0.5) / self.size) * (2 / self.size) ** 0.5
        found = [self.images(coefficients)]
        for order in (2, 4):
            found.append(self.images(coefficients * np.cos(order * angles)))
            found.append(_separable(coefficients * -np.sin(order * angles), sines))
        return found

    @property
    def _cosines(self) -> Float[np.ndarray, "frequencies positions"]:
        return fft.dct(np.eye(self.size, dtype=np.float32), norm="ortho", axis=0)


class AveragedState(TrainState):
    """Keeps a moving average of the parameters: by default, over about the last tenth of a run."""

    average: Any
    weighting: Weighting = struct.field(pytree_node=False)

    @classmethod
    def start(
        cls,
        params: Any,
        optimizer: optax.GradientTransformation,
        weighting: Weighting | None = None,
    ) -> Self:
        own = {"average": params, "weighting": weighting or _last_tenth}
        return cls.create(apply_fn=None, params=params, tx=optimizer, **own)

    def apply_gradients(self, *, grads: Any, **fields: Any) -> Self:
        state = super().apply_gradients(grads=grads, **fields)
        weight = self.weighting(state.step)
        return state.replace(average=optax.incremental_update(state.params, state.average, weight))


def _last_tenth(steps: Any) -> Array:
    return jnp.maximum(10 / (steps + 9), 1 / _LONGEST_AVERAGE)


def _separable(values: Images, matrix: Float[np.ndarray, "inputs outputs"]) -> Images:
    return jnp.einsum("bhwc,hp,wq->bpqc", values, matrix, matrix, precision="highest")
