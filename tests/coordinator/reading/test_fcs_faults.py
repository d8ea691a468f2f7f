"""FCS files whose offsets, keywords, ranges and matrices are wrong: right values, or a refusal."""

import gzip
import re
import tracemalloc

import numpy as np
import pytest

from em_coordinator.reading.options import ReadOptions
from em_shared.errors import InputError
from tests.support.fcs import fcs_file
from tests.support.reading import read_for_model

EVENTS = np.random.default_rng(0).integers(200, 800, (60, 3))
CHANNELS = dict(zip(["FSC-A", ("FITC-A", "CD3"), ("PE-A", "CD4")], EVENTS.T, strict=True))
JUNK = np.random.default_rng(1).bytes(2000)
SPILL = np.array([[1, 0.2], [0.05, 1]])
MATRIX = {"$SPILLOVER": "2,FITC-A,PE-A,1,0.2,0.05,1"}
STORAGE = {
    "10 bits": {"dtype": "<u2"},
    "16 bits": {"dtype": ">u2", "top": 65536},
    "floats": {"dtype": "<f4"},
}
SURROUNDINGS = {
    "bare": {},
    "checksum": {"tail": b"00000000"},
    "vendor's bytes": {"tail": JUNK},
    "zeros after": {"tail": bytes(2000)},
    "blanks before": {"gap": b" " * 50},
    "padded": {"gap": b" " * 50, "tail": bytes(2000)},
    "another set": {"following": fcs_file(CHANNELS)},
}


def notes(dataset):
    return " ".join(dataset.notes)


@pytest.mark.parametrize("storage", STORAGE.values(), ids=STORAGE)
@pytest.mark.parametrize("around", SURROUNDINGS.values(), ids=SURROUNDINGS)
def test_either_offset_may_be_stale_by_any_amount(read, storage, around):
    for which in "stale_header", "stale_text":
        for shift in -200, -50, -34, -12, -2, -1, 1, 2, 4, 6, 12, 46, 1000:
            dataset = read(fcs_file(CHANNELS, **storage, **around, **{which: shift}))
            assert dataset.rows.tolist() == EVENTS.tolist(), (which, shift)
            assert "They are read from byte" in notes(dataset)


@pytest.mark.parametrize("shift", [-34, -1, 1, 12])
@pytest.mark.parametrize("tail", [b"", b"00000000"])
def test_both_offsets_may_be_stale_if_the_events_fill_the_file(read, shift, tail):
    content = fcs_file(CHANNELS, dtype="<u2", stale_header=shift, stale_text=shift, tail=tail)
    assert read(content).rows.tolist() == EVENTS.tolist()
    assert read(gzip.compress(content)).rows.tolist() == EVENTS.tolist()


def test_text_that_is_said_to_end_within_the_events_does_not_move_them(read):
    content = fcs_file(CHANNELS, tail=JUNK)
    content = content[:18] + b"%8d" % (int(content[18:26]) + 1) + content[26:]
    assert read(content).rows.tolist() == EVENTS.tolist()


BLOCK = EVENTS[::-1].astype("<f4").tobytes()
UNDECIDED = {
    "events all around": {"gap": BLOCK, "tail": BLOCK, "stale_text": 24},
    "two whole blocks": {"tail": BLOCK, "stale_text": len(BLOCK)},
    "both within TEXT": {"tail": JUNK, "stale_text": -20, "stale_header": -20},
}


@pytest.mark.parametrize("layout", UNDECIDED.values(), ids=UNDECIDED)
def test_offsets_that_nothing_decides_are_refused(read, layout):
    with pytest.raises(InputError, match=r"Cannot tell where .* HEADER puts the events at byte"):
        read(fcs_file(CHANNELS, **layout))


def test_a_cut_file_is_not_read_from_the_stale_place_that_still_fits(read):
    with pytest.raises(InputError, match="cut short"):
        read(fcs_file(CHANNELS, gap=b" " * 48, stale_header=-24)[:-10])


