"""Building the page as a tree, in which every text and attribute is escaped when written."""

import math
from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element

Child = Element | str


def tag(name: str, /, *children: Child, **attributes: object) -> Element:
    """`class_` stands for class, and `stroke_width` for stroke-width."""
    spelt = {key.rstrip("_").replace("_", "-"): str(value) for key, value in attributes.items()}
    element = Element(name, spelt)
    for child in children:
        if not isinstance(child, str):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def table(heads: Sequence[Child], rows: Iterable[Sequence[Child]], caption: str = "") -> Element:
    """The first cell of a row is its heading. A wide table scrolls by itself."""
    head = tag("tr", *(tag("th", each, scope="col") for each in heads))
    body = (
        tag("tr", tag("th", first, scope="row"), *(tag("td", cell) for cell in rest))
        for first, *rest in rows
    )
    captions = [tag("caption", caption)] if caption else []
    whole = tag("table", *captions, tag("thead", head), tag("tbody", *body))
    return tag("div", whole, class_="scroll")


def section(name: str, title: str, *children: Child) -> Element:
    return tag("section", tag("h2", title), *children, id=name)


def number(value: float | None, form: str = ".4g") -> str:
    if value is None or math.isnan(value):
        return "–"
    # Four digits would turn an ordinary five-digit reading into a power of ten.
    text = format(value, ",.0f" if form == ".4g" and 1e3 <= abs(value) < 1e9 else form)
    return text.replace("-", "−").replace("inf", "∞")
