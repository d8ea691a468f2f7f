"""The keywords of a data set, changed so that FCS 3.1 allows them and they say what we read."""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np

from em_coordinator.reading.cytometry.data_set import DataSet
from em_coordinator.reading.cytometry.keywords import Keywords
from em_coordinator.reading.cytometry.naming import CLUSTER_CHANNEL
from em_coordinator.reading.cytometry.spillover import Compensation, read_matrices
from em_coordinator.reading.names import distinct_names, folded, tidy
from em_coordinator.results.fcs_segments import OFFSETS, escaped

# Before each extra keyword. None can then be taken for the standard's or an instrument's.
_EXTRA = "EM_"
_ORIGINAL = "ORIGINAL_"  # before a keyword whose value is changed or withdrawn, to keep that value
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905

Changes = dict[str, str | None]  # None withdraws a keyword


def written_keywords(
    data: DataSet, word: np.dtype[Any], ranges: Sequence[float], extra: Mapping[str, str]
) -> dict[str, str]:
    """All but the offsets. `ranges` has one for each channel, and the last for the clusters."""
    keywords, names = data.keywords, _names(data)
    # A stale keyword of a channel that is not there would describe the new one.
    changes: Changes = {
        key: None
        for key in keywords.values
        if (match := re.fullmatch(r"\$P(\d{1,9})(\D.*)", key))
        and (match[2] == "DATATYPE" or not 0 < int(match[1]) < len(names))
    }
    for j, name in enumerate(names[:-1]):
        changes |= {f"$P{j + 1}N": name} | _scale(data, j, word, ranges[j])
    own = {"N": names[-1], "S": names[-1], "E": "0,0", "R": _decimal(ranges[-1])}
    changes |= {f"$P{len(names)}{letter}": value for letter, value in own.items()}
    changes |= _matrices(data, names) | _times(keywords)
    changes["$UNICODE"] = None  # all text is UTF-8 now
    keys = distinct_names([_EXTRA + escaped(key, "$").upper() for key in extra])
    changes |= zip(keys, extra.values(), strict=True)

    text = _storage(word, len(names), data.events.count) | _stamp()
    for key, value in {**keywords.values, **changes}.items():
        if value is not None and key and key not in OFFSETS:
            text.setdefault(key if key[0] == "$" else keywords.spellings.get(key, key), value)
    for key, value in changes.items():
        if keywords.text(key) not in ("", (value or "").strip()):
            name = _ORIGINAL + key.lstrip("$")
            while name in keywords.values or name in text:
                name = _ORIGINAL + name
            text[name] = keywords.values[key]
    return text


def _storage(word: np.dtype[Any], width: int, count: int) -> dict[str, str]:
    kind = "I" if word.kind == "u" else "F" if word.itemsize == 4 else "D"
    text = {"$NEXTDATA": "0", "$MODE": "L", "$BYTEORD": "1,2,3,4", "$DATATYPE": kind}
    text |= {"$PAR": str(width), "$TOT": str(count)}
    return text | {f"$P{n}B": str(8 * word.itemsize) for n in range(1, width + 1)}


def _stamp() -> dict[str, str]:
    now = datetime.now()
    return {
        "$ORIGINALITY": "DataModified",
        "$LAST_MODIFIED": now.strftime(f"%d-{_MONTHS[now.month - 1]}-%Y %H:%M:%S"),
        "$LAST_MODIFIER": "multinode-em",
    }


def _names(data: DataSet) -> list[str]:
    """Distinct, and free of the commas that part the names in a matrix. The new channel is last."""
    distinct = distinct_names([name.replace(",", "_") for name in data.names])
    given = [data.keywords.text(f"$P{n}N") for n in range(1, len(distinct) + 1)]
    names = [old if tidy(old) == new else new for old, new in zip(given, distinct, strict=True)]
    return [*names, distinct_names([*map(folded, names), CLUSTER_CHANNEL])[-1]]


def _scale(data: DataSet, j: int, word: np.dtype[Any], top: float) -> Changes:
    channel, keywords, key = data.channels[j], data.keywords, f"$P{j + 1}"
    if channel.fault:
        return {}  # its scale is unknown, and a guess would give wrong values that look right
    is_logarithmic = channel.decades and word.kind == "u"
    amplifier = (channel.decades, channel.factor) if is_logarithmic else (0, 0)
    gain = keywords.number(f"{key}G")
    return {
        f"{key}R": _decimal(top if is_logarithmic else math.ceil(top)),
        f"{key}E": _stating(keywords.text(f"{key}E"), *amplifier),
        f"{key}G": None if channel.decades and gain != 1 else _positive(keywords, f"{key}G"),
    }


def _matrices(data: DataSet, names: Sequence[str]) -> Changes:
    """Each that can be used, by the channels' names. The best also gets the standard's keyword."""
    usable = {}
    for key, found in read_matrices(data.keywords, data.names).items():
        if isinstance(found, Compensation) and found.covered:
            head = ",".join([str(len(found.covered)), *(names[j] for j in found.covered)])
            cells = data.keywords.text(key).removeprefix(head + ",")
            usable[key] = f"{head},{_stating(cells, *found.spill.flat)}"
    return {"$SPILLOVER": next(iter(usable.values()), None), **usable}


def _times(keywords: Keywords) -> Changes:
    """Earlier versions have years of two digits, and sixtieths of a second."""
    changes: Changes = {"$TIMESTEP": _positive(keywords, "$TIMESTEP")}
    date = rf"(?i)(\d\d?)[- ]({'|'.join(_MONTHS)})[- ](\d\d|\d{{4}})"
    if match := re.fullmatch(date, keywords.text("$DATE")):
        year = datetime.strptime(match[3], "%y").year if len(match[3]) == 2 else match[3]
        changes["$DATE"] = f"{int(match[1]):02}-{match[2]}-{year}"
    for key in "$BTIM", "$ETIM":
        if match := re.fullmatch(r"(\d\d:\d\d:\d\d):([0-5]\d)", keywords.text(key)):
            changes[key] = f"{match[1]}.{round(int(match[2]) * 100 / 60):02}"
    return changes


def _positive(keywords: Keywords, key: str) -> str | None:
    value = keywords.number(key)
    return _stating(keywords.text(key), value) if value else None


def _stating(text: str, *values: float) -> str:
    """The text itself, if it is a plain list of just these numbers."""
    try:
        is_right = tuple(map(float, text.split(","))) == values
    except ValueError:
        is_right = False
    return text if is_right else ",".join(map(_decimal, values))


def _decimal(value: float) -> str:
    return str(int(value)) if value == int(value) else repr(float(value))
