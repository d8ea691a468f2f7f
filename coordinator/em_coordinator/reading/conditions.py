"""The conditions of --where. They are parsed by these few rules, and never run as code."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from em_shared.errors import InputError
from em_shared.messages import Message, quoted

_SIGNS: dict[str, Callable[[Any, Any], Any]] = {
    "<=": operator.le,
    ">=": operator.ge,
    "!=": operator.ne,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}
_TURNED = {"<": ">", ">": "<", "<=": ">=", ">=": "<="}
_QUOTED = r"""(?:"[^"]*"|'[^']*'|`[^`]*`)"""
_JOINS = rf"{_QUOTED}|(?P<or>\|\|?|\s+or\s+)|(?P<and>&&?|\s+and\s+)|(?P<sign>{'|'.join(_SIGNS)})"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class ColumnTest:
    column: str
    sign: str
    value: float | str

    def holds(self, cells: Any) -> Any:
        return _SIGNS[self.sign](cells, self.value)


Condition = list[list[ColumnTest]]  # It holds where all of any one list do.


def parse_condition(text: str) -> Condition:
    condition: Condition = [[]]
    terms, start = list[str](), 0
    for found in [*re.finditer(_JOINS, text, re.IGNORECASE), None]:
        if found is not None and found.lastgroup is None:
            continue
        terms.append(text[start : found and found.start()].strip())
        start = found.end() if found else len(text)
        if found is not None and found.lastgroup == "sign":
            terms.append(found[0])
            continue
        if len(terms) not in (3, 5) or not all(terms):
            raise _refusal(text)
        pairs = (terms[at : at + 3] for at in range(0, len(terms) - 1, 2))
        condition[-1] += [_comparison(text, *each) for each in pairs]
        terms = []
        condition += [[]] * (found is not None and found.lastgroup == "or")
    return condition


def _comparison(text: str, column: str, sign: str, value: str) -> ColumnTest:
    if re.fullmatch(_NUMBER, column):
        column, sign, value = value, _TURNED.get(sign, sign), column
    is_number = re.fullmatch(_NUMBER, value)
    if re.fullmatch(_NUMBER, column) or (not is_number and sign in _TURNED):
        raise _refusal(text)
    return ColumnTest(_unquoted(column), sign, float(value) if is_number else _unquoted(value))


def _unquoted(term: str) -> str:
    return term[1:-1] if re.fullmatch(_QUOTED, term) else term


def _refusal(text: str) -> InputError:
    template = (
        "{where} cannot read {}. Compare a column with a number or a word, as in 'FSC-A > 10000', "
        "'0 < CD3 <= 5' or 'site != north', and join comparisons with and or or."
    )
    return InputError(Message(template, quoted(text)))
