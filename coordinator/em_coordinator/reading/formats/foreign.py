"""Formats that are not read. Each is named, with a way to convert it."""

import json
import re
from dataclasses import dataclass

from em_coordinator.reading.files import Source, suffix_of
from em_coordinator.reading.text.encoding import wide_encoding
from em_shared.errors import InputError

_HEAD_BYTES = 1 << 12


@dataclass(frozen=True)
class Foreign:
    name: str  # completes "The file is ..."
    suffixes: str  # separated by spaces
    signature: bytes | None  # a pattern for the first bytes, after any decompression
    remedy: str


def _with_pandas(call: str) -> str:
    return f"Save the table as CSV or Parquet, for example with pandas.{call}.to_csv(...)."


_UNPACK = "Unpack it, and name the table inside."
_EXPORT = "Export the table as CSV or Parquet."
_JSON = Foreign(
    "JSON or JSON Lines",
    ".json .jsonl .ndjson",
    None,
    _with_pandas("read_json(...)") + " For JSON Lines, add lines=True.",
)
_NPZ = Foreign("a NumPy .npz archive", ".npz", None, "Save one of its arrays with numpy.save.")
_HDF5 = rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n"
# Where two have one signature, the suffix decides, or else the earlier is meant.
FOREIGN = (
    Foreign(
        "a Stata file",
        ".dta",
        rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0",
        _with_pandas("read_stata(...)"),
    ),
    Foreign("an SPSS file", ".sav .zsav", rb"\$FL[23]@\(#\)", _with_pandas("read_spss(...)")),
    Foreign(
        "an SPSS portable file",
        ".por",
        rb".{40}ASCII SPSS PORT FILE|.{440,480}SPSSPORT",
        "Save the table as CSV in SPSS, or with haven::read_por and write.csv in R.",
    ),
    Foreign(
        "a SAS file", ".sas7bdat .sd7", rb"\0{12}\xc2\xea\x81\x60", _with_pandas("read_sas(...)")
    ),
    Foreign(
        "a SAS transport file",
        ".xpt .xport .cpt",
        rb"HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\* ",
        "Save the table as CSV, with PROC EXPORT in SAS or pandas.read_sas(...).to_csv(...).",
    ),
    Foreign(
        "a MATLAB file",
        ".mat",
        # Version 4 has no mark. It begins with a type, two sizes, a flag and a name's length.
        rb"MATLAB \d\.\d MAT-file|[\0-\x34]\0{3}.{8}[\0\x01]\0{3}[\x02-\x40]\0{3}[A-Za-z]",
        "Save the table as CSV, with writetable or writematrix in MATLAB.",
    ),
    Foreign(
        "an RData file",
        ".rdata .rda",
        rb"RD[ABX][23]\r?\n[ABX]\r?\n",
        "Save the table as CSV, with load and write.csv in R.",
    ),
    Foreign(
        "an R data (RDS) file",
        ".rds",
        rb"X\n\0{3}[\x02\x03]|B\n[\x02\x03]\0{3}|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n",
        "Save the table as CSV, with readRDS and write.csv in R.",
    ),
    Foreign(
        "an HDF5 file",
        ".h5 .hdf5 .hdf .he5 .loom .h5mu .h5seurat",
        _HDF5,
        "Save one of its arrays as .npy with h5py, or a frame as CSV with "
        "pandas.read_hdf(...).to_csv(...).",
    ),
    Foreign(
        "an AnnData (h5ad) file, which is HDF5",
        ".h5ad",
        _HDF5,
        "Save the table as Parquet, with anndata.read_h5ad(...).to_df().to_parquet(...).",
    ),
    Foreign(
        "a NetCDF file",
        ".nc",
        rb"CDF[\x01\x02\x05]|" + _HDF5,
        "Save the table as CSV, with xarray.open_dataset(...).to_dataframe().to_csv(...).",
    ),
    Foreign(
        "a Feather (Arrow IPC) file",
        ".feather .arrow .arrows .ipc",
        rb"ARROW1\0\0|FEA1\0|\xff{4}..\0\0",
        _with_pandas("read_feather(...)"),
    ),
    Foreign(
        "a Python pickle",
        ".pkl .pickle .joblib",
        rb"\x80[\x02-\x05]|\([dl]p\d\n|c(copy_reg|numpy\.[\w.]+|pandas\.[\w.]+)\n\w+\np\d\n",
        "Opening one can run any code. If you trust it, save the table as CSV with "
        "pandas.read_pickle(...).to_csv(...).",
    ),
    Foreign("an ORC file", ".orc", rb"ORC[\0-\x08\x0e-\x1f]", _with_pandas("read_orc(...)")),
    Foreign("an Avro file", ".avro", rb"Obj\x01", _EXPORT),
    Foreign(
        "an fst file", ".fst", None, "Save the table as CSV, with read_fst and write.csv in R."
    ),
    Foreign("an SQLite database", ".sqlite .sqlite3", rb"SQLite format 3\0", _EXPORT),
    Foreign("a DuckDB database", ".duckdb", rb".{8}DUCK.\0", _EXPORT),
    Foreign(
        "a Matrix Market file",
        ".mtx",
        rb"%%MatrixMarket",
        "Read it with scipy.io.mmread, and save it as a dense array with numpy.save.",
    ),
    Foreign(
        "HTML or XML",
        ".html .htm .xml",
        rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)[\s>]",
        "Open it in a spreadsheet, and save the table as CSV or xlsx.",
    ),
    Foreign("a PDF document", ".pdf", rb"%PDF-\d", _EXPORT),
    Foreign("a tar archive", ".tar .tgz", rb".{257}ustar(\0|  \0)", _UNPACK),
    Foreign("a 7-Zip archive", ".7z", rb"7z\xbc\xaf", _UNPACK),
    Foreign("a RAR archive", ".rar", rb"Rar!\x1a\x07", _UNPACK),
    Foreign("compressed with Zstandard", ".zst", rb"\x28\xb5\x2f\xfd", _UNPACK),
    Foreign("compressed with LZ4", ".lz4", rb"\x04\x22\x4d\x18", _UNPACK),
    _JSON,
    _NPZ,
)


def refuse_foreign(source: Source) -> None:
    """By its content or, unless that is text, by its suffix."""
    head, suffix = source.head(_HEAD_BYTES), suffix_of(source.name)
    named = [each for each in FOREIGN if suffix in each.suffixes.split()]
    found = [each for each in FOREIGN if each.signature and re.match(each.signature, head, re.S)]
    if re.match(rb"PK\x03\x04.{26}[^\0/]+\.npy", head, re.S):
        found = [_NPZ]
    elif _is_json(head):
        found = [_JSON]
    elif not found and not wide_encoding(head) and re.search(rb"[\0-\x08]", head.rstrip(b"\0")):
        found = [] if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) else named
    if found:
        foreign = next((each for each in found if each in named), found[0])
        raise InputError(f"{source.label} is {foreign.name}, which is not read. {foreign.remedy}")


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
