"""COS2A: Sentinel-2's 12 bands to 172 AVIRIS bands at 10 m (Lin et al., 2025)."""

from collections.abc import Sequence
from pathlib import Path

TRUTH, INPUT = "hyperspectral", "sentinel2"  # the names of a pair's files


def truths(paths: Sequence[Path]) -> set[Path]:
    """The cubes of pairs. The `input.*` keys describe only the Sentinel-2 half."""
    paired = {path.parent for path in paths if path.stem.lower() == INPUT}
    return {path for path in paths if path.parent in paired and path.stem.lower() == TRUTH}
