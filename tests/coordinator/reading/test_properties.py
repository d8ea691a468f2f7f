"""Any table, saved in any mix of the usual ways, reads back exactly."""

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from em_coordinator.data.fittable import check_fittable
from em_shared.errors import InputError

# Each example overwrites the fixtures' one file, so sharing them is safe.
seeded = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
NAMES = ["height", "Größe", "CD4 (a.u.)", "mass, dry", 'the "x"', "a;b"]
VALUES = st.one_of(
    st.floats(-1e150, 1e150),
    st.integers(-(10**7), 10**7).map(float),
    st.integers(-(10**9), 10**9).map(lambda n: n / 1000),
)


@st.composite
def saved_tables(draw):
    """(names, rows, bytes of the file)."""
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
    row = st.lists(VALUES | st.just(np.nan), min_size=len(names), max_size=len(names))
    rows = draw(st.lists(row.filter(lambda r: not np.isnan(r).all()), min_size=1, max_size=12))
    # These prove the decimal mark, and keep every column from being constant or an index.
    for value in 0.5, 77.25:
        rows.insert(draw(st.integers(0, len(rows))), [value] * len(names))
    separator = draw(st.sampled_from(",;\t| "))
    mark, group = draw(st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")]))
    hole = draw(st.sampled_from(["NA", "nan", "#N/A", "NULL", *[""] * (separator != " ")]))
    quote_all, padded, trailing, labelled = (draw(st.booleans()) for _ in range(4))

    def line(cells):
        quoted = [
            '"' + cell.replace('"', '""') + '"'
            if quote_all or separator in cell or cell in NAMES[3:]
            else cell
            for cell in cells
        ]
        return (separator + " " * padded).join(quoted) + separator * trailing

    def number(value):
        text = format(value, ",").translate({ord(","): group, ord("."): mark})
        return hole if np.isnan(value) else text

    lines = [*draw(st.sampled_from([[], ["# exported today"], ["Survey of 2024", ""]]))]
    lines.append(line(["kind"] * labelled + names))
    for values in rows:
        lines += [""] * (draw(st.integers(0, 7)) == 7)
        lines.append(line(["naïve type"] * labelled + [number(value) for value in values]))
    end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return names, rows, (end.join(lines) + end * draw(st.integers(0, 2))).encode(encoding)


@seeded
@given(saved_tables())
def test_a_table_reads_back_exactly(read, chunking, table):
    names, rows, content = table
    dataset = read(content)
    assert list(dataset.columns) == names
    np.testing.assert_array_equal(dataset.rows, rows)


SCRAPS = [*'0123456789,,;.\t\n\n\n\r "#-ex%\0é', "NA", "1.5", "x,y\n", "1,2\n", "3.5,4\n", "Total"]


@seeded
@given(st.lists(st.sampled_from(SCRAPS), max_size=60).map("".join) | st.binary(max_size=60))
def test_any_content_gives_sound_rows_or_a_printable_refusal(read, chunking, content):
    try:
        dataset = read(content)
    except InputError as error:
        shown = [str(error)]
    else:
        shown = [*dataset.columns, *dataset.notes]
        assert dataset.rows.shape[1] == len(set(dataset.columns))
        assert dataset.rows.flags.c_contiguous
        assert not np.isinf(dataset.rows).any()
        assert not np.isnan(dataset.rows).all(axis=1).any()
    assert not any(ord(letter) < 32 for letter in "".join(shown))


@seeded
@given(
    st.integers(0, 1000),
    st.lists(st.sampled_from([1e-100, 1e-6, 1, 1e9, 1e100]), min_size=4, max_size=4),
    st.lists(st.sampled_from([0, 1e3, -1e9]), min_size=4, max_size=4),
    st.integers(0, 3),
    st.booleans(),
)
def test_collinearity_ignores_units_offsets_and_outliers(seed, units, offsets, outliers, tied):
    rows = np.random.default_rng(seed).normal(size=(60, 4))
    rows[:outliers] += 1e6
    if tied:
        rows[:, 3] = rows[:, 0] - 2 * rows[:, 2]
    try:
        check_fittable((rows + offsets) * units, "abcd", 2)
        verdict = ""
    except InputError as error:
        verdict = str(error).partition(":")[0]
    assert verdict == ("Columns 'a', 'c' and 'd' are collinear" if tied else "")
