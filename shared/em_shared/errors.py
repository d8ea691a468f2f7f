"""The failures that the library raises. Each message names a cause and a remedy."""


class EmError(Exception):
    """Base of every failure that is explained to the user."""

    exit_status = 1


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
