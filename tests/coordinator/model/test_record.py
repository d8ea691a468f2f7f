import json
from dataclasses import fields, replace

import pytest

from em_coordinator.fitting.settings import Criterion, Settings
from em_coordinator.model.file import record_entries, record_from
from em_coordinator.model.record import Record
from em_shared.families import FAMILIES
from em_shared.forms import FORMS
from em_shared.messages import in_python
from em_shared.steps.iterates import StopReason
from tests.support.cases import bundled, searched


@pytest.fixture(scope="module")
def record():
    options = {"starts": 2, "burn_in": 0, "max_iter": 1, "prior": 2.0, "ridge": (0.01,)}
    settings = Settings((3, 300), (FAMILIES["cfusn"],), skew_ranks=(1, 2), **options)
    result = searched(bundled("faithful"), settings)
    return replace(Record.of(result.best, 0.5).among(result), floor=(0.1, 0.2))


def test_every_field_comes_back_from_the_file_with_its_type(record):
    again = record_from(json.loads(json.dumps(record_entries(record))))
    for name in (field.name for field in fields(Record)):
        assert getattr(again, name) == getattr(record, name) is not None, name
    assert again.form is FORMS["full"]
    assert again.stop_reason is StopReason.MAX_ITER
    assert again.criterion is Criterion.BIC


def test_its_messages_speak_python_before_and_after_the_file(record):
    for each in record, record_from(json.loads(json.dumps(record_entries(record)))):
        assert each.warnings[0].endswith("Raise --max-iter.")
        assert each.worded(in_python).warnings[0].endswith("Raise max_iter.")
        assert each.worded(in_python).candidates[2].failure.endswith("Lower n_components.")


def test_what_is_not_understood_is_not_used_but_is_written_back():
    entries = {"n_rows": 5, "iterations": "many", "stop_reason": "bored", "author": ["x"]}
    record = record_from(entries)
    assert (record.n_rows, record.iterations, record.stop_reason) == (5, None, None)
    assert record_entries(record) == entries
