"""Phrases for messages. The user's text goes through repr, so no escape code survives."""

from collections.abc import Sequence

_LONGEST_QUOTE = 60
_LONGEST_LIST = 12


class WarningNote(str):
    """A note that the result may not be what the user means. --quiet does not hide it."""


def quoted(text: str) -> str:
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
