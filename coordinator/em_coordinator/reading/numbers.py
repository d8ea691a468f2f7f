"""The ways in which people write a number, or its absence. All of it works on whole arrays."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from em_shared.arrays import Array, Flags

# What a cell is, as bits. "12" and "1,234" are numbers under both decimal marks.
EMPTY, MISSING, WORD, POINT, COMMA, MARKED, PERCENT = 0, 1, 2, 4, 8, 16, 32
NUMBER = POINT | COMMA
Kinds = NDArray[np.uint8]

# "none" or "-" may well name a class, but not a number.
NO_CLASS = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", "?")
NO_NUMBER = (
    *NO_CLASS,
    *("None", "nil", "missing", "n.a.", "#NA", "#NV", "NaT", "-nan", ".", "..", "...", "-"),
    *("--", "---", "1.#QNAN", "-1.#QNAN", "1.#IND", "-1.#IND", "nan(ind)", "-nan(ind)"),
)
_NO_NUMBER = pa.array(sorted({spelling.lower() for spelling in NO_NUMBER}))

_OTHER_MARK = {".": ",", ",": "."}
_BIT = {".": POINT, ",": COMMA}
_BEYOND_ASCII = (
    (r"\p{Cf}", ""),
    ("[−‐–—]", "-"),
    ("’", "'"),
    (r"\p{No}", "#"),  # or normalising would turn 10² into 102
)
# (a test that is quicker than the rewriting, pattern, replacement)
_DECORATIONS = (
    (r"""[\s"']""", r"""^(?:[\s"']|=")+|[\s"']+$""", ""),
    (r"\p{Sc}", r"^([-+(]?)\p{Sc} *(.)| *\p{Sc}$", r"\1\2"),
    (r"\(", r"^\(([\d.,' ]+)\)$", r"-\1"),  # an accountant's negative
    # SAP's negative. Without decimals it could be a grade, as 2- is.
    (r"\d-$", r"^(\d[\d.,' ]*[.,]\d+)-$", r"-\1"),
    (r"d[-+]", r"(\.\d*)d([-+]\d+)$", r"\1e\2"),  # Fortran's exponent
)


@dataclass(frozen=True)
class Notation:
    mark: str = "."  # the decimal mark
    ambiguous: str = ","  # marks that the file does not settle; a cell with one is refused
    percent: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether Arrow, told the mark, can be trusted with any cell that it accepts."""
        return self.mark not in self.ambiguous and not self.percent


def kinds_of(texts: pa.Array) -> Kinds:
    return _classified(texts)[1]


def parse_numbers(texts: pa.Array, notation: Notation) -> tuple[Array, Flags, Flags]:
    """Values with NaN where there is none; cells that give no value; the words among those."""
    if notation.mark == "." and notation.is_plain:
        with suppress(pa.ArrowInvalid):
            none = np.zeros(len(texts), bool)
            return floats(texts), none, none
    bare, kinds = _classified(texts)
    other = _OTHER_MARK[notation.mark]
    valid = (kinds & _BIT[notation.mark] > 0) & ((kinds & PERCENT > 0) == notation.percent)
    for mark in notation.ambiguous:
        valid &= ~_flags(pc.match_substring(bare, mark))
    plain = _rewritten(bare.filter(valid), f"[{other}' ]", f"[{other}' ]", "")
    plain = pc.replace_substring(plain, ",", ".")
    if notation.percent:
        # Shifting the exponent rounds once, as reading 0.123 does; dividing would round twice.
        plain = pc.binary_join_element_wise(plain, "e-2", "")
    values = np.full(len(texts), np.nan)
    values[valid] = floats(plain)
    return values, (kinds > MISSING) & ~valid, kinds == WORD


def floats(cells: pa.Array) -> Array:
    """Arrow's own reading of the cells, with NaN for a null."""
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def settle_notations(
    kinds: Kinds, likely_mark: str | None, given_mark: str | None
) -> list[Notation]:
    """The notation of each column of a sample (rows, columns).

    A cell such as 0,5 or 1,234.5 proves a mark. A column follows its own proofs, else those of
    the other columns if they agree. Failing that it takes `likely_mark`, unless it mixes 1.234
    with 987 as thousands do. With no `likely_mark`, a point is always a decimal point.
    """
    numbers, marked = (np.count_nonzero(kinds & bits, axis=0) for bits in (NUMBER, MARKED))
    points, commas = (np.count_nonzero(kinds & NUMBER == bit, axis=0) for bit in (POINT, COMMA))
    numeric = numbers >= np.count_nonzero(kinds == WORD, axis=0)
    own = np.where(points > commas, ".", np.where(commas > points, ",", ""))
    proven = set(own[numeric].tolist()) - {""}
    shared = proven.pop() if len(proven) == 1 else None
    percent = 2 * np.count_nonzero(kinds & PERCENT, axis=0) > numbers
    notations = []
    for j, own_mark in enumerate(own.tolist()):
        if mark := given_mark or own_mark or shared:
            ambiguous = ""
        else:
            mark = likely_mark or "."
            ambiguous = ".," if likely_mark and 0 < marked[j] < numbers[j] else _OTHER_MARK[mark]
        notations.append(Notation(mark, ambiguous, bool(percent[j])))
    return notations


def _grammar(mark: str) -> str:
    other = _OTHER_MARK[mark]
    grouped = [rf"[1-9]\d{{0,2}}(?:[{gap}]\d{{3}})+" for gap in (other, " ", "'")]
    if other == ",":
        grouped.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # lakhs and crores
    digits = rf"(?:\d+|{'|'.join(grouped)})(?:[{mark}]\d*)?|[{mark}]\d+"
    return rf"^[-+]?(?:(?:{digits})(?:e[-+]?\d+| ?%)?|inf|infinity)$"


def _classified(texts: pa.Array) -> tuple[pa.Array, Kinds]:
    """The cells without their decorations, and what each is."""
    bare = texts.fill_null("")
    if not pc.all(pc.string_is_ascii(bare), min_count=0).as_py():
        for pattern, replacement in _BEYOND_ASCII:
            bare = pc.replace_substring_regex(bare, pattern, replacement)
        bare = pc.utf8_normalize(bare, "NFKC")
    bare = pc.ascii_lower(bare)
    if pc.any(pc.match_substring_regex(bare, "|".join(d[0] for d in _DECORATIONS))).as_py():
        for decoration in _DECORATIONS:
            bare = _rewritten(bare, *decoration)
    kinds = np.zeros(len(bare), np.uint8)
    for mark, bit in _BIT.items():
        kinds[_flags(pc.match_substring_regex(bare, _grammar(mark)))] |= bit
    number = kinds > 0
    kinds[number & _flags(pc.match_substring_regex(bare, "[.,]"))] |= MARKED
    kinds[number & _flags(pc.ends_with(bare, "%"))] |= PERCENT
    kinds[~number] = WORD
    kinds[_flags(pc.is_in(bare, _NO_NUMBER))] = MISSING
    kinds[_flags(pc.equal(bare, ""))] = EMPTY
    return pc.ascii_rtrim(bare, " %"), kinds


def _rewritten(texts: pa.Array, test: str, pattern: str, replacement: str) -> pa.Array:
    if pc.any(pc.match_substring_regex(texts, test)).as_py():
        return pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _flags(truths: pa.Array) -> Flags:
    return np.asarray(truths.to_numpy(zero_copy_only=False))
