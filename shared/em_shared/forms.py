"""The forms of sigma. All that the rest of the code knows of a form is in its entry in FORMS.

Write sigma = λ D A D', with volume λ, shape A and orientation D (Celeux and Govaert 1995). A form's
three letters say whether each is the Identity, Equal in all components, or Variable.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from em_shared.arrays import Array, diagonal_matrices, diagonals
from em_shared.errors import InputError
from em_shared.messages import Message
from em_shared.mixture import saves_by_diagonal

_FREEDOM = "IEV"


@dataclass(frozen=True)
class Form:
    name: str
    letters: str  # volume, shape, orientation
    description: str

    def __str__(self) -> str:
        return self.name

    @property
    def ties(self) -> bool:
        """Whether the components share a part, so that their M-steps must run together."""
        return "E" in self.letters

    @property
    def is_diagonal(self) -> bool:
        return self.letters[2] == "I"

    @property
    def is_spherical(self) -> bool:
        return self.letters[1] == "I"

    @property
    def is_free(self) -> bool:
        return self.letters == "VVV"

    def count_parameters(self, g: int, p: int) -> int:
        sizes, copies = (1, p - 1, p * (p - 1) // 2), {"I": 0, "E": 1, "V": g}
        return sum(size * copies[letter] for size, letter in zip(sizes, self.letters, strict=True))

    def contains(self, other: "Form") -> bool:
        pairs = zip(self.letters, other.letters, strict=True)
        return all(_FREEDOM.index(own) >= _FREEDOM.index(its) for own, its in pairs)

    def is_compact(self, p: int, q: int) -> bool:
        """Whether a fit keeps only the diagonal of each sigma."""
        return self.is_diagonal and saves_by_diagonal(p, q)

    def reduced(self, matrices: Array) -> Array:
        """Without the entries that the form repeats or holds at 0, as scikit-learn shapes them.

        The matrices may be compact.
        """
        if self.is_diagonal:
            matrices = diagonals(matrices) if matrices.ndim == 3 else matrices
            return np.array(matrices[:, 0] if self.is_spherical else matrices)
        return np.array(matrices[0] if self.letters == "EEE" else matrices)

    def expanded(self, reduced: Array, g: int, p: int) -> Array:
        """The inverse of `reduced`."""
        if self.is_diagonal:
            reduced = diagonal_matrices(reduced[..., None] if self.is_spherical else reduced)
            reduced = reduced * np.eye(p)
        return reduced * np.ones((g, 1, 1))


# The first four keep the names that scikit-learn gives them. The rest have mclust's.
FORMS = {
    form.name: form
    for form in (
        Form("full", "VVV", "a full Σ for each"),
        Form("tied", "EEE", "one Σ for all"),
        Form("diag", "VVI", "diagonal Σ"),
        Form("spherical", "VII", "spherical Σ"),
        Form("EII", "EII", "one spherical Σ for all"),
        Form("EEI", "EEI", "one diagonal Σ for all"),
        Form("VEI", "VEI", "diagonal Σ of one shape"),
        Form("EVI", "EVI", "diagonal Σ of one volume"),
        Form("VEE", "VEE", "Σ of one shape and orientation"),
        Form("EVE", "EVE", "Σ of one volume and orientation"),
        Form("VVE", "VVE", "Σ of one orientation"),
        Form("EEV", "EEV", "Σ of one volume and shape"),
        Form("VEV", "VEV", "Σ of one shape"),
        Form("EVV", "EVV", "Σ of one volume"),
    )
}
FULL = FORMS["full"]
_BY_ANY_NAME = {name.lower(): form for form in FORMS.values() for name in (form.name, form.letters)}


def forms_named(names: Iterable[str]) -> tuple[Form, ...]:
    """By name or by letters, in any case. "all" stands for every form."""
    found: list[Form] = []
    for name in names:
        if (key := name.strip().lower()) == "all":
            found += FORMS.values()
        elif key in _BY_ANY_NAME:
            found.append(_BY_ANY_NAME[key])
        else:
            text = "{covariance} does not know {}. Choose from: {}, VVV, EEE, VVI, VII, or all."
            raise InputError(Message(text, repr(name), ", ".join(FORMS)))
    return tuple(dict.fromkeys(found))
