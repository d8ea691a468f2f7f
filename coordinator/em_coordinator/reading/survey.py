"""Which columns are fitted. Runs of rows are surveyed apart, and their surveys add."""

from dataclasses import dataclass

from em_coordinator.reading.collecting import Collection, no_rows
from em_coordinator.reading.markers import Sightings
from em_coordinator.reading.measurements import Evidence
from em_coordinator.reading.selection import Selection, nothing_to_fit
from em_coordinator.reading.text.columns import text_reason
from em_shared.errors import InputError
from em_shared.messages import counted, quoted


@dataclass(frozen=True)
class _Fault:
    text: str
    finding: str  # a sentence that names the cell
    is_first_row: bool


@dataclass(frozen=True)
class _Findings:
    """Of one column."""

    excess_words: int  # over numbers
    fault: _Fault | None  # the first
    evidence: Evidence | None  # None if the column is used whatever it holds
    sightings: Sightings

    def __add__(self, later: "_Findings") -> "_Findings":
        return _Findings(
            self.excess_words + later.excess_words,
            self.fault or later.fault,
            self.evidence and later.evidence and self.evidence + later.evidence,
            self.sightings | {k: v for k, v in later.sightings.items() if k not in self.sightings},
        )


@dataclass(frozen=True)
class Survey:
    selection: Selection
    n_rows: int
    findings: dict[str, _Findings]

    @staticmethod
    def of(collection: Collection) -> "Survey":
        selection, findings = collection.selection, {}
        judged = {} if selection.named else {c.name: c for c in selection.columns}
        for name, numbers in collection.numbers.items():
            fault = evidence = None
            if (found := numbers.fault) is not None:
                finding = (
                    f"In {collection.cell(found.row, name)}, {quoted(found.text)} {found.problem}."
                )
                fault = _Fault(found.text, finding, collection.is_first_row(found.row))
            if name in judged and name in selection.candidates:
                evidence = Evidence.of(judged[name], numbers.pieces, collection.file_starts)
            seen = collection.sightings.get(name, {})
            findings[name] = _Findings(numbers.n_words - numbers.n_numbers, fault, evidence, seen)
        return Survey(selection, collection.n_rows, findings)

    def __add__(self, later: "Survey") -> "Survey":
        findings = {name: each + later.findings[name] for name, each in self.findings.items()}
        return Survey(self.selection, self.n_rows + later.n_rows, findings)

    def left_out(self) -> dict[str, str]:
        """With the reasons."""
        reasons = dict(self.selection.left_out)
        # Where every column rises, the rows are sorted or made up, and none stands out as a clock.
        evidence = (found.evidence for found in self.findings.values())
        all_rise = all(each.keeps_rising for each in evidence if each is not None)
        for column in self.selection.columns:
            found = self.findings.get(column.name)
            if found is None or found.evidence is None:
                continue
            reason = found.evidence.against(column)
            if found.evidence.keeps_rising and not all_rise:
                reason = reason or "a clock or a counter, as it keeps rising"
            if found.fault is not None:
                if found.excess_words > 0:
                    reason = text_reason(found.fault.text)
                elif reason in ("empty", "constant"):
                    reason = None  # the cells that could not be read may be what varies
            if reason is not None:
                reasons[column.name] = reason
        return reasons

    def likely_columns(self) -> list[str]:
        left_out = self.left_out()
        return [name for name in self.selection.candidates if name not in left_out]

    def columns(self) -> list[str]:
        """For a survey of all the rows. Raises InputError if the columns cannot be used."""
        if not self.n_rows:
            raise no_rows("the files")
        if not (columns := self.likely_columns()):
            raise nothing_to_fit(self.left_out(), f"the data's {counted(self.n_rows, 'row')}")
        remedies = dict.fromkeys(columns, "leave the column out with --exclude")
        if (weights := self.selection.roles.get("weights")) is not None:
            remedies[weights] = "choose another column for --weights"
        for name, remedy in remedies.items():
            if fault := self.findings[name].fault:
                hint = " If the line holds the column names, give --header-row."
                raise InputError(
                    f"{fault.finding} Correct the cell, or {remedy}.{hint * fault.is_first_row}"
                )
        return columns
