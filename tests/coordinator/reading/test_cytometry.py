"""FCS files, with the faults of real instruments, and the steps that a model repeats."""

import io
import json

import flowio
import numpy as np
import pytest
from scipy.optimize import brentq

from em_coordinator.reading.options import ReadOptions
from em_shared.errors import InputError
from tests.support.reading import read_for_model

EVENTS = np.array([[10, 200, 1], [500, 0, 2], [1023, 40, 5], [77, 512, 6], [300, 90, 9]])
NAMES = "FSC-H", "FL1-H", "Time"
SPILLOVER = {"$SPILLOVER": "2,FL1-H,FSC-H,1,0.25,0.1,1"}


def fcs(keywords=(), events=EVENTS, bits=(16, 16, 16), order="little", kind="I", header_shift=0):
    """The bytes of an FCS 3.0 file. A keyword set to None is omitted."""
    if kind == "I":
        data = b"".join(
            int(value).to_bytes(size // 8, order)
            for event in events
            for value, size in zip(event, bits, strict=True)
        )
    else:
        data = events.astype(f"{'<' if order == 'little' else '>'}f{bits[0] // 8}").tobytes()
    start, end = 1024, 1023 + len(data)
    text = {"$BYTEORD": "1,2,3,4" if order == "little" else "4,3,2,1", "$DATATYPE": kind}
    text |= {"$MODE": "L", "$PAR": 3, "$TOT": len(events), "$BEGINDATA": start, "$ENDDATA": end}
    for n, (name, size) in enumerate(zip(NAMES, bits, strict=True), start=1):
        text |= {f"$P{n}S": "", f"$P{n}N": name, f"$P{n}B": size, f"$P{n}R": 1024}
    pairs = (text | dict(keywords)).items()
    segment = "/" + "".join(f"{k}/{str(v).replace('/', '//')}/" for k, v in pairs if v is not None)
    offsets = 58, 57 + len(segment), start + header_shift, end, 0, 0
    header = "FCS3.0    " + "".join(f"{offset:8}" for offset in offsets)
    return (header + segment).encode("latin-1").ljust(start) + data


FORMS = {
    "16 bits": fcs(),
    "24 bits, big-endian": fcs(bits=(24, 24, 24), order="big"),
    "mixed widths": fcs(bits=(16, 32, 8)),
    "floats": fcs(bits=(32, 32, 32), kind="F", order="big"),
    "doubles": fcs(bits=(64, 64, 64), kind="D"),
    "flags above the range": fcs(events=EVENTS + 4096),
    "wrong offset in HEADER": fcs(header_shift=-100),
    "wrong offset in TEXT": fcs({"$BEGINDATA": 900}),
    "offsets in TEXT only": fcs(header_shift=-1024),
    "end one too far": fcs({"$ENDDATA": 1054}),
    "FCS 2.0 without a count": fcs({"$TOT": None, "$BEGINDATA": None, "$ENDDATA": None}),
    "a byte that is not UTF-8": fcs({"CREATOR": "Questª", "$FIL": "/a/b/"}),
    "padding after DATA": fcs() + bytes(100),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_events_are_read_and_time_is_left_out(read, content):
    dataset = read(content)
    assert (dataset.columns, dataset.rows.tolist()) == (NAMES[:2], EVENTS[:, :2].tolist())
    assert dataset.left_out == (("Time", "the time of each event"),)
    assert dataset.preprocessing is None


def test_a_file_from_another_writer(read):
    events = np.random.default_rng(0).normal(size=(50, 2)).astype(np.float32)
    file = io.BytesIO()
    flowio.create_fcs(file, events.ravel().tolist(), ["B530", "R670"], ["CD3", "CD4/CD8"])
    dataset = read(file.getvalue(), columns=("cd4/cd8", "b530"))
    assert dataset.columns == ("R670", "B530")
    np.testing.assert_array_equal(dataset.rows, events[:, ::-1])


@pytest.mark.parametrize(("amplifier", "at_zero"), [("4,0", 1), ("4.0,0.1", 0.1)])
def test_gain_and_logarithmic_amplifiers(read, amplifier, at_zero):
    rows = read(fcs({"$P1G": 2.5, "$P2E": amplifier, "$P2G": 7})).rows
    np.testing.assert_allclose(rows[:, 0], EVENTS[:, 0] / 2.5)
    np.testing.assert_allclose(rows[:, 1], at_zero * 10 ** (EVENTS[:, 1] / 256))


def test_compensation_recovers_the_dyes_from_channels_that_are_not_fitted(read):
    fsc, fl1, time = EVENTS.T
    seen = np.column_stack([fsc + 0.25 * fl1, fl1 + 0.1 * fsc, time])
    content = fcs(SPILLOVER, seen, bits=(64, 64, 64), kind="D")
    rows = read(content, compensate=True, columns=("FL1-H",)).rows
    np.testing.assert_allclose(rows[:, 0], fl1, atol=1e-12)
    assert "--compensate" in read(content).notes[0]


def test_margins_are_judged_on_stored_values_of_the_fitted_channels(read):
    content = fcs({"$P2E": "4,1"})
    assert read(content, drop_margins=True).source_rows.tolist() == [0, 3, 4]
    assert read(content, drop_margins=True, columns=("FSC-H",)).source_rows.tolist() == [0, 1, 3, 4]
    floats = fcs(bits=(32, 32, 32), kind="F")
    assert read(floats, drop_margins=True).source_rows.tolist() == [0, 1, 3, 4]


def test_arcsinh_and_log(read):
    table = "x,y\n100,1\nNA,10\n0.1,1000\n"
    np.testing.assert_allclose(read(table, transform="log").rows, [[2, 0], [np.nan, 1], [-1, 3]])
    assert read(table, transform="arcsinh:5").rows[0, 0] == np.arcsinh(20)
    assert read(table, transform="arcsinh").rows[0, 0] == np.arcsinh(100 / 150)


def test_logicle_inverts_the_biexponential(read):
    t, w, m = 10_000, 1.0, 4.0
    # Parks, Roederer and Moore (2006), with the scale in decades and its top exactly at T.
    p = brentq(lambda p: 2 * p * np.log10(p) / (p + 1) - w, 1, 100, xtol=1e-14)

    def shape(decades):
        return 10 ** (decades - w) - p**2 * 10 ** (-(decades - w) / p) + p**2 - 1

    scale = np.array([0.25, 0.3, 0.6, 1.0])
    table = "x,y\nNA,1\n" + "".join(f"{x},{-x}\n" for x in t * shape(m * scale) / shape(m))
    rows = read(table, transform=f"logicle:{t},{w},{m}").rows
    np.testing.assert_allclose(rows[:, 0], [np.nan, *scale], rtol=1e-9)
    np.testing.assert_allclose(rows[1:, 1], 0.5 - scale, atol=1e-9)


@pytest.mark.parametrize("transform", [None, "arcsinh:5", "logicle"])
def test_a_model_repeats_its_steps(read, write, transform):
    content = fcs(SPILLOVER)
    fitted = read(content, compensate=True, drop_margins=True, transform=transform)
    stored = json.loads(json.dumps(fitted.preprocessing, allow_nan=False))
    again = read_for_model([write(content)], fitted.columns, stored, ReadOptions())
    np.testing.assert_array_equal(again.rows, fitted.rows)
    assert again.source_rows.tolist() == fitted.source_rows.tolist()


STEPS = {"drop_margins": False, "compensate": False, "transform": None}


@pytest.mark.parametrize(
    "stored",
    [
        [],
        {"compensate": True},
        STEPS | {"compensate": "yes"},
        STEPS | {"smooth": True},
        STEPS | {"transform": {"name": "sqrt"}},
        STEPS | {"transform": {"name": "arcsinh"}},
        STEPS | {"transform": {"name": "arcsinh", "cofactor": "5"}},
        STEPS | {"transform": {"name": "arcsinh", "cofactor": float("nan")}},
    ],
)
def test_steps_that_were_tampered_with_are_refused(write, stored):
    with pytest.raises(InputError, match="preprocessing"):
        read_for_model([write(fcs())], ["FSC-H"], stored, ReadOptions())


REFUSED = {
    "cut in DATA": (fcs()[:-1], {}, "holds 4 of its 5 events"),
    "cut in TEXT": (fcs()[:100], {}, "truncated"),
    "cut in HEADER": (fcs()[:20], {}, "truncated"),
    "more events than room": (fcs({"$TOT": 9}), {}, "no room for 9"),
    "no channel count": (fcs({"$PAR": None}), {}, "PAR is absent"),
    "histograms": (fcs({"$MODE": "U"}), {}, "histograms"),
    "packed bits": (
        fcs({"$P1B": 10, "$P2B": 10, "$P3B": 12}, bits=(16, 8, 8), events=EVENTS % 256),
        {},
        "width '10'",
    ),
    "no spillover": (fcs(), {"compensate": True}, "no spillover matrix"),
    "singular": (fcs({"SPILL": "2,1,2,1,1,1,1"}), {"compensate": True}, "no inverse"),
    "short matrix": (fcs({"SPILL": "2,1,2,1,0"}), {"compensate": True}, "malformed"),
    "unknown dye": (fcs({"SPILL": "2,1,PE,1,.1,0,1"}), {"compensate": True}, "names 'PE'"),
    "margins of a CSV file": ("x\n1\n2\n", {"drop_margins": True}, "not an FCS file"),
    "log of zero": (fcs(), {"transform": "log"}, "event 2 .*'FL1-H', 0 has no logarithm"),
    "unknown transform": (fcs(), {"transform": "sqrt"}, "no transform 'sqrt'"),
    "zero cofactor": (fcs(), {"transform": "arcsinh:0"}, "positive cofactor"),
    "too wide a logicle": (fcs(), {"transform": "logicle:1024,3"}, "W ≤ M/2"),
}


@pytest.mark.parametrize(("content", "options", "message"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_names_its_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)
