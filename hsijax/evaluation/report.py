"""A run's results as JSON, as a web page and as a table for the terminal."""

import base64
import dataclasses
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

OURS = "hsijax"

Scores = dict[str, dict[str, float]]  # by estimator, then by metric


@dataclasses.dataclass(frozen=True)
class Figure:
    """A picture, and how to read it."""

    title: str
    caption: str
    png: bytes = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True)
class Report:
    """What a run found.

    Attributes:
        title: The page's heading.
        summary: Which data was used, and whether it is real or simulated.
        scores: By scene, estimator and metric. Estimators other than `OURS` are baselines.
        figures: In the order shown.
        details: Further facts that JSON can hold.
    """

    title: str
    summary: str
    scores: dict[str, Scores]
    figures: Sequence[Figure]
    details: dict[str, Any] = dataclasses.field(default_factory=dict)


class _Column(NamedTuple):
    """How a metric is shown. Of an unknown metric, no value is marked as the best."""

    label: str
    style: str = ".4g"
    better: int = 0  # 1 if higher is better, -1 if lower is
    convention: str = ""

    @property
    def heading(self) -> str:
        return self.label + {1: " ↑", -1: " ↓", 0: ""}[self.better]


_COLUMNS = {
    "psnr": _Column(
        "PSNR (dB)", ".2f", 1, "Mean over bands, with each band's maximum in the truth as peak."
    ),
    "ssim": _Column(
        "SSIM", ".4f", 1, "Mean over bands, with a Gaussian window of sigma 1.5 and PSNR's peaks."
    ),
    "sam": _Column("SAM (°)", ".2f", -1, "Mean angle between spectra, skipping zero spectra."),
    "rmse": _Column("RMSE", ".4f", -1, "Pooled over pixels and bands, in the cube's units."),
    "ergas": _Column(
        "ERGAS", ".2f", -1, "Root mean square over bands of RMSE / true mean, times 100 / scale."
    ),
    "mrae": _Column("MRAE", ".4f", -1, "Mean of |error| / |truth|, with a floor under the truth."),
    "pooled_psnr": _Column("Pooled PSNR (dB)", ".2f", 1, "One error and one peak for all bands."),
    "frechet": _Column(
        "Frechet distance", ".1f", -1, "Between the standardised features of two sets of crops."
    ),
    "precision": _Column("Precision", ".2f", 1, "The share of samples that are near a real crop."),
    "recall": _Column("Recall", ".2f", 1, "The share of real crops that are near a sample."),
}


def metrics_json(report: Report) -> str:
    """Strict JSON with our mean scores at the top level. Numbers that are not finite are null."""
    baselines = mean_scores(report)
    ours = baselines.pop(OURS, {})
    content = {
        "format_version": 1,
        "summary": report.summary,
        **ours,
        "baselines": baselines,
        "scenes": report.scores,
        "details": report.details,
    }
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


def table(report: Report) -> str:
    """The mean scores as aligned text, in ASCII for the sake of Windows' code pages."""
    means = mean_scores(report)
    columns = _columns(means)
    rows = [["", *(column.label.replace("°", "deg") for column in columns.values())]]
    rows += [
        [name, *(_number(scores.get(metric), column) for metric, column in columns.items())]
        for name, scores in means.items()
    ]
    first, *widths = (max(map(len, cells)) for cells in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )


def html(report: Report) -> str:
    """One page that needs no other file."""
    means, scenes = mean_scores(report), len(report.scores)
    body = [_text("h1", report.title), _text("p", report.summary)]
    if means:
        scope = f"Mean of {scenes} scenes" if scenes > 1 else f"On {next(iter(report.scores))}"
        note = f"{scope}. Arrows point to better values, and the best are in bold."
        body += [_text("h2", "Scores"), _text("p", note), _score_table(means)]
    body += map(_figure, report.figures)
    if scenes > 1:
        body.append(_text("h2", "Scores by scene"))
        for scene, scores in report.scores.items():
            body += [_text("h3", scene), _score_table(scores)]
    if report.details:
        body += [_text("h2", "Details"), _fact_table(_plain(report.details))]
    if conventions := {c.label: c.convention for c in _columns(means).values() if c.convention}:
        note = "Unless stated otherwise above. Pixels without data are left out."
        body += [_text("h2", "Conventions"), _text("p", note), _fact_table(conventions)]
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _text("title", report.title),
        _tag("style", [Path(__file__).with_suffix(".css").read_text()]),
    ]
    return "<!doctype html>\n" + _tag("html", [_tag("head", head), _tag("body", body)], "lang=en")


def mean_scores(report: Report) -> Scores:
    """Each score's mean over the scenes that have it."""
    values: dict[str, dict[str, list[float]]] = {}
    for scene in report.scores.values():
        for name, scores in _ours_first(scene):
            for metric, value in scores.items():
                values.setdefault(name, {}).setdefault(metric, []).append(float(value))
    return {
        name: {metric: sum(each) / len(each) for metric, each in metrics.items()}
        for name, metrics in values.items()
    }


def _ours_first(scores: Scores) -> list[tuple[str, dict[str, float]]]:
    return sorted(scores.items(), key=lambda item: item[0] != OURS)


def _columns(scores: Scores) -> dict[str, _Column]:
    return {name: _COLUMNS.get(name, _Column(name)) for row in scores.values() for name in row}


def _number(value: float | None, column: _Column) -> str:
    return "n/a" if value is None or math.isnan(value) else format(value, column.style)


def _plain(value: Any) -> Any:
    """The value in Python's own types, with None for numbers that JSON lacks."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "__array__"):
        return _plain(np.asarray(value).tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _score_table(scores: Scores) -> str:
    columns = _columns(scores)

    def cell(row: dict[str, float], metric: str) -> str:
        column = columns[metric]
        merits = [column.better * other.get(metric, math.nan) for other in scores.values()]
        rivals = [merit for merit in merits if not math.isnan(merit)]
        merit = column.better * row.get(metric, math.nan)
        best = column.better and len(rivals) > 1 and merit == max(rivals)
        number = _number(row.get(metric), column)
        return _tag("td", [_text("strong", number) if best else number])

    headings = ["Estimator", *(column.heading for column in columns.values())]
    header = _tag("tr", (_text("th", heading) for heading in headings))
    rows = [
        _tag(
            "tr",
            [_text("th", name), *(cell(row, metric) for metric in columns)],
            "class=ours" if name == OURS else "",
        )
        for name, row in _ours_first(scores)
    ]
    content = _tag("table", [_tag("thead", [header]), _tag("tbody", rows)])
    return _tag("div", [content], "class=scores")


def _fact_table(facts: dict[str, Any]) -> str:
    rows = (_tag("tr", [_text("th", k), _text("td", _fact(v))]) for k, v in facts.items())
    return _tag("table", rows, "class=facts")


def _fact(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _figure(figure: Figure) -> str:
    source = "data:image/png;base64," + base64.b64encode(figure.png).decode()
    image = f'<img alt="{escape(figure.title)}" src="{source}">'
    return _text("h2", figure.title) + _tag("figure", [image, _text("figcaption", figure.caption)])


def _text(name: str, text: str) -> str:
    return _tag(name, [escape(text)])


def _tag(name: str, markup: Iterable[str], attributes: str = "") -> str:
    opening = f"{name} {attributes}".strip()
    return f"<{opening}>{''.join(markup)}</{name}>"
