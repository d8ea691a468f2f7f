import re

import numpy as np
import pytest

from em_coordinator.cli.fit_options import parse_counts
from em_coordinator.executors.threads import ThreadExecutor
from em_coordinator.fitting.settings import Criterion, Settings
from em_shared.errors import InputError
from em_shared.families import FAMILIES
from em_shared.forms import FORMS
from tests.support.cases import assert_same_bits, bundled, random_mixture, searched, simulate


def search(components, families, forms=("full",), criterion="bic", **options):
    chosen, forms = tuple(FAMILIES[name] for name in families), tuple(FORMS[name] for name in forms)
    return Settings(tuple(components), chosen, forms, (), Criterion(criterion), **options)


def test_three_skewed_clusters_need_three_skewed_components_but_more_normal_ones():
    rows = simulate(random_mixture("cfust", g=3, gap=25.0, skew=4.0, nu=8.0), 1200)[0]
    skewed, normal = (searched(rows, search((), [family])) for family in ("cfust", "normal"))
    assert skewed.best.mixture.g == 3
    assert [each.g for each in skewed.candidates] == [1, 2, 3, 4]
    assert normal.best.mixture.g > 3


def test_faithful_has_two_normal_components():
    assert searched(bundled("faithful"), search((), ["normal"])).best.mixture.g == 2


def test_a_richer_model_never_scores_lower():
    # One start and few iterations, so that only the seeding can keep the order.
    four = "full", "diag", "tied", "spherical"
    options = search([3], FAMILIES, four, starts=1, burn_in=0, max_iter=3)
    found = searched(bundled("ais", ["Fe", "SSF"]), options).candidates
    value = {(c.family.name, c.form.name): c.fit.log_likelihood for c in found}
    chains = [
        ("normal", "t", "skew-t", "cfust"),
        ("cauchy", "t", "unrestricted-skew-t", "cfust"),
        ("normal", "skew-normal", "cfusn", "cfust"),
        ("normal", "unrestricted-skew-normal", "unrestricted-skew-t"),
    ]
    orders = [[value[name, form] for name in chain] for chain in chains for form in four]
    for forms in ("spherical", "diag", "full"), ("tied", "full"):
        orders += [[value[name, form] for form in forms] for name in FAMILIES]
    assert min(np.diff(order).min() for order in orders) > -0.01  # the bound on nu


@pytest.mark.parametrize("criterion", Criterion)
def test_the_smallest_criterion_wins(criterion):
    result = searched(
        bundled("faithful"), search([1, 2, 3], ["normal"], ["full", "tied"], criterion, starts=4)
    )
    values = [getattr(each.fit, criterion) for each in result.candidates]
    assert result.chosen == np.argmin(values)


def test_failed_and_collapsed_candidates_are_listed_and_cannot_win():
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.standard_normal((60, 2)), rng.standard_normal((60, 1)) * [1, -1] + 9])
    result = searched(rows, search([1, 2, 500], ["normal"], starts=3))
    sound, collapsed, refused = result.candidates
    assert result.best is sound.fit
    assert collapsed.fit.bic < sound.fit.bic
    assert re.search(r"component \d .*collapsed.* tied", collapsed.failure)
    assert refused.fit is None
    assert "500" in refused.failure


def test_a_search_does_not_depend_on_the_threads():
    options = search([1, 2], ["normal", "t", "skew-t"], starts=3)
    with ThreadExecutor(1) as one, ThreadExecutor(4) as four:
        first, second = (searched(bundled("faithful"), options, each) for each in (one, four))
    for a, b in zip(first.candidates, second.candidates, strict=True):
        assert_same_bits(a.fit.mixture, b.fit.mixture)


def test_numbers_of_components():
    assert parse_counts("-g", "4, 1-2") == (1, 2, 4)
    for text in "0", "3-1", "two", "", "1,,2", "2.5":
        with pytest.raises(InputError, match="-g is"):
            parse_counts("-g", text)


def test_a_seed_from_a_simpler_family_does_not_hold_a_richer_one_back():
    rows = simulate(random_mixture("cfust", g=1, p=4, skew=3.0), 150)[0]
    alone, listed = (
        searched(rows, search([1], names)) for names in (["cfust"], ["skew-t", "cfust"])
    )
    assert listed.candidates[1].fit.log_likelihood > alone.best.log_likelihood - 0.2
