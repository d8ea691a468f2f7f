import json

import numpy as np
import pytest

from em_coordinator.model.file import from_json, record_entries, to_json
from em_coordinator.model.model import Model
from em_coordinator.model.record import Record
from em_shared.errors import InputError
from em_shared.families import FAMILIES
from tests.support.cases import assert_same_bits, random_mixture

# Format 1, as users hold it. It must open in every later release.
FORMAT_1 = """{"format": 1, "family": "cfust", "columns": ["Ht", "Wt"],
 "components": [{"weight": 1.0, "mu": [172.1, 64.0], "sigma": [[40.2, 31.0], [31.0, 55.3]],
                 "delta": [[9.1, 1.2], [8.0, 6.5]], "nu": 12.4}]}"""


@pytest.mark.parametrize("family", FAMILIES)
def test_every_float_round_trips_as_strict_json(family):
    mixture = random_mixture(family, g=3, p=3)
    text = to_json(
        Model(FAMILIES[family], ("a", 'b"\n', "ç"), mixture, None, ("x",), Record(n_rows=3))
    )
    document = json.loads(text, parse_constant=pytest.fail)
    assert np.shape(document["components"][0]["delta"]) == (3, mixture.q)
    model = from_json(text)
    assert_same_bits(model.mixture, mixture)
    assert (model.columns, model.classes, record_entries(model.record)) == (
        ("a", 'b"\n', "ç"),
        ("x",),
        {"n_rows": 3},
    )


def test_the_first_four_keys_make_a_model():
    assert from_json(FORMAT_1).mixture.delta.tolist() == [[[9.1, 1.2], [8.0, 6.5]]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format": 1', '"format": 99', "Upgrade"),
        ('"cfust"', '"gamma"', "no family"),
        ('"cfust"', '"skew-t"', "2 × 1"),
        ('"cfust"', '"cfusn"', "give null"),
        ('"cfust"', '"unrestricted-skew-t"', "diagonal"),
        ('"Wt"', '"Ht"', "distinct"),
        ('"weight": 1.0', '"weight": 0.5', "sum of 1"),
        ('"mu"', '"mean"', "'mu' is missing"),
        ("172.1", "NaN", "finite"),
        ("172.1", '"172.1"', "finite"),
        ("[8.0, 6.5]", "[8.0]", "delta of component 1"),
        ("55.3", "5.3", "positive definite"),
        ("[31.0, 55.3]", "[3.0, 55.3]", "symmetric"),
        ("12.4", "-1", "at least"),
        ("}]}", "}", "not JSON"),
    ],
)
def test_a_broken_model_is_explained(old, new, words):
    with pytest.raises(InputError, match=words):
        from_json(FORMAT_1.replace(old, new))


def test_a_start_is_matched_to_the_labels_by_name():
    model = Model(FAMILIES["t"], ("x", "y"), random_mixture("t", g=3), None, ("a", "b"))
    arranged = model.arranged_for(("b", "c"))
    assert arranged.classes == ("b", "c", "a")
    np.testing.assert_array_equal(arranged.mixture.mu, model.mixture.mu[[1, 2, 0]])
    with pytest.raises(InputError, match="'d' is not in the start"):
        model.arranged_for(("c", "d"))
