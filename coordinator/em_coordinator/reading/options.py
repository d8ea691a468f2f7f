"""What the user says about how to read a file."""

from dataclasses import dataclass
from numbers import Integral

from em_coordinator.data.dataset import Missing
from em_shared.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line option of the same name."""

    columns: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    truth: str | None = None
    labels: str | None = None
    init_labels: str | None = None
    weights: str | None = None
    sheet: str | None = None
    missing: Missing = Missing.USE
    transform: str | None = None
    compensate: bool = False
    drop_margins: bool = False
    # These four overrule what is otherwise worked out from the file.
    decimal: str | None = None  # "." or ","
    separator: str | None = None  # one character, "tab" or "space"
    encoding: str | None = None
    header_row: int | None = None  # line of the column names, from 1; 0 when there is none
    data_set: int | None = None  # of an FCS file with several, from 1

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}. Give '.' or ','.")
        if self.data_set is not None and not (
            isinstance(self.data_set, Integral) and self.data_set >= 1
        ):
            raise InputError(f"--data-set is {self.data_set!r}. Give a whole number from 1 up.")
        if self.header_row is not None and self.header_row < 0:
            raise InputError(
                f"--header-row is {self.header_row}. Give the line of the column names, "
                "counted from 1, or 0 if there are no names."
            )
