"""The options and arguments that several commands take."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from em_coordinator.data.dataset import Missing
from em_coordinator.reading.examples import EXAMPLES
from em_coordinator.reading.files import PARQUET_SUFFIXES
from em_coordinator.reading.options import ReadOptions
from em_shared.errors import InputError
from em_shared.logs import LogFormat

_PANEL = "Messages"


def option(panel: str, text: str, metavar: str | None = None, *names: str, **more: Any) -> Any:
    """An option whose help says its default in words, where it has one."""
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False, **more
    )


def comma_list(text: str | None) -> tuple[str, ...]:
    """The items of an option like A,B."""
    return tuple(name for name in (text or "").split(",") if name.strip())


@dataclass(frozen=True)
class DataOptions:
    """How to read a table, for a fit or for a model's predictions."""

    truth: Annotated[
        str | None, option("Data", "Known classes, only to score the result.", "COL")
    ] = None
    keep: Annotated[str | None, option("Data", "Columns to copy into the assignments.", "A,B")] = (
        None
    )
    missing: Annotated[
        Missing, option("Data", "Rows with holes. Default: use the cells that are there.")
    ] = Missing.USE
    sheet: Annotated[str | None, option("File", "The sheet of a workbook.", "NAME")] = None
    layer: Annotated[str | None, option("File", "Of an .h5ad file. Default: its X.", "NAME")] = None
    embedding: Annotated[
        str | None, option("File", "Of an .h5ad file: a key of obsm, such as X_pca.", "KEY")
    ] = None
    data_set: Annotated[
        int | None, option("File", "Of an FCS file with several. Default: the first.", "N")
    ] = None
    separator: Annotated[
        str | None, option("File", "One character, tab or space. Default: detected.", "CHAR")
    ] = None
    decimal: Annotated[
        str | None, option("File", "A point or a comma. Default: detected.", "CHAR")
    ] = None
    encoding: Annotated[
        str | None, option("File", "Such as cp1252. Default: detected.", "NAME")
    ] = None
    header_row: Annotated[
        int | None, option("File", "The line of the names, or 0 for none. Default: detected.", "N")
    ] = None
    compensate: Annotated[
        bool, option("Cytometry", "Apply the file's spillover matrix.", None, "--compensate")
    ] = False
    drop_margins: Annotated[
        bool, option("Cytometry", "Leave out events at a detector's limit.", None, "--drop-margins")
    ] = False
    transform: Annotated[
        str | None, option("Cytometry", "arcsinh, arcsinh:COFACTOR, logicle or log.", "NAME")
    ] = None
    linear: Annotated[
        str | None, option("Cytometry", "Columns that --transform leaves alone.", "A,B")
    ] = None
    spillover: Annotated[
        Path | None, option("Cytometry", "Compensate by this matrix.", "FILE.csv")
    ] = None
    panel: Annotated[
        Path | None,
        option("Cytometry", "Each channel's marker, whether it is fitted, its transform.", "FILE"),
    ] = None
    samples: Annotated[
        Path | None,
        option("Samples", "A table with each sample's file, and its group or batch.", "FILE"),
    ] = None
    sample_column: Annotated[
        str | None, option("Samples", "Names each row's sample. Default: its file does.", "COL")
    ] = None
    align: Annotated[
        bool, option("Samples", "Let each sample's populations be shifted.", None, "--align")
    ] = False
    where: Annotated[
        list[str] | None,
        option("Data", 'Keep these rows, as in "FSC-A > 10000". It may be repeated.', "CONDITION"),
    ] = None

    def options(self, **more: Any) -> ReadOptions:
        more |= {"keep": comma_list(self.keep), "linear": comma_list(self.linear)}
        more["where"] = tuple(self.where or ())
        return ReadOptions(**vars(self) | more)


@dataclass(frozen=True)
class LogOptions:
    quiet: Annotated[
        bool, typer.Option("--quiet", help="Show no progress or notes.", rich_help_panel=_PANEL)
    ] = False
    log_format: Annotated[
        LogFormat,
        typer.Option(help="The form of what goes to standard error.", rich_help_panel=_PANEL),
    ] = "text"
    debug: Annotated[
        bool,
        typer.Option("--debug", help="Log everything, and tracebacks.", rich_help_panel=_PANEL),
    ] = False


ExampleName = Annotated[
    str | None,
    typer.Option(metavar="NAME", help=f"Bundled data, in place of DATA: {', '.join(EXAMPLES)}."),
]
ModelPath = Annotated[
    Path, typer.Argument(metavar="MODEL.json", help="A fitted model.", show_default=False)
]
OutFile = Annotated[
    Path,
    typer.Option(
        metavar="FILE.csv",
        help="The file to write: .csv, .tsv or .parquet.",
        show_default=False,
    ),
]
ClusterCount = Annotated[
    int | None,
    typer.Option(
        "-k",
        "--clusters",
        metavar="K",
        help="Cut the tree of a model from `cluster` into so many clusters.",
        show_default=False,
    ),
]
ImputeFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE.csv", help="Also write the table with each hole's conditional mean."
    ),
]


FcsFolder = Annotated[
    Path | None,
    option("Samples", "Write each FCS file again, with the cluster as a channel.", "DIR"),
]


def refuse_overwriting(
    out: Path | None, inputs: Iterable[str | Path], suffixes: Sequence[str] = ()
) -> None:
    """It also refuses the name of a format that is not written: by default, all but a table's."""
    from em_coordinator.results.tables import TABLE_SUFFIXES, check_suffix

    if out is None:
        return
    for path in map(Path, inputs):
        if out.exists() and path.exists() and out.samefile(path):
            raise InputError(
                f"The output would replace the input {str(path)!r}. Choose another name."
            )
        if out.suffix.lower() in PARQUET_SUFFIXES and path.resolve() in out.resolve().parents:
            raise InputError(
                f"The output would become part of the input folder {str(path)!r}. "
                "Choose a place outside it."
            )
    check_suffix(out, suffixes or TABLE_SUFFIXES)
