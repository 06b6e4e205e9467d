"""What a user can tell the readers about a file."""

import dataclasses
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.sensors.sentinel2 import PLATFORMS

# Giving any of these declares the input to be Sentinel-2.
SENTINEL2_OPTIONS = ("bands", "platform", "allow_l1c", "mask_clouds")


def flag(option: str) -> str:
    """An option as it is typed on the command line."""
    return f"--config.input.{option}"


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The config keys `input.*`, which are also the keywords of `read`.

    Attributes:
        bands: Comma-separated names of a Sentinel-2 stack's bands, in file order.
        scale: Physical value = (stored value + offset) * scale.
        offset: In stored units: -1000 for Sentinel-2 baseline 04.00 and later.
        platform: 2A, 2B or 2C.
        allow_l1c: Accept top-of-atmosphere Sentinel-2 data.
        mask_clouds: Blank the shadow, cloud and cirrus of Sentinel-2's SCL band.
        variable: The array to take from a MATLAB, .npz, NetCDF or Zarr file.
        wavelengths: The path of a table of band centres.
        date: The one to take from a file of many, as in 2020-02-23 or 2020-02-23T03:27.
        allow_network: Let a local file, such as a STAC item or a VRT, name images on the web.
        item: The id of the one to take from a collection of STAC items.
        area: No config key or keyword. It tells which rows and columns of an image will be used,
            and a remote image then opens as the `parts.Part` around them.
    """

    bands: str | None = None
    scale: float | None = None
    offset: float | None = None
    platform: str | None = None
    allow_l1c: bool = False
    mask_clouds: bool = False
    variable: str | None = None
    wavelengths: str | None = None
    date: str | None = None
    allow_network: bool = False
    item: str | None = None
    area: Callable[[Scene], tuple[range, range]] | None = None

    def __post_init__(self) -> None:
        if self.scale is not None and not 0 < self.scale < math.inf:
            raise UserError(f"{flag('scale')} is {self.scale}. Give a positive number, like 1e-4.")
        if self.offset is not None and not math.isfinite(self.offset):
            raise UserError(f"{flag('offset')} is {self.offset}. Give a number, like -1000.")
        if self.date is not None:
            object.__setattr__(self, "date", str(self.date))
            if not re.fullmatch(r"\d{4}(-?\d\d){0,2}([T ]\d\d(:?\d\d){0,2}Z?)?", self.date):
                raise UserError(f"{flag('date')} is {self.date!r}. Write it as in 2020-02-23.")
        if self.bands is not None and not isinstance(self.bands, str):
            object.__setattr__(self, "bands", ",".join(self.bands))
        if self.platform is not None:
            if (platform := self.platform.upper()[-2:]) not in PLATFORMS:
                raise UserError(
                    f"{flag('platform')} is {self.platform!r}. Give one of {', '.join(PLATFORMS)}."
                )
            object.__setattr__(self, "platform", platform)

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Self:
        """Options by name. A misspelt one is refused."""
        known = [field.name for field in dataclasses.fields(cls) if field.name != "area"]
        if unknown := sorted(set(keywords) - set(known)):
            raise UserError(f"There is no option {unknown[0]!r}. Choose from {', '.join(known)}.")
        return cls(**keywords)

    def given(self, *options: str) -> list[str]:
        """Those of `options` that are set."""
        values = {option: getattr(self, option) for option in options}
        return [name for name, value in values.items() if value is not None and value is not False]

    def refuse(self, name: str | Path, *options: str, because: str) -> None:
        """Raises if any of `options` is set."""
        if given := self.given(*options):
            raise UserError(f"{name}: {flag(given[0])} does not apply, as {because}. Leave it out.")


NO_OPTIONS = ReadOptions()
