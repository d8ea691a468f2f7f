"""Output for a terminal or a pipe whose encoding lacks some of our characters."""

import codecs
import io
import re
import sys
import unicodedata

SPELL = "em-spell"  # the name of an error handler for `str.encode`
_SIGNS = {"×": "x", "·": "*", "±": "+-", "≤": "<=", "≥": ">=", "≈": "~", "→": "->", "∞": "inf"}
_SIGNS |= {"−": "-", "–": "-", "—": "-", "‘": "'", "’": "'", "“": '"', "”": '"', "²": "^2"}
_UNDECODED = range(0xDC80, 0xDD00)  # Python's stand-ins for the bytes of a file's name


def spell_what_cannot_be_encoded() -> None:
    """From now on, standard output and error write Σ as Sigma if they must, and never fail."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL)


def _replace(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if ord(character) in _UNDECODED:
        return character.encode("ascii", "surrogateescape"), error.start + 1
    return _spelt(character), error.start + 1


def _spelt(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    plain = unicodedata.normalize("NFKD", character)
    name = unicodedata.name(plain[0], "")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    bare = "".join(each for each in plain if not unicodedata.combining(each))
    return bare if bare.isascii() else character.encode("ascii", "backslashreplace").decode()


codecs.register_error(SPELL, _replace)