UNNEEDED = {
    "range": ({"$P1R": "NA"}, "<f4"),
    "range of linear integers": ({"$P1R": "NA"}, "<u2"),
    "gain": ({"$P1G": "-1.#QNAN0"}, "<u2"),
    "amplifier of floats": ({"$P2E": "none"}, "<f4"),
    "ten bits in words": ({"$P1B": 10, "$P2B": 10, "$P3B": 10}, "<u2"),
    "eighteen bits in words": ({"$P1B": 18, "$P2B": 18, "$P3B": 18}, ">u4"),
    "width of floats": ({"$P3B": "NA"}, "<f4"),
    "count": ({"$TOT": "NA"}, "<f4"),
    "next data set": ({"$NEXTDATA": 99999}, "<f4"),
}


@pytest.mark.parametrize(("keywords", "dtype"), UNNEEDED.values(), ids=UNNEEDED)
def test_a_wrong_keyword_that_is_not_needed_gets_a_note(read, keywords, dtype):
    dataset = read(fcs_file(CHANNELS, keywords, dtype=dtype))
    assert dataset.rows.tolist() == EVENTS.tolist()
    assert next(iter(keywords)) in notes(dataset)


@pytest.mark.parametrize("keywords", [{"$P3E": "4,1", "$P3R": "NA"}, {"$P3E": "log"}])
def test_a_channel_that_cannot_be_scaled_costs_only_itself(read, keywords):
    content = fcs_file(CHANNELS, keywords, dtype="<u2")
    assert read(content, exclude=("CD4",)).rows.tolist() == EVENTS[:, :2].tolist()
    with pytest.raises(InputError, match=r"scale the channel 'PE-A'.*\$P3[ER] is"):
        read(content)


def test_events_beyond_the_count_are_mentioned(read):
    assert "room for about 60" in notes(read(fcs_file(CHANNELS, {"$TOT": 40})))


@pytest.mark.parametrize(
    ("supplement", "overrun", "marker"),
    [
        (b"|$P1S|size|", 10**11, "size"),
        (b"|$P1S|size|$P9S|cut sho", 40, "size"),
        (b"$P1S|size|", 0, "size"),
        (JUNK, 0, None),
    ],
)
def test_what_is_sound_of_a_supplement_is_read(read, supplement, overrun, marker):
    dataset = read(
        fcs_file(CHANNELS, supplement=supplement, overrun=overrun), columns=[marker or "FSC-A"]
    )
    assert dataset.rows[:, 0].tolist() == EVENTS[:, 0].tolist()
    assert "supplemental TEXT" in notes(dataset)


@pytest.mark.parametrize("cells", ["1,0.2,0.05,1", "1,0,2,0,05,1", "1,00,0,20,0,05,1,00"])
def test_a_matrix_may_have_decimal_commas(read, cells):
    dataset = read(fcs_file(CHANNELS, {"SPILL": f"2,FITC-A,PE-A,{cells}"}), compensate=True)
    np.testing.assert_allclose(dataset.rows[:, 1:] @ SPILL, EVENTS[:, 1:])
    assert ("decimal commas" in notes(dataset)) == ("." not in cells)


RENAMED = dict(zip(["FSC-A", "FJComp-FITC-A", "FJComp-PE-A"], EVENTS.T, strict=True))
NO_COMPENSATION = {
    "done": (RENAMED, MATRIX, "already compensated"),
    "no values": (CHANNELS, {"$SPILLOVER": "2,FITC-A,PE-A"}, "has no values"),
    "ambiguous commas": (CHANNELS, {"SPILL": "2,FITC-A,PE-A,1,0,2,5,1"}, "malformed"),
    "a channel twice": (CHANNELS, {"SPILL": "2,PE-A,PE-A,1,0.2,0,1"}, "'PE-A' twice"),
    "FCS 3.0": (CHANNELS, {"$COMP": "2,1,0.2,0.05,1"}, r"\$COMP"),
}


@pytest.mark.parametrize(
    ("channels", "keywords", "cause"), NO_COMPENSATION.values(), ids=NO_COMPENSATION
)
def test_compensation_is_not_advised_where_it_cannot_work(read, channels, keywords, cause):
    content = fcs_file(channels, keywords)
    assert "--compensate" not in notes(read(content))
    with pytest.raises(InputError, match=cause):
        read(content, compensate=True)


