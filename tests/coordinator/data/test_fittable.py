import numpy as np
import pytest

from em_coordinator.data.fittable import check_fittable
from em_shared.errors import InputError


def normal(n, p=3):
    return np.random.default_rng(0).normal(size=(n, p))


def refusal(rows, g=2, **options):
    """The message, or None if the rows are accepted."""
    try:
        check_fittable(rows, [f"c{j}" for j in range(rows.shape[1])], g, **options)
    except InputError as error:
        return str(error)
    return None


def test_too_few_rows():
    assert "1 row of positive weight, too few" in refusal(normal(1), 1, full_covariance=False)
    assert "3 rows and 3 columns" in refusal(normal(3))
    assert refusal(normal(3), full_covariance=False) is None
    assert refusal(normal(4)) is None
    assert "0 rows of positive weight" in refusal(normal(9), weights=np.zeros(9))


@pytest.mark.parametrize("value", [1e9, np.nan])
def test_a_constant_or_empty_column_is_named(value):
    rows = normal(20)
    rows[:, 1] = value
    rows[0, 1] = np.nan
    assert "in 'c1': constant" in refusal(rows, full_covariance=False)


def test_rows_of_no_weight_do_not_count():
    rows = normal(20)
    rows[1:, 0] = 5
    assert refusal(rows) is None
    assert "'c0'" in refusal(rows, weights=np.arange(20.0))


def test_g_above_the_distinct_rows():
    rows = np.tile([[0.0, 1], [-0.0, 1], [2, np.nan], [2, -np.nan], [3, 5]], (3000, 1))
    assert "only 3 distinct rows" in refusal(rows, 4, full_covariance=False)
    rows[7777] = 9
    assert refusal(rows, 4, full_covariance=False) is None


@pytest.mark.parametrize("holes", [0, 0.2])
@pytest.mark.parametrize(("n", "p"), [(200, 4), (20_000, 4), (2000, 60)])
def test_only_the_collinear_columns_are_named(n, p, holes):
    rows = normal(n, p)
    absent = np.random.default_rng(1).random((n, p)) < holes
    absent[:, :4] &= np.arange(n)[:, None] % 2 == 0
    assert refusal(np.where(absent, np.nan, rows)) is None
    rows[:, 3] = 100 - rows[:, 0] - rows[:, 1]
    rows = np.where(absent, np.nan, rows.astype(np.float32) if holes == 0 else rows)
    assert "Columns 'c0', 'c1' and 'c3' are collinear" in refusal(rows)
    assert refusal(rows, full_covariance=False) is None


def test_what_the_sample_misses_is_found_in_the_rest():
    rows = normal(100_000)
    rows[:, 1] = 0
    rows[:, 2] = rows[:, 0]
    rows[54_321, 1] = rows[12_345, 2] = 9
    assert refusal(rows) is None


def test_strong_correlation_is_not_collinearity():
    rows = normal(500)
    rows[:, 2] = rows[:, 0] + 1e-4 * rows[:, 2]
    assert refusal(rows) is None


def test_a_relation_must_hold_in_rows_with_unrelated_holes():
    rows = normal(40)
    rows[:20, 1] = rows[:20, 0]
    rows[20:, 2] = np.nan
    assert refusal(rows) is None
