"""The files of one scene, in a folder or in a zip."""

import contextlib
import dataclasses
import functools
import re
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath

from hsijax.errors import UserError
from hsijax.io.formats import gdal
from hsijax.io.limits import MAX_MEMBER_BYTES, MAX_XML_BYTES, open_archive, size_text
from hsijax.io.links import Place
from hsijax.io.sentinel2.names import band_name

IMAGE_SUFFIXES = (".tif", ".tiff", ".jp2", ".img", ".dat", ".bsq")

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, KeyError)
_INNER = r"[Rr][126]0[Mm]|MASKS|GRANULE|IMG_DATA"  # folders within a scene
_FEWEST_BANDS = 4  # fewer make a folder of scenes


@dataclasses.dataclass(frozen=True, eq=False)
class Bundle:
    """`files` maps each path within the scene to a file, or to the name of a member of the zip.

    `top` is the folder of the zip that they lie in.
    """

    path: Path
    files: dict[Path, Place]
    top: str = ""

    def named(self, pattern: str) -> list[Path]:
        """The files whose whole path matches, in any case."""
        return [file for file in self.files if re.fullmatch(pattern, file.as_posix(), re.I)]

    def band_images(self) -> list[Path]:
        """The images named after bands, at the top and in R10m, R20m and R60m."""
        return [
            file
            for file in self.named(r"(R[126]0m/)?(?!MSK_)[^/]*")
            if file.suffix.lower() in IMAGE_SUFFIXES and band_name(file.stem)
        ]

    def has_bands(self, pattern: str | re.Pattern[str] = "") -> bool:
        """Whether enough bands for a scene have names that hold this pattern."""
        names = (file.stem for file in self.band_images() if re.search(pattern, file.name))
        return len(set(map(band_name, names))) >= _FEWEST_BANDS

    def read(self, file: Path, size: int = MAX_XML_BYTES + 1) -> bytes:
        """The start of a file."""
        try:
            if isinstance(place := self.files[file], Path):
                with place.open("rb") as stream:
                    return stream.read(size)
            with open_archive(self.path) as archive, archive.open(place) as member:
                return member.read(size)
        except (*_ZIP_ERRORS, OSError) as error:
            raise UserError(f"{self.path} is damaged ({error}). Download it again.") from error

    def places(self, files: Mapping[str, Path]) -> dict[str, Place]:
        """Where GDAL finds each of these images."""
        places = {key: self.files[file] for key, file in files.items()}
        if self.path.is_dir():
            return places
        archive = self.path.absolute()
        _check_members(archive, archive.stat().st_mtime_ns, tuple(map(str, places.values())))
        return {key: f"/vsizip/{archive}/{member}" for key, member in places.items()}


def bundle(path: Path) -> Bundle:
    """That of a folder or a zip."""
    if path.is_dir():
        patterns = "*", "[Rr][126]0[Mm]/*", "MASKS/*", "GRANULE/*/IMG_DATA/**/*"
        found = sorted(file for pattern in patterns for file in path.glob(pattern))
        return Bundle(path, {f.relative_to(path): f for f in found if not f.name.startswith(".")})
    with open_archive(path) as archive:
        members = [PurePosixPath(name) for name in archive.namelist() if not name.endswith("/")]
    members = [m for m in members if ".." not in m.parts and not m.name.startswith(".")]
    tops = {m.parent for m in members if re.fullmatch(r"MTD_MSIL(2A|1C)\.xml", m.name, re.I)}
    if not tops:
        images = (m for m in members if m.suffix.lower() in IMAGE_SUFFIXES and band_name(m.stem))
        tops = {m.parents[bool(re.fullmatch(_INNER, m.parent.name))] for m in images}
        tops = {top for top in tops if not tops & set(top.parents)}
    if len(tops) != 1:
        raise UserError(
            f"{path} holds {len(tops)} Sentinel-2 products or sets of band files, not one. "
            "Unpack it and give the scene inside."
        )
    [top] = tops
    files: dict[Path, Place] = {
        Path(m.relative_to(top)): str(m) for m in members if top in m.parents
    }
    return Bundle(path, files, str(top))


def locator(is_own: Callable[[Bundle], object]) -> Callable[[Path], Path | None]:
    """A reader's `locate`, from a test of the bundle that a path is, or is a part of."""

    def locate(path: Path) -> Path | None:
        with contextlib.suppress(UserError, OSError):
            if (around := _around(path)) and is_own(bundle(around)):
                return around
        return None

    return locate


def wrapped_in(folder: Path) -> Path | None:
    """The product inside, as Windows unzips one into a folder of the zip's name."""
    products = [child for child in folder.glob("*.[sS][aA][fF][eE]") if child.is_dir()]
    if len(products) != 1:
        return None
    name = folder.resolve().name
    return (
        products[0] if name.upper().endswith(".SAFE") or name.startswith(products[0].stem) else None
    )


def _around(path: Path) -> Path | None:
    if is_file := path.is_file():
        suffix = path.suffix.lower()
        if suffix == ".zip":
            return path
        is_band = suffix in IMAGE_SUFFIXES and band_name(path.stem) and not _is_stack(path)
        if not (is_band or re.search(r"(MTD_\w+|metadata)\.xml$", path.name, re.IGNORECASE)):
            return None
        path = path.parent
    elif not path.is_dir():
        return None
    elif product := wrapped_in(path):
        return product
    inner = path.resolve()
    for _ in range(4):  # out of GRANULE/L2A_.../IMG_DATA/R10m
        if not (re.fullmatch(_INNER, inner.name) or inner.parent.name == "GRANULE"):
            break
        inner = inner.parent
    # An inner folder can be a scene of its own, but only the XML at the top knows the offset.
    is_inside = inner != path.resolve() and (is_file or any(inner.glob("*.[xX][mM][lL]")))
    return inner if is_inside else path


def _is_stack(path: Path) -> bool:
    """Whether a file that is named after a band holds more than that band and its mask."""
    if path.suffix.lower() not in gdal.DRIVERS:
        return True
    with contextlib.closing(gdal.open_dataset(path)) as dataset:
        return dataset.count > 2


@functools.cache
def _check_members(path: Path, _modified: int, members: tuple[str, ...]) -> None:
    """Tests the images' checksums, once. GDAL does not, and decodes damage to wrong values."""
    with open_archive(path) as archive:
        for member in members:
            try:
                if (size := archive.getinfo(member).file_size) > MAX_MEMBER_BYTES:
                    raise UserError(
                        f"{path}: {member} unpacks to {size_text(size)}, past the limit of "
                        f"{size_text(MAX_MEMBER_BYTES)}. Check that it is a Sentinel-2 product."
                    )
                with archive.open(member) as file:
                    while file.read(2**20):
                        pass
            except _ZIP_ERRORS as error:
                raise UserError(f"{path} is damaged ({error}). Download it again.") from error
