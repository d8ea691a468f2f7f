"""Messages that carry their settings as data, so that each front end names them in its own way.

    Message("{max_iter} is {}. Give a number from 0.", value)

reads "--max-iter is -1. …" on the command line, and "max_iter is -1. …" in Python.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from string import Formatter
from typing import Any, Self

_LONGEST_QUOTE = 60
_LONGEST_LIST = 12


@dataclass(frozen=True)
class Term:
    """Words that differ between the command and Python."""

    command: str
    python: str


class Setting(Enum):
    """A flag and, if it is not the member's name, the parameter that stands for it in Python."""

    COMPONENTS = "-g", "n_components"
    CLUSTERS = "-k", "n_clusters"
    FAMILY = ("--family",)
    SKEW_RANK = ("-q",)
    COVARIANCE = "--covariance", "covariance_type"
    CRITERION = ("--criterion",)
    NU = ("--nu",)
    FIX = "--fix", "fixed"
    PRIOR = ("--prior",)
    RIDGE = "--ridge", "reg_covar"
    INIT = ("--init",)
    STARTS = "--starts", "n_init"
    BURN_IN = ("--burn-in",)
    SEED = "--seed", "random_state"
    MAX_ITER = ("--max-iter",)
    TOL = ("--tol",)
    STOP = ("--stop",)
    ACCELERATE = ("--accelerate",)
    POINTS = "--points", "n_points"
    BLOCKS = "--blocks", "n_blocks"
    SPLIT = ("--split",)
    LEVEL = ("--level",)
    BOOTSTRAP = ("--bootstrap",)

    COLUMNS = ("--columns",)
    EXCLUDE = ("--exclude",)
    KEEP = ("--keep",)
    TRUTH = ("--truth",)
    LABELS = ("--labels",)
    INIT_LABELS = ("--init-labels",)
    WEIGHTS = ("--weights",)
    MISSING = ("--missing",)
    SHEET = ("--sheet",)
    SEPARATOR = ("--separator",)
    DECIMAL = ("--decimal",)
    ENCODING = ("--encoding",)
    HEADER_ROW = ("--header-row",)
    DATA_SET = ("--data-set",)
    TRANSFORM = ("--transform",)
    COMPENSATE = ("--compensate",)
    SPILLOVER = ("--spillover",)
    WHERE = ("--where",)
    LINEAR = ("--linear",)
    PANEL = ("--panel",)
    SAMPLES = ("--samples",)
    SAMPLE_COLUMN = ("--sample-column",)
    ALIGN = ("--align",)
    WRITE_FCS = ("--write-fcs",)
    LAYER = ("--layer",)
    EMBEDDING = ("--embedding",)
    DROP_MARGINS = ("--drop-margins",)
    OUT = "--out", "path"

    MEMORY = ("--memory",)
    THREADS = "--threads", "n_jobs"
    WORKERS = ("--workers",)
    COORDINATOR = ("--coordinator",)
    WAIT = "--wait", "wait_seconds"
    TOKEN_FILE = ("--token-file",)
    TLS_CERT = ("--tls-cert",)
    TLS_KEY = ("--tls-key",)
    TLS_CA = ("--tls-ca",)

    # No parameter stands for these, so they are flags in Python's messages too.
    DASK = "--dask", ""
    RESUME = "--resume", ""
    DEBUG = "--debug", ""
    HOST = "--host", ""
    PORT = "--port", ""
    HEALTH_PORT = "--health-port", ""
    METRICS_PORT = "--metrics-port", ""
    ALLOW = "--allow", ""
    WORKERS_CA = "--workers-ca", ""
    MAX_CALLS = "--max-calls", ""
    MAX_FITS = "--max-fits", ""
    MAX_QUEUE = "--max-queue", ""
    MAX_UPLOAD_MIB = "--max-upload-mib", ""
    CACHE_MIB = "--cache-mib", ""
    WORK_MIB = "--work-mib", ""

    def __init__(self, flag: str, parameter: str | None = None) -> None:
        self.command = flag
        self.python = self.name.lower() if parameter is None else parameter or flag

    def at(self, value: str | int) -> "Message":
        """The setting with a value, as it would be typed."""
        return Message("{}{}", self, Term(f" {value}", f"={value!r}"))


