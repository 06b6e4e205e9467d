"""GDAL's virtual rasters. GDAL gets a checked copy, since a VRT can name any URL or hold code."""

import contextlib
import dataclasses
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from rasterio.io import MemoryFile

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io import documents, links
from hsijax.io.formats import compact, envi, gdal
from hsijax.io.limits import MAX_MEMBERS, MAX_NESTING
from hsijax.io.options import ReadOptions
from hsijax.io.reader import Reader, by_suffix

# GDAL ignores the case of names, and takes an attribute in place of an element.
_ELEMENTS = """
    vrtdataset srs geotransform metadata mdi vrtrasterband maskband description nodatavalue
    hidenodatavalue colorinterp offset scale unittype simplesource complexsource averagedsource
    nodatafrommasksource maskvaluethreshold remappedvalue sourcefilename sourceband srcrect dstrect
    sourceproperties nodata usemaskband scaleoffset scaleratio lut exponent srcmin srcmax dstmin
    dstmax pixelfunctiontype pixelfunctionarguments sourcetransfertype
""".split()  # noqa: SIM905
_ATTRIBUTES = """
    rasterxsize rasterysize dataaxistosrsaxismapping coordinateepoch domain key datatype band
    blockxsize blockysize subclass resampling xoff yoff xsize ysize propagatenodata
""".split()  # noqa: SIM905
_UNUSED = """
    overview overviewlist histograms colortable categorynames gdalrasterattributetable gcplist
    openoptions
""".split()  # noqa: SIM905
_CLASSES = ("", "vrtsourcedrasterband", "vrtderivedrasterband")
_FUNCTIONS = ("sum", "diff", "mul", "div")  # of those that are built into GDAL


@dataclasses.dataclass
class _Copies:
    """Checked VRTs in memory, and what they lead to."""

    options: ReadOptions
    files: contextlib.ExitStack
    sources: list[links.Place] = dataclasses.field(default_factory=list)
    names: dict[links.Place, str] = dataclasses.field(default_factory=dict)
    # A mosaic names a VRT once for each band, and each time reads the sources of one band.
    nested: dict[tuple[Path, int], str] = dataclasses.field(default_factory=dict)
    per_band: dict[str | None, int] = dataclasses.field(default_factory=dict)
    count: int = 0

    def of(self, path: Path, root: Element, depth: int = 1) -> str:
        """The GDAL path of a copy of the VRT at `path`."""
        if depth > MAX_NESTING:
            raise UserError(
                f"{path} is nested past the limit of {MAX_NESTING} VRTs, or names itself. "
                "Flatten it with gdal_translate."
            )
        if root.tag != "VRTDataset":
            raise documents.unusable(path, "it is not a VRT")
        with documents.interpreting(path):
            _restrict(path, root)
        _name_bands(root)
        for element in _file_names(root):
            source = links.follow(path, (element.text or "").strip(), self.options)
            element.clear()
            element.text = self._source(path, source, depth)
        copy = MemoryFile(ElementTree.tostring(root, "utf-8", xml_declaration=False), ext=".vrt")
        reads = (sum(1 + self.per_band.get(e.text, 0) for e in _file_names(band)) for band in root)
        self.per_band[copy.name] = max(reads, default=0)
        return self.files.enter_context(copy).name

    def _source(self, owner: Path, source: links.Place, depth: int) -> str:
        """A name under which GDAL opens an image with one driver only."""
        self.sources.append(source)
        self.count += 1
        if self.count > 20 * MAX_MEMBERS:
            raise UserError(f"{owner} has over {20 * MAX_MEMBERS:,} sources. Convert it in parts.")
        if isinstance(source, Path) and source.suffix.lower() == ".vrt":
            if (key := (source, depth)) in self.nested:
                self.count += self.per_band[self.nested[key]]
            else:
                self.nested[key] = self.of(source, documents.read_xml(source), depth + 1)
            return self.nested[key]
        if source not in self.names:
            if isinstance(source, Path) and source.suffix.lower() not in gdal.DRIVERS:
                envi.open_envi(source)
                gdal.check_sidecars(source)
                driver = "ENVI"
            else:
                with contextlib.closing(gdal.open_dataset(source)) as dataset:
                    driver = dataset.driver
            if isinstance(source, Path) and {"?", "<"} & set(str(source.absolute())):
                raise UserError(f"{owner} names {source}, whose path has ? or <. Rename it.")
            local = f"vrt://{Path(source).absolute()}?if={driver}"
            self.names[source] = source if isinstance(source, str) else local
        return self.names[source]


def open_vrt(path: Path, options: ReadOptions) -> Scene:
    root = documents.read_xml(path)
    with documents.interpreting(path):
        sums = compact.take_sums(root)
    with contextlib.ExitStack() as files:
        copies = _Copies(options, files)
        copy, online = copies.of(path, root), any(map(links.is_remote, copies.sources))
        with gdal.reading(path, online):
            dataset = files.enter_context(contextlib.closing(gdal.open_quietly(copy, driver="VRT")))
        scene = gdal.as_scene(path, dataset, online)
        if sums:
            source = links.follow(path, sums.source, options)
            scene = files.enter_context(compact.expand(scene, source, sums.ratios))
        return dataclasses.replace(scene, close=files.pop_all().close)


def _sources(path: Path) -> list[Path]:
    with contextlib.ExitStack() as files, contextlib.suppress(UserError):
        (copies := _Copies(ReadOptions(), files)).of(path, documents.read_xml(path))
    return [source for source in copies.sources if isinstance(source, Path)]


def _file_names(parent: Element) -> list[Element]:
    return [element for element in parent.iter() if element.tag.lower() == "sourcefilename"]


def _restrict(path: Path, element: Element) -> None:
    """Leaves only what selects, places and scales pixels, and refuses what would change them."""
    attributes = {key.lower(): value for key, value in element.attrib.items()}
    tag, kind = element.tag.lower(), attributes.get("subclass", "")
    function = (element.text or "").strip() if tag == "pixelfunctiontype" else _FUNCTIONS[0]
    faults = [element.tag] * (tag not in _ELEMENTS) + [kind] * (kind.lower() not in _CLASSES)
    if tag == "pixelfunctionarguments":
        faults += [f"the argument {key[:50]!r}" for key in attributes if key != "propagatenodata"]
    if faults := faults + [f"the pixel function {function[:50]!r}"] * (function not in _FUNCTIONS):
        raise UserError(
            f"{path} uses {faults[0]}. A VRT may only stack, mosaic and scale images, and its code "
            "is never run. If you trust it, convert it with gdal_translate."
        )
    element.attrib = {key: value for key, value in attributes.items() if key in _ATTRIBUTES}
    for child in list(element):
        domain = {key.lower(): value for key, value in child.attrib.items()}.get("domain", "")
        if child.tag.lower() in _UNUSED or domain not in ("", "IMAGERY"):
            element.remove(child)
        else:
            _restrict(path, child)


def _name_bands(root: Element) -> None:
    """`gdalbuildvrt -separate` describes no band, but gives each a file of its own."""
    bands = root.findall("VRTRasterBand")
    files = [Path(links.shown(documents.text_of(band, "SourceFilename"))).stem for band in bands]
    if len(set(files)) == len(bands) > 1 and root.find("VRTRasterBand/Description") is None:
        for band, file in zip(bands, files, strict=True):
            ElementTree.SubElement(band, "Description").text = file


READER = Reader("VRT", by_suffix(".vrt"), open_vrt, parts=_sources)
