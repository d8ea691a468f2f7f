"""Formats that are not read. Each is named, with a way to convert it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Format:
    name: str  # completes "The file is ..."
    suffixes: str  # separated by spaces
    signature: bytes | None  # a pattern for the first bytes, after any decompression


@dataclass(frozen=True)
class Foreign(Format):
    remedy: str


def _with_pandas(call: str) -> str:
    return f"Save the table as CSV or Parquet, for example with pandas.{call}.to_csv(...)."


_UNPACK = "Unpack it, and name the table inside."
_EXPORT = "Export the table as CSV or Parquet."
JSON = Foreign(
    "JSON or JSON Lines",
    ".json .jsonl .ndjson",
    None,
    _with_pandas("read_json(...)") + " For JSON Lines, add lines=True.",
)
NPZ = Foreign("a NumPy .npz archive", ".npz", None, "Save one of its arrays with numpy.save.")
HDF5 = rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n"
FOREIGN = (
    Foreign(
        "an SPSS file with a password",
        "",
        rb".{8}ENCRYPTEDSAV",
        "Open it in SPSS, and save it without one.",
    ),
    Foreign(
        "a SAS catalog",
        ".sas7bcat",
        rb"\0{12}\xc2\xea\x81\x63",
        "It holds only labels. Name the .sas7bdat file beside it.",
    ),
    Foreign(
        "a SAS transport file of PROC CPORT",
        ".cpt",
        rb"\*\*COMPRESSED\*\* ",
        "Restore it with PROC CIMPORT in SAS, and name the .sas7bdat file.",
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
        "Save the table alone, with load and then saveRDS or write.csv in R.",
    ),
    Foreign(
        "an HDF5 file",
        ".h5 .hdf5 .hdf .he5 .loom .h5mu .h5seurat",
        HDF5,
        "Save one of its arrays as .npy with h5py, or a frame as CSV with "
        "pandas.read_hdf(...).to_csv(...).",
    ),
    Foreign(
        "a NetCDF file",
        ".nc",
        rb"CDF[\x01\x02\x05]|" + HDF5,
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
    JSON,
    NPZ,
)
