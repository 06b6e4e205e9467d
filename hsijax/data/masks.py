"""Random damage. A mask is true where pixels are lost."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from hsijax.data import leaves

Mask = Bool[np.ndarray, "rows columns"]
Draw = Callable[[np.random.Generator, int], Mask]  # makes a square of the given side


def stripe(rng: np.random.Generator, size: int) -> Mask:
    """One stripe over an eighth of the pixels."""
    width = max(size // 8, 1)
    lines = np.zeros(size, bool)
    lines[rng.integers(size - width + 1) :][:width] = True
    return _across(rng, lines)


def stripes(rng: np.random.Generator, size: int) -> Mask:
    """Three to six parallel stripes, each up to a twelfth of the side wide. They may merge."""
    lines = np.zeros(size, bool)
    for width in rng.integers(1, max(size // 12, 1) + 1, rng.integers(3, 7)):
        lines[rng.integers(size - width + 1) :][:width] = True
    return _across(rng, lines)


def clouds(rng: np.random.Generator, size: int) -> Mask:
    """Ragged patches over 5 to 25% of the pixels."""
    thickness = leaves.clouds(rng, size, 1, 1.8)[..., 0]
    return thickness > np.quantile(thickness, rng.uniform(0.75, 0.95))


KINDS: dict[str, Draw] = {draw.__name__: draw for draw in (stripe, stripes, clouds)}


def any_of(draws: Sequence[Draw]) -> Draw:
    return lambda rng, size: draws[int(rng.integers(len(draws)))](rng, size)


@dataclasses.dataclass(frozen=True, eq=False)
class Fixed:
    """A `Draw` of one mask, never turned. A smaller square is a part of it with some damage."""

    mask: Mask

    def __call__(self, rng: np.random.Generator, size: int) -> Mask:
        lost = np.unravel_index(rng.choice(np.flatnonzero(self.mask)), self.mask.shape)
        top, left = np.clip(lost - rng.integers(size, size=2), 0, np.array(self.mask.shape) - size)
        return self.mask[top : top + size, left : left + size]


def like(damage: Mask, ignored: Mask) -> Draw:
    """Draws flipped pieces of real damage, each from beside a pixel that is not `ignored`."""
    rim = np.flatnonzero(damage & ndimage.binary_dilation(~damage & ~ignored))
    places = rim if len(rim) else np.flatnonzero(damage)

    def draw(rng: np.random.Generator, size: int) -> Mask:
        centre = np.unravel_index(rng.choice(places), damage.shape)
        spans = (np.arange(size) + at - rng.integers(size) for at in centre)
        rows, columns = (span % n for span, n in zip(spans, damage.shape, strict=True))
        return damage[np.ix_(rows, columns)][:: rng.choice([-1, 1]), :: rng.choice([-1, 1])]

    return draw


def _across(rng: np.random.Generator, lines: Bool[np.ndarray, " size"]) -> Mask:
    columns = np.tile(lines, (len(lines), 1))
    return columns if rng.random() < 0.5 else columns.T
