"""The failures that the library raises. Each message names a cause and a remedy."""

from em_shared.messages import Message, Setting, in_python


class EmError(Exception):
    """Base of every failure that is explained to the user."""

    exit_status = 1
    is_in_python = False  # whether it names Python's parameters, or else the command's flags

    def __str__(self) -> str:
        return in_python(self.args[0]) if self.is_in_python else str(self.message)

    @property
    def message(self) -> Message:
        return Message.of(self.args[:1])

    @property
    def settings(self) -> tuple[Setting, ...]:
        """Those that the message names, as its cause or in its remedy."""
        return self.message.settings


class InputError(EmError, ValueError):
    """The data, a model or an option cannot be used."""

    exit_status = 2


class NoFitError(EmError, RuntimeError):
    """No start led to a valid fit."""


class DegenerateError(EmError, ArithmeticError):
    """A step met parameters or sums that no longer describe a distribution.

    It is a property of the job, so running the job elsewhere gives the same failure.
    """


class UnavailableError(EmError, ConnectionError):
    """No worker or coordinator can be used."""

    exit_status = 3
