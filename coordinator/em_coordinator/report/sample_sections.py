"""The parts of the page that compare the samples of a study."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from em_coordinator.report.chart import Chart
from em_coordinator.report.markup import Child, number, section, table, tag
from em_coordinator.report.sample_charts import group_chart, groupings, shares_heat, shifts_heat
from em_coordinator.report.svg import legend, picture
from em_coordinator.report.view import ModelView
from em_coordinator.results.samples import STRAY, SampleProfiles

_MOST_SAMPLES = 300  # in a heat map or the table; the files have all
_LINE, _CELL = 16, 34  # pixels


def sections(view: ModelView, profiles: SampleProfiles) -> list[Element]:
    count, groups = len(profiles.samples.names), groupings(profiles)
    first = next(iter(groups.values()), [""] * count)
    place = {level: i for i, level in enumerate(dict.fromkeys(first))}
    # Where not all can be shown, those with a remark are.
    shown = sorted(range(count), key=lambda i: not profiles.remarks[i])[:_MOST_SAMPLES]
    order = sorted(shown, key=lambda i: (place[first[i]], i))
    cut = f" These are {len(order)} of the {count:,} samples." * (len(order) < count)
    found = []
    if count > 1:
        text = "Each line is a sample. A cell is red where it has more of a cluster than is usual."
        chart = shares_heat(view, profiles, order)
        found.append(
            section("samples", "The clusters by sample", tag("p", text + cut), *_heat(chart))
        )
        found.append(_by_group(view, profiles, groups or {"": ["all samples"] * count}))
    if (shifts := profiles.shifts) is not None:
        text = (
            "Each sample was moved back by its shift before its rows were assigned. A real change "
            "in a marker looks like a shift too, so the medians are those of the unmoved rows."
        )
        chart = shifts_heat(profiles, shifts, order)
        found.append(section("shifts", "The shifts", tag("p", text + cut), *_heat(chart)))
    return [*found, _quality(profiles, order, cut)]


def _heat(chart: Chart) -> list[Element]:
    columns, lines = (round(axis.high - axis.low) for axis in (chart.x, chart.y))
    widest = max(len(text) for _, text in chart.y.named or ())
    width = min(50 + 7 * widest + _CELL * max(columns, 4), 1040)
    return [legend(chart), picture(chart, width, 46 + _LINE * max(lines, 3))]


def _by_group(
    view: ModelView, profiles: SampleProfiles, groups: dict[str, Sequence[str]]
) -> Element:
    text = (
        "Each dot is a sample, and each line a group's median. There is no test here: the rows of "
        "one sample are not independent, so test the samples' shares in frequencies.csv."
    )
    parts = [tag("p", text)]
    for head, cells in groups.items():
        width = max(172, 80 + 34 * len(set(cells)))
        charts = (
            picture(group_chart(view.cluster_name(k), shares, cells), width, 190, 56)
            for k, shares in enumerate(profiles.shares.T)
        )
        parts += [tag("h3", f"By {head}")] * bool(head) + [tag("div", *charts, class_="flow")]
    return section("groups", "Each cluster's share, by group", *parts)


def _quality(profiles: SampleProfiles, order: Sequence[int], cut: str) -> Element:
    samples, traits = profiles.samples, groupings(profiles)
    read = samples.source_sizes

    def row(i: int) -> list[Child]:
        kept, remark = samples.sizes[i], profiles.remarks[i]
        return [
            tag("b" if remark else "span", samples.names[i]),
            *(cells[i] for cells in traits.values()),
            f"{read[i]:,}",
            f"{kept:,}",
            number(kept / read[i] if read[i] else None, ".1%"),
            number(profiles.log_densities[i], ",.2f"),
            number(profiles.strays[i], ".1%"),
            tag("i", remark, **({"class_": "flag"} if remark else {})),
        ]

    text = (
        f"A stray row has a lower density than {STRAY:.0%} of the model's own. A sample is flagged "
        "if it has many, or if it is unlike the others."
    )
    heads: list[Child] = [
        "Sample",
        *traits,
        "Read",
        "Kept",
        "Kept (%)",
        "Mean log-density",
        "Stray",
        "",
    ]
    return section("quality", "The samples", tag("p", text + cut), table(heads, map(row, order)))