Part = str | Term | Setting


class Message(str):
    """As a string it is the command's wording, so any code that passes text on can carry it.

    In the template, a name in braces is a Setting, and empty braces take the next value. The
    user's own text belongs among the values.
    """

    parts: tuple[Part, ...]

    def __new__(cls, template: str, *values: object) -> Self:
        return cls.of(_filled(template, iter(values)))

    @classmethod
    def of(cls, parts: Iterable[Part]) -> Self:
        """The parts end to end."""
        flat = [each for part in parts for each in getattr(part, "parts", [part])]
        self = str.__new__(cls, "".join(p if isinstance(p, str) else p.command for p in flat))
        self.parts = tuple(flat)
        return self

    @property
    def settings(self) -> tuple[Setting, ...]:
        return tuple(dict.fromkeys(part for part in self.parts if isinstance(part, Setting)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).of, (self.parts,)


class WarningNote(Message):
    """A note that the result may not be what the user means. --quiet does not hide it."""


def in_python(text: str) -> str:
    parts = Message.of([text]).parts
    return "".join(part if isinstance(part, str) else part.python for part in parts)


def joined(separator: str, texts: Iterable[Part]) -> Message:
    """`separator.join`, which would keep only the command's wording."""
    return Message.of([each for text in texts for each in (separator, text)][1:])


def component(k: int) -> Term:
    """The number of component k. The command counts from 1, and Python from 0."""
    return Term(str(k + 1), str(k))


def _filled(template: str, values: Iterator[object]) -> Iterator[Part]:
    for text, name, spec, conversion in Formatter().parse(template):
        yield text
        if name:
            yield Setting[name.upper()]
        elif name is not None:
            value = Formatter().convert_field(next(values), conversion)
            yield value if isinstance(value, Part) else format(value, spec or "")


_BY_FLAG = {setting.command: setting for setting in Setting}


def spellings(text: str) -> list[tuple[str, str]]:
    """Each part in the command's words and in Python's, as it travels."""
    parts = Message.of([text]).parts
    return [(p, p) if isinstance(p, str) else (p.command, p.python) for p in parts if p != ""]


def from_spellings(pairs: Iterable[tuple[str, str]]) -> Message:
    return Message.of(a if a == b else _BY_FLAG.get(a, Term(a, b)) for a, b in pairs)


# Quoted text is the user's own, such as a column's name.
_STORED = re.compile(
    r"((?<!\w)'[^']*'|(?<![\w-])--?[a-z][a-z-]*|\bcomponents? \d+(?:(?:, | and )\d+)*)"
)


def recovered(text: str) -> Message:
    """A fit's warning or failure, from the plain text that files and the wire keep of it."""
    parts: list[Part] = []
    for position, piece in enumerate(_STORED.split(text)):
        if position % 2 and piece.startswith("component"):
            words = re.split(r"(\d+)", piece)
            parts += [component(int(word) - 1) if word.isdigit() else word for word in words]
        else:
            parts.append(_BY_FLAG.get(piece, piece))
    return Message.of(parts)


def quoted(text: str) -> str:
    """The user's text goes through repr, so no escape code survives."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def listed(names: Sequence[str], asides: Sequence[str] = ()) -> str:
    """Each name is followed by its aside in brackets, if it has one."""
    shown = [quoted(name) for name in names[:_LONGEST_LIST]]
    for j, aside in enumerate(asides[:_LONGEST_LIST]):
        shown[j] += f" ({quoted(aside)[1:-1]})" if aside else ""
    if len(names) > len(shown):
        shown.append(f"{len(names) - len(shown):,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
