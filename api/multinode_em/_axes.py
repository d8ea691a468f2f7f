"""Drawing one of the report's charts with matplotlib."""

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis as MatplotlibAxis
from matplotlib.ticker import MaxNLocator

from em_coordinator.report.chart import Area, Axis, Badge, Chart, Dots, Mark

_POINTS_PER_PIXEL = 0.75
_LEGEND_ROWS = 7
# A name from the data is shown as it is, even with dollar signs or under `text.usetex`.
_LITERAL = {"parse_math": False, "usetex": False}


def draw_chart(chart: Chart, ax: Axes | None, legend: Axes | bool = True) -> Axes:
    """The legend may go on other axes."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    artists = [_artist(mark, ax, order) for order, mark in enumerate(chart.marks)]
    _label(chart.x, ax.xaxis)
    _label(chart.y, ax.yaxis)
    ax.set(xlim=(chart.x.low, chart.x.high), ylim=(chart.y.low, chart.y.high))
    keys = {
        mark.label: artist
        for mark, artist in zip(chart.marks, artists, strict=True)
        if not isinstance(mark, Badge) and mark.label
    }
    if legend and keys:
        columns = 1 + (len(keys) - 1) // _LEGEND_ROWS
        box = (ax if legend is True else legend).legend(
            keys.values(), keys, fontsize="small", ncols=columns
        )
        for text in box.get_texts():
            text.set(**_LITERAL)
    return ax


def _label(axis: Axis, target: MatplotlibAxis) -> None:
    target.set_label_text(axis.label).set(**_LITERAL)
    if axis.named is not None:
        target.set_ticks([value for value, _ in axis.named], [text for _, text in axis.named])
        for text in target.get_ticklabels():
            text.set(**_LITERAL, rotation=90 * axis.turned)
    elif axis.whole:
        target.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _artist(mark: Mark, ax: Axes, order: int) -> Artist:
    # matplotlib would otherwise stack the marks by their kind. Its frame is at 2.5.
    depth = 1 + order / 1e4
    if isinstance(mark, Badge):
        ring = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": mark.colour, "alpha": 0.85}
        return ax.annotate(
            mark.text, (mark.x, mark.y), ha="center", va="center", size=8, bbox=ring, usetex=False
        )
    if isinstance(mark, Area):
        return ax.fill(mark.x, mark.y, color=mark.colour, linewidth=0, zorder=depth)[0]
    (line,) = ax.plot(mark.x, mark.y, color=mark.colour, zorder=depth)
    if isinstance(mark, Dots):
        line.set(linestyle="", marker="s" if mark.square else "o", alpha=mark.opacity)
        line.set(markersize=_POINTS_PER_PIXEL * mark.size, markeredgewidth=0)
    else:
        line.set(linestyle="--" if mark.dashed else "-", linewidth=_POINTS_PER_PIXEL * mark.width)
    return line
