"""Write FCS files, with the faults of real ones."""

import numpy as np


def fcs_file(
    channels,
    keywords=(),
    *,
    dtype="<f4",
    top=1024,
    gap=b"",
    tail=b"",
    stale_header=0,
    stale_text=0,
    supplement=b"",
    overrun=0,
    following=b"",
):
    """The bytes of a data set. `channels` maps a name, or a name and a marker, to its values.

    `gap` lies between TEXT and DATA. After DATA come `tail`, the `supplement` to TEXT, and the
    `following` data set. A keyword set to None is omitted.
    """
    events = np.column_stack(list(channels.values())).astype(dtype)
    data, kind = events.tobytes(), "I" if events.dtype.kind == "u" else "F"

    def segment(start):
        after = start + len(data) + len(tail)
        offsets = {
            "$BEGINDATA": start + stale_text,
            "$ENDDATA": start + stale_text + len(data) - 1,
            "$BEGINSTEXT": after * bool(supplement),
            "$ENDSTEXT": (after + len(supplement) - 1 + overrun) * bool(supplement),
            "$NEXTDATA": (after + len(supplement)) * bool(following),
        }
        text = {key: f"{offset:012}" for key, offset in offsets.items()}
        text |= {"$BYTEORD": "4,3,2,1" if dtype[0] == ">" else "1,2,3,4", "$DATATYPE": kind}
        text |= {"$MODE": "L", "$PAR": len(channels), "$TOT": len(events)}
        for n, key in enumerate(channels, start=1):
            name, marker = (key, None) if isinstance(key, str) else key
            text |= {f"$P{n}N": name, f"$P{n}S": marker, f"$P{n}B": 8 * events.itemsize}
            text |= {f"$P{n}E": "0,0", f"$P{n}R": top}
        pairs = (text | dict(keywords)).items()
        return "|" + "".join(f"{key}|{value}|" for key, value in pairs if value is not None)

    text_end = 58 + len(segment(0))
    start = text_end + len(gap)
    offsets = 58, text_end - 1, start + stale_header, start + stale_header + len(data) - 1, 0, 0
    header = "FCS3.1    " + "".join(f"{offset:8}" for offset in offsets)
    return (header + segment(start)).encode() + gap + data + tail + supplement + following
