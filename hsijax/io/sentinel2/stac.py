"""A STAC item of Sentinel-2, as from Earth Search, Planetary Computer or Copernicus."""

import contextlib
import dataclasses
import functools
import logging
import re
from pathlib import Path, PurePosixPath

from hsijax.cube import Scene
from hsijax.errors import UserError
from hsijax.io import dates, documents, links, remote
from hsijax.io.limits import MAX_XML_BYTES
from hsijax.io.options import ReadOptions, flag
from hsijax.io.reader import Reader
from hsijax.io.sentinel2 import bundles, hls, planes, platforms, radiometry, safe, stac_items
from hsijax.io.sentinel2.band_files import match_bands
from hsijax.io.sentinel2.names import CLOUDS, band_name
from hsijax.io.sentinel2.stac_items import Json
from hsijax.sensors.sentinel2 import REQUIRED

logger = logging.getLogger(__name__)


def open_item(path: links.Place, options: ReadOptions) -> Scene:
    """Copies of its images that lie beside a local item come before those on the network."""
    document = stac_items.load(path)
    name, is_alone = document.name, len(document.items) == 1
    with documents.interpreting(name):
        item = document.only(options)
        options, facts = dataclasses.replace(options, date=None), item["properties"]
        level = (item.get("id"), item.get("collection"), facts.get("s2:product_type"))
        if any(mark in str(level).upper() for mark in ("L1C", "MSI1C")):
            platforms.check_l1c(name, options)
        assets = _assets(name, item, options)
        day = str(facts.get("datetime"))[:10] if is_alone else None
        places = _places(document.base, assets, day, options)
        stated = {band: _scaling(asset) for band, asset in assets.items() if band != CLOUDS}
    is_remote = links.is_remote(places["B02"])
    if isinstance(path, Path) and "scale" not in stated["B02"] and is_alone and not is_remote:
        for reader in (safe.READER, hls.READER):  # which know more than such an item
            if reader.locate(path.parent):
                return reader.open(path.parent, options)

    with planes.opened(places) as tagged:
        if is_remote and "scale" not in stated["B02"] and tagged["B02"].encoding.scale == 1:
            stated = {band: own | _by_baseline(facts) for band, own in stated.items()}
        if planes.hold_reflectance(name, tagged, options):
            stated = {band: {} for band in stated}

        def scene(offset: float | None) -> Scene:
            """With one offset in place of the item's, unless it is None."""
            given = {} if offset is None else {"offset": offset}
            bands = {b: p.stating(**stated.get(b, {}) | given) for b, p in tagged.items()}
            return remote.part(planes.stack(name, bands), options)

        result = scene(None)
        if stated["B02"].get("offset"):
            if options.offset is not None:
                result = scene(0)  # The option is applied below.
            elif facts.get("earthsearch:boa_offset_applied") and ".jp2" not in str(places["B02"]):
                logger.info("%s: Earth Search has removed the offset, so it is not applied.", name)
                result = scene(0)
            elif radiometry.is_too_dark(result):
                logger.warning(
                    "%s: its values are too dark to hold the offset that it states, so that is "
                    "not applied. To insist, give %s=-1000.",
                    *(name, flag("offset")),
                )
                result = scene(0)
        source = radiometry.Source(
            str(item.get("id", "")),
            str(facts.get("platform", "")),
            "by the item" if "scale" in stated["B02"] else "by its tags",
            may_hold_offset="scale" not in stated["B02"],
        )
        return radiometry.to_reflectance(result, options, source)


def item_ids(source: str | Path, options: ReadOptions) -> list[str]:
    """The items of a collection that the options select. Anything else has none."""
    place = links.source(source)
    if remote.is_image(place) if isinstance(place, str) else not _is_item(place):
        return []
    document = stac_items.load(place)
    with documents.interpreting(document.name):
        items = document.selected(options) if document.is_collection else []
        return [str(item["id"]) for item in items]


def _assets(name: str, item: Json, options: ReadOptions) -> dict[str, Json]:
    """Each band's, by its key, else by its own name. Keys that end in -jp2 are duplicates."""
    labelled = {}
    for key, asset in item["assets"].items():
        own = asset.get("eo:bands") or asset.get("bands") or [{}]
        names = key, own[0].get("name", "") if len(own) == 1 else "", _file_name(asset).stem
        is_image = _file_name(asset).suffix.lower() in bundles.IMAGE_SUFFIXES
        label = next(filter(band_name, names), None)
        if label and is_image and key.removesuffix("-jp2") not in item["assets"].keys() - {key}:
            labelled[Path(f"{label}.tif")] = asset
    return {
        band: labelled[file] for band, file in match_bands(name, list(labelled), options).items()
    }


