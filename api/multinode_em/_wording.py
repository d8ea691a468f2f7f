"""The engine's messages name command-line options and count from 1. These are Python's."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from em_shared.errors import EmError

_PARAMETERS = {
    "-g": "n_components",
    "-q": "skew_rank",
    "--covariance": "covariance_type",
    "--fix": "fixed",
    "--points": "n_points",
    "--blocks": "n_blocks",
    "--seed": "random_state",
    "--starts": "n_init",
    "--threads": "n_jobs",
    "--wait": "wait_seconds",
    "--weights": "weights",
}
_PHRASES = {
    " out with --exclude": " out",
    "fewer with --columns": "fewer",
    "--covariance diag": "covariance_type='diag'",
    "Add --init MODEL.json": "Give init",
}
# Quoted text is the user's own, such as a column's name.
_OPTION = re.compile(r"(?<!\w)'[^']*'|(?<![\w-])(-[gq]|--[a-z]+(?:-[a-z]+)*)(?![\w-])")
_COMPONENTS = re.compile(r"\bcomponents? \d+(?:(?:, | and )\d+)*")
# These belong to the servers' commands, wherever the message is shown.
_SERVER_OPTIONS = "--allow", "--cache", "--host", "--port", "--memory", "--max-fits", "--debug"


def with_parameters(message: str) -> str:
    def parameter(match: re.Match[str]) -> str:
        if (option := match[1]) is None or option.startswith(_SERVER_OPTIONS):
            return match[0]
        return _PARAMETERS.get(option, option[2:].replace("-", "_"))

    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return _OPTION.sub(parameter, message)


def as_python(warning: str) -> str:
    """A fit's warning with Python's parameters, and its components counted from 0."""

    def from_zero(match: re.Match[str]) -> str:
        return re.sub(r"\d+", lambda number: str(int(number[0]) - 1), match[0])

    return _COMPONENTS.sub(from_zero, with_parameters(warning))


@contextmanager
def python_errors() -> Iterator[None]:
    try:
        yield
    except EmError as error:
        error.args = (with_parameters(str(error)),)
        raise