def test_compensation_is_not_advised_where_it_changes_nothing_or_was_done(read):
    assert "--compensate" not in notes(read(fcs_file(CHANNELS, {"SPILL": "2,2,3,1,0,0,1"})))
    assert "--compensate" not in notes(read(fcs_file(CHANNELS | RENAMED, MATRIX)))


def test_a_ceiling_is_no_limit_unless_events_pile_up_under_it(read):
    def kept(values, top, name="FITC-A"):
        return len(read(fcs_file({name: values}, top=top), drop_margins=True).rows)

    smooth = np.random.default_rng(0).uniform(0.5, 2.9, 200)
    assert kept(smooth, 3) == 200
    assert kept(EVENTS[:, 0], EVENTS[:, 0].max() + 1) == 60
    assert kept(EVENTS[:, 0], 512, "Nd142Di") == 60
    assert kept(np.minimum(smooth, 2.5), 3) == np.count_nonzero(smooth < 2.5)
    assert kept([5, 262143, 7], 262144) == 2


def test_a_data_set_is_chosen_and_the_model_keeps_it(read, write):
    finer = {name: 64 * values for name, values in CHANNELS.items()}
    third = fcs_file({"FSC-A": [1, 5, 2]})
    content = fcs_file(CHANNELS, dtype="<u2", following=fcs_file(finer, MATRIX, following=third))
    assert "data set 1 of 3 is read. --data-set" in notes(read(content))
    assert read(content, data_set=3).rows.tolist() == [[1], [5], [2]]
    second = read(content, data_set=2)
    for options, factor in (ReadOptions(), 64), (ReadOptions(data_set=1), 1):
        again = read_for_model([write(content)], second.columns, second.preprocessing, options)
        assert again.rows.tolist() == (factor * EVENTS).tolist()
    for file, options, message in [
        (content, {"compensate": True}, "Data set 2 has one"),
        (content, {"data_set": 4}, "holds 3 data sets"),
        (content, {"data_set": 0}, "from 1 up"),
        ("x\n1\n2\n", {"data_set": 2}, "not an FCS file"),
    ]:
        with pytest.raises(InputError, match=message):
            read(file, **options)


VALUES = (
    b"",
    b"0",
    b"-1",
    b"1",
    b"7",
    b"NA",
    b"1e308",
    b"1e-320",
    b"nan",
    b"9" * 14,
    b"9" * 400,
    b"4,0",
    b"D",
    b"\xff",
)


def mutated(rng):
    keywords = MATRIX | {"$P2E": "4,1", "$P1G": 2}
    content = fcs_file(
        CHANNELS,
        keywords,
        dtype=rng.choice(["<u2", ">f4"]),
        supplement=b"|A1|b|",
        following=fcs_file(CHANNELS, keywords) * int(rng.integers(2)),
    )
    for _ in range(rng.integers(1, 4)):
        at, value = int(rng.integers(10, 500)), VALUES[rng.integers(len(VALUES))]
        values = list(re.finditer(rb"\|\$\w+\|([^|]*)", content))
        match rng.integers(6):
            case 0:
                content = content[: rng.integers(10, len(content) + 1)]
            case 1:
                content = content[:at] + rng.bytes(1) + content[at + 1 :]
            case 2:
                at = 10 + 8 * (at % 4)
                content = content[:at] + value[:8].rjust(8) + content[at + 8 :]
            case _ if values:
                start, stop = values[rng.integers(len(values))].span(1)
                content = content[:start] + value.ljust(stop - start) + content[stop:]
    return gzip.compress(content) if rng.random() < 0.1 else content


@pytest.mark.filterwarnings("error")
def test_a_mutated_file_gives_a_result_or_a_clear_error_in_little_memory(read):
    rng, outcomes = np.random.default_rng(0), []
    read(fcs_file(CHANNELS))  # the readers are imported
    tracemalloc.start()
    try:
        for _ in range(250):
            flags = dict(zip(["compensate", "drop_margins"], rng.random(2) < 0.3, strict=True))
            try:
                rows = read(mutated(rng), data_set=1 + (rng.random() < 0.2), **flags).rows
                outcomes.append(len(rows) > 0 and not np.isinf(rows).any())
            except InputError:
                outcomes.append(None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert set(outcomes) == {True, None}
    assert peak < 30e6
