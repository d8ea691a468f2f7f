"""What the names of channels tell, in an FCS file or in a table that was exported from one."""

import re
from collections.abc import Sequence
from functools import lru_cache

CLUSTER_CHANNEL = "cluster"  # which is added to the files that are written
_LONGEST_NAME = 200  # characters that are looked at, which bounds the time of a match
_ELEMENT = (
    "(?:Y|I|Xe|Cs|Ba|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Ir|Pt|Bi|Pd|Cd|In|Rh|Sn|Te|Os|Pb)"
)
_MASS = r"(?:89|1\d\d|20\d)"
# As in 142Nd, Nd142Di and (Nd142)Di. The case tells cadmium's Cd114 from the marker CD114.
_METAL = re.compile(
    rf"(?<![A-Za-z\d])(?:{_MASS}{_ELEMENT}|(?!Cd\d+(?![\d)D])){_ELEMENT}{_MASS}\)?)(?:D[id])?"
    r"(?![A-Za-z\d])"
)
_COMPENSATED = re.compile(r"(?i)(?:fj)?comp[-_ .]+(.+)|(.+?)[-_ .]+\(?comp(?:ensated)?\)?|<(.+)>")
_OPTICS = re.compile(
    r"(?i)(?:[FS]SC?|FL ?\d+|FITC|PE|APC|PerCP|B?U?V\d{3}|(?:AF|Alexa\D{0,8})\d{3})"
    r"(?:[-_ .].*)?[-_ .](?:[AHW]|Lin|Log|Area|Height|INT)|FSC|SSC|FL\d+|[BRYGV]L?\d+-[AHW]"
)
_PULSE = re.compile(r"(?i)(.+)[-_ .](?:[AHW]|Lin|Log|Area|Height|Width)")
_CLUSTER_OF_DIFFERENTIATION = re.compile(r"(?<![A-Za-z])CD\d")

# These match a name in small letters, with one space between its words and numbers.
_HALF = r"(?:[lm]s[wb]|lo|low|hi|high|lower|upper|word|\d+)"
_BOOKKEEPING = {
    "the time of each event": re.compile(
        r"(?:(?:computed|elapsed|acq|acquisition|abs|absolute|event|real|run|system) ?)?"
        rf"(?:time|clock)(?: ?(?:stamp|ticks|{_HALF}|[mµμun]?s|m?sec|seconds|min))*"
        r"|time (?!of flight).*|hdr tm?|t ?[lm]sw|ticks?|camera timer"
    ),
    "a count of the events": re.compile(
        r"(?:events?|evt|cell|object|particle) ?(?:count|counter|number|num|no|nr|index|id|#)"
        rf"(?: ?{_HALF})?|events?|index|counter|hdr [cs]e"
    ),
    "the instrument's own record": re.compile(r"hdr v|event info|.* bits(?: \d+)*|drop phase"),
    "the cluster that an earlier fit gave each event": re.compile(rf"{CLUSTER_CHANNEL}(?: \d+)*"),
}
_BY_TYPE = {"time": "the time of each event", "index": "a count of the events"}  # FCS 3.2's $PnTYPE
_ACQUISITION = re.compile(
    r"(?:event|cell) ?length|center|offset|width|residual|amplitude|bead ?dist"
    r"|(?:bc separation|mahalanobis) dist|file ?(?:number|num)"
)


# Files that are pooled, or read in shares, bring the same names again and again.
_remembered = lru_cache(maxsize=4096)


@_remembered
def bookkeeping(name: str, marker: str = "", kind: str = "") -> str | None:
    """What a channel is, if it is a clock, a counter or the like."""
    for text in [name] if is_detector(name) else [name, marker]:
        words = _spaced(text)
        for reason, pattern in _BOOKKEEPING.items():
            if pattern.fullmatch(words):
                return reason
    return _BY_TYPE.get(kind.lower())


def describes_acquisition(name: str) -> bool:
    """On a mass cytometer. On others, Width is a measurement."""
    return _ACQUISITION.fullmatch(_spaced(name)) is not None


def split_header(name: str) -> tuple[str, str]:
    """The channel and the marker of an exported `channel :: marker`."""
    channel, _, marker = name.partition("::")
    return channel.strip(), marker.strip()


@_remembered
def has_metal(name: str) -> bool:
    return _METAL.search(name) is not None


def without_metal(marker: str) -> str:
    return _METAL.sub("", marker).strip("-_ ()") or marker


@_remembered
def before_compensation(name: str) -> str | None:
    """The channel from which an analysis program made this one."""
    match = _COMPENSATED.fullmatch(name[:_LONGEST_NAME])
    return match and match[match.lastindex or 0]


@_remembered
def is_detector(name: str) -> bool:
    return bool(_OPTICS.fullmatch(before_compensation(name) or name[:_LONGEST_NAME])) or has_metal(
        name
    )


def detector_of(name: str) -> str:
    """What the area, height and width of one pulse share."""
    return match[1] if (match := _PULSE.fullmatch(name)) else name


def names_antigen(name: str) -> bool:
    return _CLUSTER_OF_DIFFERENTIATION.search(name) is not None


def are_channels(names: Sequence[str]) -> bool:
    """Whether a table's header is a cytometer's. One name may be chance: SSC is also sediment."""

    def signs(name: str) -> int:
        if has_metal(name):  # a bare Cs137 is any laboratory's isotope
            return bool(re.search(r"[\d)]D[id]\b", name)) + names_antigen(name)
        return is_detector(split_header(name)[0]) + (" :: " in name)

    return sum(map(signs, names)) >= 2


def _spaced(name: str) -> str:
    """A unit in brackets is dropped."""
    bare = re.sub(r"[(\[].*", "", name[:_LONGEST_NAME]).lower()
    return " ".join(re.findall(r"[^\W\d_]+|\d+|#", bare))
