"""The forms of sigma. All that the rest of the code knows of a form is in its entry in FORMS.

Write sigma = λ D A D', with volume λ, shape A and orientation D (Celeux and Govaert 1995). A form's
three letters say whether each is the Identity, Equal in all components, or Variable.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from em_shared.arrays import Array, diagonal_matrices, diagonals

_FREEDOM = "IEV"


@dataclass(frozen=True)
class Form:
    name: str
    letters: str  # volume, shape, orientation
    description: str
    # From the (g, p, p) scatters and the (g,) counts to the sigmas that explain them best.
    update: Callable[[Array, Array], Array]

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

    def tidy_roots(self, roots: Array) -> Array:
        """Cholesky factors, the free coordinates, made equal where rounding has parted them."""
        if self.is_spherical:
            roots = roots[:, :1, :1] * np.eye(roots.shape[1])
        return np.repeat(roots[:1], len(roots), axis=0) if self.ties else roots

    def addable(self, extra: Array) -> Array:
        """Of positive matrices that should be added to the sigmas, what keeps their form."""
        if self.ties:
            extra = np.repeat(extra.sum(axis=0, keepdims=True), len(extra), axis=0)
        if self.is_diagonal:
            return diagonal_matrices(diagonals(extra)) * (not self.is_spherical)
        return extra

    def compact(self, matrices: Array) -> Array:
        """Without the entries that the form repeats or holds at 0, as scikit-learn shapes them."""
        if self.is_diagonal:
            matrices = diagonals(matrices)[:, 0] if self.is_spherical else diagonals(matrices)
        return np.array(matrices[0] if self.ties else matrices)

    def expanded(self, compact: Array, g: int, p: int) -> Array:
        """The inverse of `compact`."""
        if self.is_diagonal:
            compact = diagonal_matrices(compact[..., None] if self.is_spherical else compact)
            compact = compact * np.eye(p)
        return compact * np.ones((g, 1, 1))


def _own(scatter: Array, counts: Array) -> Array:
    return scatter / counts[:, None, None]


def _pooled(scatter: Array, counts: Array) -> Array:
    return np.repeat(scatter.sum(axis=0, keepdims=True) / counts.sum(), len(counts), axis=0)


def _variances(scatter: Array, counts: Array) -> Array:
    return diagonal_matrices(diagonals(_own(scatter, counts)))


def _mean_variance(scatter: Array, counts: Array) -> Array:
    variances = diagonals(_own(scatter, counts))
    return diagonal_matrices(
        np.broadcast_to(variances.mean(axis=1, keepdims=True), variances.shape)
    )


FORMS = {
    form.name: form
    for form in (
        Form("full", "VVV", "a full Σ for each", _own),
        Form("tied", "EEE", "one Σ for all", _pooled),
        Form("diag", "VVI", "diagonal Σ", _variances),
        Form("spherical", "VII", "spherical Σ", _mean_variance),
    )
}
FULL = FORMS["full"]
