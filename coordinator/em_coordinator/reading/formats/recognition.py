"""Tell apart the formats that need an extra, and refuse those that are not read."""

import json
import re

from em_coordinator.reading.files import Source, suffix_of
from em_coordinator.reading.formats.foreign import FOREIGN, HDF5, JSON, NPZ, Foreign, Format
from em_coordinator.reading.formats.unpacking import plain_path
from em_coordinator.reading.text.encoding import wide_encoding
from em_shared.errors import InputError

_HEAD_BYTES = 1 << 12

DTA = Format("a Stata file", ".dta", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0")
SAV = Format("an SPSS file", ".sav .zsav", rb"\$FL[23]@\(#\)")
POR = Format("an SPSS portable file", ".por", rb".{40}ASCII SPSS PORT FILE|.{440,480}SPSSPORT")
SAS7BDAT = Format("a SAS file", ".sas7bdat .sd7", rb"\0{12}\xc2\xea\x81\x60")
XPORT = Format("a SAS transport file", ".xpt .xport", rb"HEADER RECORD\*{7}LIB")
RDS = Format(
    "an R data (RDS) file",
    ".rds",
    rb"X\n\0{3}[\x02\x03]|B\n[\x02\x03]\0{3}|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n",
)
H5AD = Format("an AnnData file", ".h5ad", HDF5)
# Where two have one signature, the suffix decides, or else the earlier is meant.
FORMATS = *FOREIGN, DTA, SAV, POR, SAS7BDAT, XPORT, RDS, H5AD


def recognised(source: Source) -> Format | None:
    """By its content or, unless that is text, by its suffix. Raises InputError if it is foreign."""
    head, suffix = source.head(_HEAD_BYTES), suffix_of(source.name)
    named = [each for each in FORMATS if suffix in each.suffixes.split()]
    found = [each for each in FORMATS if each.signature and re.match(each.signature, head, re.S)]
    if re.match(rb"PK\x03\x04.{26}[^\0/]+\.npy", head, re.S):
        found = [NPZ]
    elif _is_json(head):
        found = [JSON]
    elif H5AD in found and H5AD not in named and _holds_anndata(source):
        found = [H5AD]
    elif not found and not wide_encoding(head) and re.search(rb"[\0-\x08]", head.rstrip(b"\0")):
        found = [] if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) else named
    if not found:
        return None
    kind = next((each for each in found if each in named), found[0])
    if isinstance(kind, Foreign):
        raise InputError(f"{source.label} is {kind.name}, which is not read. {kind.remedy}")
    return kind


def _holds_anndata(source: Source) -> bool:
    """Only the groups in an HDF5 file tell. MuData has those of AnnData, and its modalities."""
    try:
        import h5py

        with h5py.File(plain_path(source), locking=False) as file:
            return "obs" in file and "var" in file and "mod" not in file
    except (ModuleNotFoundError, OSError, KeyError, RuntimeError):
        return False


def _is_json(head: bytes) -> bool:
    """A table may begin with a name such as [mg], or have a line of JSON above it."""
    text = head.decode(wide_encoding(head) or "utf-8-sig", "replace").lstrip()
    if not text.startswith(("{", "[")):
        return False
    try:
        _, end = json.JSONDecoder().raw_decode(text)
    except (ValueError, RecursionError):  # the head ends within the value
        return bool(re.match(r'(\[\s*)*\{\s*"|(\[\s*)+([-+.\w]+\s*,\s*){3}|\[\s*\[', text))
    return bool(re.match(r"\s*\Z|\s*\n\s*[\[{]", text[end:]))
