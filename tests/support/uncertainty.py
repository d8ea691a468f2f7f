"""Models and their intervals, through the engine."""

import math
from dataclasses import replace

from em_coordinator.engine.fit import fit
from em_coordinator.engine.intervals import intervals
from em_coordinator.executors.threads import ThreadExecutor
from tests.support.cases import dataset_of, single


def model_of(data, g, family, form="full", q=None, **options):
    with ThreadExecutor(1) as thread:
        return fit(dataset_of(data), single(g, family, form, q, **options), thread).model


def intervals_of(model, data, executor=None, classes=None, **options):
    dataset = replace(dataset_of(data), class_names={"labels": classes} if classes else {})
    with ThreadExecutor(1) as thread:
        return intervals(model, dataset, executor or thread, **options)


def given(found, component=None):
    """The quantities that have an interval in every row, and the notes of those that lack one."""
    rows = [each for each in found.rows if component in (None, each.component)]
    withheld = [each for each in rows if math.isnan(each.lower)]
    assert all(each.note and math.isnan(each.standard_error + each.upper) for each in withheld)
    names = {str(each.quantity) for each in rows} - {str(each.quantity) for each in withheld}
    return names, " ".join(dict.fromkeys(each.note for each in withheld))


def errors(found, *quantities):
    return [
        each.standard_error for each in found.rows if not quantities or each.quantity in quantities
    ]