def _file_name(asset: Json) -> PurePosixPath:
    return PurePosixPath(PurePosixPath(asset["href"].partition("?")[0]).name)


def _href(asset: Json) -> str:
    """Its own, unless that is of a kind such as s3:// and it has an alternate on the web."""
    others = (each.get("href") for each in (asset.get("alternate") or {}).values())
    own = asset["href"]
    return (
        own if links.is_local(own) or links.is_url(own) else next(filter(links.is_url, others), own)
    )


def _places(
    path: links.Place, assets: dict[str, Json], day: str | None, options: ReadOptions
) -> dict[str, links.Place]:
    """Where each band is. Given a local item's `day`, files beside it stand in for its own."""
    folder = path.parent if isinstance(path, Path) else None
    beside = bundles.bundle(folder).band_images() if folder and day else []
    beside = [file for file in beside if (dates.date_in(file.name) or str(day))[:10] == day]
    places: dict[str, links.Place] = {}
    for band in sorted(assets, key=lambda band: band not in REQUIRED):
        href, copies = _href(assets[band]), [f for f in beside if band_name(f.stem) == band]
        copies = [file for file in copies if file.name == _file_name(assets[band]).name] or copies
        if folder and len(copies) == 1 and not (links.is_local(href) and (folder / href).is_file()):
            logger.info("%s: %s is read from %s beside it.", path, band, copies[0])
            places[band] = folder / copies[0]
            continue
        try:
            places[band] = links.follow(path, href, options)
        except links.Missing as error:
            if band in (*REQUIRED, CLOUDS):
                raise
            logger.warning("%s is left out: %s", band, error)
    return places


def _scaling(asset: Json) -> dict[str, float | None]:
    """The scale, offset and nodata that an asset states, in the form of STAC 1.0 or 1.1."""
    own = asset | (asset.get("bands") or [{}])[0] | (asset.get("raster:bands") or [{}])[0]
    own = {key.removeprefix("raster:"): value for key, value in own.items()}
    return {
        key: float(own[key]) for key in ("scale", "offset", "nodata") if own.get(key) is not None
    }


def _by_baseline(facts: Json) -> dict[str, float | None]:
    """The scale and offset of ESA's own numbers, which Planetary Computer's items leave out."""
    baseline = re.fullmatch(r"0?(\d)\.\d+", str(facts.get("s2:processing_baseline")))
    return {"scale": 1e-4, "offset": -0.1 if int(baseline[1]) >= 4 else 0.0} if baseline else {}


def _is_item(path: Path) -> bool:
    """Even one that is cut short. A STAC collection has an extent."""
    is_json = path.suffix.lower() in (".json", ".geojson")
    has = functools.partial(documents.mentions, path, within=MAX_XML_BYTES)
    return is_json and has("stac_") and (has('"assets"') or has('"Feature')) and not has('"extent"')


def _only_item(bundle: bundles.Bundle) -> Path | None:
    """The one item that lies beside band files."""
    if not bundle.has_bands():
        return None
    files = (bundle.files[file] for file in bundle.named(r"[^/]*json"))
    items = [file for file in files if isinstance(file, Path) and _is_item(file)]
    return items[0] if len(items) == 1 else None


def _locate(path: Path) -> Path | None:
    if _is_item(path):
        is_sentinel2 = any(documents.mentions(path, w, MAX_XML_BYTES) for w in ("entinel", "S2"))
        return path if is_sentinel2 or documents.mentions(path, "B02", MAX_XML_BYTES) else None
    folder = bundles.locator(_only_item)(path)
    return folder and _only_item(bundles.bundle(folder))


def _local_files(path: Path) -> list[Path]:
    with contextlib.suppress(UserError), documents.interpreting(path):
        items = stac_items.load(path).items
        hrefs = (asset["href"] for item in items for asset in item["assets"].values())
        return [path.parent / href for href in hrefs if links.is_local(href)]
    return []


READER = Reader(
    "Sentinel-2 as a STAC item",
    _locate,
    open_item,
    ("date", "item"),
    band_files=True,
    parts=_local_files,
)
