"""Drawing a chart as inline SVG.

The page does not use matplotlib, whose import and layout would take longer than a small fit.
"""

from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from em_coordinator.report.chart import Area, Axis, Badge, Chart, Curve, Dots, Mark
from em_coordinator.report.markup import tag
from em_shared.arrays import Array

_CHARACTER = 6.4  # the width of a digit, in pixels
_TOP, _RIGHT, _BOTTOM = 8, 14, 38
# Marks are drawn in whole tenths of a pixel, which are short to write.
_FINE = 10


@dataclass(frozen=True)
class _Frame:
    chart: Chart
    width: float
    height: float

    def across(self, x: Array | float) -> Array:
        return _share(x, self.chart.x) * self.width

    def down(self, y: Array | float) -> Array:
        return (1 - _share(y, self.chart.y)) * self.height

    def points(self, mark: Dots | Curve | Area) -> list[str]:
        fine = np.rint(_FINE * np.array([self.across(mark.x), self.down(mark.y)]).T)
        return [f"{x} {y}" for x, y in fine[~np.isnan(fine).any(axis=1)].astype(int).tolist()]


def _share(values: Array | float, axis: Axis) -> Array:
    """Far values are brought nearer, though still well out of sight."""
    return np.asarray(np.clip((values - axis.low) / (axis.high - axis.low), -50, 50))


def picture(chart: Chart, width: int, height: int, least_left: int = 0) -> Element:
    """Charts with the same `least_left` margin line up."""
    y_ticks = chart.y.ticks(max(6, height // 45))
    widest = max((len(text) for _, text in y_ticks), default=0)
    left = max(least_left, round(26 + 1.1 * _CHARACTER * widest))
    upright = chart.x.ticks(0) if chart.x.turned else []
    below = round(_CHARACTER * max((len(text) for _, text in upright), default=0))
    frame = _Frame(chart, width - left - _RIGHT, height - _TOP - _BOTTOM)
    height += below
    size = {"width": frame.width, "height": frame.height}
    # An inner <svg> clips what it holds, with no need for an id.
    marks = tag(
        "svg",
        *(_mark(mark, frame) for mark in chart.marks),
        viewBox=f"0 0 {_FINE * frame.width} {_FINE * frame.height}",
        **size,
    )
    parts = [marks, tag("rect", class_="frame", **size)]
    for value, text in upright:
        place = f"translate({frame.across(value):.1f} {frame.height + 6}) rotate(-90)"
        parts.append(tag("text", text, dy=4, transform=place, class_="end"))
    for value, text in [] if upright else _spaced_ticks(chart.x, frame.width):
        x = f"{frame.across(value):.1f}"
        parts.append(tag("path", d=f"M{x} {frame.height}v4", class_="frame"))
        parts.append(tag("text", text, x=x, y=frame.height + 16))
    for value, text in y_ticks:
        y = f"{frame.down(value):.1f}"
        parts.append(tag("path", d=f"M0 {y}h-4", class_="frame"))
        parts.append(tag("text", text, x=-6, y=y, dy=4, class_="end"))
    turned = f"translate({13 - left} {frame.height / 2}) rotate(-90)"
    parts.append(tag("text", chart.x.label, x=frame.width / 2, y=frame.height + 32, class_="name"))
    parts.append(tag("text", chart.y.label, transform=turned, class_="name"))
    return tag(
        "svg",
        tag("g", *parts, transform=f"translate({left} {_TOP})"),
        viewBox=f"0 0 {width} {height}",
        width=width,
        role="img",
        aria_label=chart.description,
        class_="chart",
    )


def legend(chart: Chart) -> Element:
    labelled = [mark for mark in chart.marks if not isinstance(mark, Badge) and mark.label]
    keys = (
        tag("li", swatch(mark.colour, _shape(mark)), mark.label)
        for mark in {mark.label: mark for mark in labelled}.values()
    )
    return tag("ul", *keys, class_="legend")


def swatch(colour: str, shape: str) -> Element:
    return tag("span", class_=f"swatch {shape}", style=f"color:{colour}")


def _shape(mark: Dots | Curve | Area) -> str:
    if isinstance(mark, Curve):
        return "dashed" if mark.dashed else "line"
    return "square" if isinstance(mark, Area) or mark.square else "round"


def _spaced_ticks(axis: Axis, pixels: float) -> list[tuple[float, str]]:
    """As many as fit without their labels touching."""
    for most in range(8, 1, -1):
        ticks = axis.ticks(most)
        if all((len(ticks) + 1) * (_CHARACTER * len(text) + 6) < pixels for _, text in ticks):
            break
    return ticks


def _mark(mark: Mark, frame: _Frame) -> Element:
    if isinstance(mark, Badge):
        ring = tag("circle", r=8, stroke=mark.colour)
        x, y = _FINE * frame.across(mark.x), _FINE * frame.down(mark.y)
        place = f"translate({x:.0f} {y:.0f}) scale({_FINE})"
        return tag("g", ring, tag("text", mark.text, y=3.5), transform=place, class_="badge")
    points = frame.points(mark)
    if isinstance(mark, Dots):
        # The caps of a line of no length make a dot, so one path holds thousands.
        return tag(
            "path",
            d="".join(f"M{point}h0" for point in points),
            stroke=mark.colour,
            stroke_width=f"{_FINE * mark.size:.0f}",
            stroke_linecap=_shape(mark),
            opacity=f"{mark.opacity:.2f}",
            class_="dots",
        )
    if isinstance(mark, Area):
        return tag("polygon", points=" ".join(points), fill=mark.colour)
    return tag(
        "polyline",
        points=" ".join(points),
        stroke=mark.colour,
        stroke_width=_FINE * mark.width,
        stroke_dasharray="40 30" if mark.dashed else "none",
    )
