"""The data sets that ship with the package. bundled/README.md gives their credits."""

from dataclasses import dataclass
from pathlib import Path

from em_shared.errors import InputError


@dataclass(frozen=True)
class Example:
    name: str
    g: int
    truth: str | None = None

    @property
    def path(self) -> Path:
        return Path(__file__).parent / "bundled" / f"{self.name}.csv"


EXAMPLES = {
    example.name: example
    for example in (
        Example("ais", 2, "sex"),
        Example("faithful", 2),
        Example("geyser", 3),
        Example("iris", 3, "Species"),
    )
}


def example_named(name: str) -> Example:
    try:
        return EXAMPLES[name.strip().lower()]
    except KeyError:
        raise InputError(
            f"There is no example {name!r}. Choose one of: {', '.join(EXAMPLES)}."
        ) from None
