"""The observed information against an independent Hessian, and all that it must not claim."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from em_coordinator.engine import advice
from em_coordinator.engine import intervals as engine
from em_coordinator.grouping.tree import Tree
from em_coordinator.model.model import Model
from em_coordinator.model.record import Record
from em_shared.block import Block
from em_shared.errors import InputError
from em_shared.families import FAMILIES, Parameter
from em_shared.forms import FORMS
from em_shared.mixture import Mixture
from tests.support import hessian
from tests.support.cases import bundled, random_mixture, simulate, with_holes
from tests.support.uncertainty import errors, given, intervals_of, model_of

ALL = {"weight", "mu", "sigma", "mean"}
FAITHFUL = bundled("faithful")


def assert_agrees(model, block, **options):
    found = intervals_of(model, block, **options)
    expected = hessian.standard_errors(block, model.mixture, model.constraints)
    place = {name: j for j, name in enumerate(model.columns)}
    ratios = []
    for each in found.rows:
        key = (
            each.component,
            each.quantity,
            place.get(each.row),
            place.get(each.column, each.column),
        )
        if math.isnan(each.standard_error):
            assert not expected[key] > 0, each  # it is fixed, or does not exist
        else:
            ratios.append(each.standard_error / expected[key])
            assert each.lower < each.estimate < each.upper
    np.testing.assert_allclose(ratios, 1, rtol=0.02)
    assert len(ratios) >= model.constraints.count_parameters(*model.mixture.shape)
    return found


def fit_from_truth(truth, block, family, form="full", **options):
    return model_of(block, truth.g, family, form, truth.q or None, init=truth, **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_agrees_with_a_numerical_hessian(family):
    # Two skew directions cost many nodes a row, so those have one component. The rows count many
    # times, so that few show their skewness clearly.
    g = 1 if FAMILIES[family].skew_rank(2) == 2 else 2
    truth = random_mixture(family, g, seed=1, nu=5, gap=6)
    rows = simulate(truth, 400, seed=1)[0]
    block = Block(rows, weights=np.full(400, 16.0))
    model = fit_from_truth(truth, block, family)
    hessian.assert_is_the_naive_likelihood(rows[:3], model.mixture)
    assert_agrees(model, block)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_agrees_with_a_numerical_hessian(form):
    truth = random_mixture("normal", p=3, seed=2, gap=2.5)
    block = Block(simulate(truth, 300)[0] * [1, 2, 0.5])
    assert_agrees(model_of(block, 2, "normal", form), block)


@pytest.mark.parametrize(("form", "p"), [("diag", 3), ("VEI", 2), ("EVE", 2), ("VEV", 2)])
def test_forms_with_skewness_and_tails(form, p):
    truth = random_mixture("skew-t", p=p, seed=1, nu=4, skew=2)
    truth = replace(truth, sigma=truth.sigma * np.eye(p) * np.linspace(1, 4, p))
    block = Block(simulate(truth, 250, seed=1)[0], weights=np.full(250, 4.0))
    assert_agrees(fit_from_truth(truth, block, "skew-t", form), block)


def test_weights_labels_and_holes_together():
    truth, rng = random_mixture("skew-t", seed=1, nu=5, gap=2), np.random.default_rng(0)
    rows, labels = simulate(truth, 300, seed=3)
    labels = np.where(rng.random(300) < 0.3, labels, -1)
    block = Block(with_holes(rows, 0.1), weights=rng.integers(0, 7, 300) + 0.0, labels=labels)
    assert_agrees(fit_from_truth(truth, block, "skew-t"), block)


@pytest.mark.parametrize("name", Parameter)
def test_a_fixed_parameter_gets_no_interval_and_narrows_the_rest(name):
    truth = random_mixture("skew-t", p=1, seed=1, nu=4, skew=2.5)
    block = Block(simulate(truth, 400, seed=3)[0], weights=np.full(400, 3.0))
    found = assert_agrees(fit_from_truth(truth, block, "skew-t", fixed=frozenset({name})), block)
    assert given(found) == ((ALL | {"delta", "nu"}) - {name}, "It was held fixed.")


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_intervals_are_symmetric_on_the_free_scale(level):
    truth = random_mixture("t", nu=3)
    rows = simulate(truth, 800)[0]
    found, z = (
        intervals_of(model_of(rows, 2, "t"), rows, level=level),
        stats.norm.isf(0.5 - level / 2),
    )
    for each in found.rows:
        x = each.estimate
        scale, slope = (lambda x: x), 1
        if each.quantity == "weight":
            scale, slope = special.logit, 1 / (x * (1 - x))
        elif each.quantity == "nu" or (each.quantity == "sigma" and each.row == each.column):
            scale, slope = math.log, 1 / x
        reach = z * slope * each.standard_error
        assert [scale(each.lower), scale(each.upper)] == pytest.approx(
            scale(x) + np.r_[-reach, reach]
        )


def test_the_units_of_the_columns_do_not_matter():
    units = np.array([1e-6, 1e7])
    plain, scaled = (
        intervals_of(model_of(rows, 2, "normal"), rows) for rows in (FAITHFUL, FAITHFUL * units)
    )
    np.testing.assert_allclose(errors(scaled, "mu") / np.tile(units, 2), errors(plain, "mu"), 1e-4)


def test_an_offset_that_leaves_few_digits_does_not_matter():
    plain, far = (
        intervals_of(model_of(rows, 2, "normal"), rows) for rows in (FAITHFUL, FAITHFUL + 1e12)
    )
    np.testing.assert_allclose(errors(far), errors(plain), rtol=0.02)


def test_on_the_bound_of_nu_the_rest_is_as_for_normal_tails():
    rows = np.random.default_rng(0).uniform(size=(200, 2))
    light, normal = (intervals_of(model_of(rows, 1, name), rows) for name in ("t", "normal"))
    assert given(light)[0] == ALL - {"weight"}
    assert "nu is at or near a bound" in given(light)[1]
    np.testing.assert_allclose(errors(light, "mu", "sigma"), errors(normal, "mu", "sigma"), 1e-3)


def test_tails_that_may_be_normal_have_no_upper_limit():
    rows = np.random.default_rng(1).standard_t(15, (200, 1))
    (nu,) = (e for e in intervals_of(model_of(rows, 1, "t"), rows).rows if e.quantity == "nu")
    assert 2 < nu.lower < nu.estimate < 200
    assert (nu.upper, "allow normal tails" in nu.note) == (math.inf, True)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("bootstrap", [None, 40])
def test_nu_held_at_infinity_is_the_normal_family(bootstrap):
    held, normal = (
        intervals_of(model_of(FAITHFUL, 2, name, nu=math.inf), FAITHFUL, bootstrap=bootstrap)
        for name in ("t", "normal")
    )
    assert given(held) == (ALL, "It was held fixed.")
    np.testing.assert_allclose(errors(held, *ALL), errors(normal), rtol=1e-6)


def test_a_mean_that_may_not_exist_gets_no_interval():
    rows = np.random.default_rng(0).standard_t(1.1, (200, 1))
    names, notes = given(intervals_of(model_of(rows, 1, "t"), rows))
    assert (names, "no mean" in notes) == ({"mu", "sigma", "nu"}, True)


def test_on_the_bound_of_skewness_nu_has_no_interval_either():
    rows = np.abs(np.random.default_rng(0).standard_t(5, (300, 1))) ** 1.2
    names, notes = given(intervals_of(model_of(rows, 1, "skew-t"), rows))
    assert (names, "at or near its bound" in notes) == ({"mean"}, True)


def test_on_the_bound_of_skewness_the_mean_keeps_its_error():
    rows = np.abs(np.random.default_rng(0).standard_normal((300, 1))) ** 1.2
    found = intervals_of(model := model_of(rows, 1, "skew-normal"), rows)
    names, notes = given(found)
    assert (names, "at or near its bound" in notes) == ({"mean"}, True)
    # With its edge known, a half-normal has the mean δ√(2/π), and δ has the variance δ²/2n.
    expected = model.mixture.delta.item() / math.sqrt(math.pi * 300)
    assert errors(found, "mean") == pytest.approx([expected], rel=0.05)


@pytest.mark.parametrize("is_exact", [False, True])
def test_without_skewness_the_skew_normal_keeps_only_its_mean(is_exact):
    rows = np.random.default_rng(0).standard_normal((300, 1))
    model = model_of(rows, 1, "skew-normal")
    if is_exact:  # Mirrored rows have no third cumulant, and their maximum is the normal one.
        rows = np.vstack([rows, -rows])
        law = replace(model_of(rows, 1, "normal").mixture, delta=np.zeros((1, 1, 1)))
        model = Model(model.family, model.columns, law)
    found = intervals_of(model, rows)
    names, notes = given(found)
    assert (names, "singular" in notes) == ({"mean"}, True)
    assert errors(found, "mean") == pytest.approx([rows.std() / math.sqrt(len(rows))], rel=0.01)


@pytest.mark.parametrize("form", ["VVE", "EEV"])
def test_axes_of_equal_length_leave_sigma_without_a_number(form):
    cloud = np.random.default_rng(0).standard_normal((50, 2))
    cloud = np.vstack([cloud, -cloud, cloud[:, ::-1] * [1, -1], cloud[:, ::-1] * [-1, 1]])
    rows = np.vstack([cloud, 20 + cloud])
    found = intervals_of(model_of(rows, 2, "normal", form), rows)
    names, notes = given(found)
    assert (names, "axes of sigma" in notes) == (ALL - {"sigma"}, True)
    assert errors(found, "mu") == pytest.approx([cloud.std() / math.sqrt(200)] * 4, rel=1e-3)


@pytest.mark.parametrize(("form", "kept"), [("full", {"weight"}), ("tied", ALL)])
def test_a_handful_of_rows_cannot_show_their_own_spread(form, kept):
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(size=(100, 2)), rng.normal(30, 1, (7, 2))])
    found = intervals_of(model_of(rows, 2, "normal", form), rows)
    assert (given(found, 0)[0], given(found, 1)[0]) == (ALL, kept)


def test_twin_components_have_no_weights():
    rows = np.random.default_rng(0).standard_normal((200, 1))
    one = model_of(rows, 1, "normal")
    twins = replace(Mixture.join([one.mixture] * 2), weights=np.array([0.5, 0.5]))
    names, notes = given(intervals_of(Model(one.family, one.columns, twins), rows))
    assert (names, "singular" in notes) == (set(), True)


def test_a_floor_spares_the_other_column_and_the_other_component():
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(8, 1, (200, 2)), rng.normal(size=(100, 2)) * [0, 1]]).round(2)
    found = intervals_of(model := model_of(rows, 2, "normal"), rows)
    assert model.record.floor
    assert given(found, 0)[0] == ALL
    assert given(found, 1)[0] == {"weight"}
    assert "floor" in given(found, 1)[1]
    expected = [math.nan, rows[200:, 1].std() / 10]
    assert errors(found, "mean")[2:] == pytest.approx(expected, rel=0.01, nan_ok=True)


@pytest.mark.parametrize(
    ("slight", "strong"),
    [({"ridge": (1e-6,)}, {"ridge": (0.05,)}), ({"prior": 0.1}, {"prior": 60})],
)
def test_a_penalty_withholds_what_it_moves(slight, strong):
    plain, gentle, harsh = (
        intervals_of(model_of(FAITHFUL, 2, "normal", **options), FAITHFUL)
        for options in ({}, slight, strong)
    )
    np.testing.assert_allclose(errors(gentle), errors(plain), rtol=0.02)
    names, notes = given(harsh)
    assert ("weight" in names, "sigma" in names, "--prior or --ridge" in notes) == (
        True,
        False,
        True,
    )


def refusal(model, data, **options):
    found = intervals_of(model, data, **options)
    assert found.is_empty
    assert np.isnan(errors(found)).all()
    (text,) = found.warnings
    assert text in given(found)[1] or given(found)[1] == "It was held fixed."
    return text


@pytest.mark.parametrize("bootstrap", [None, 50])
def test_a_model_that_is_not_at_a_maximum_gets_no_number(bootstrap):
    model, options = model_of(FAITHFUL, 2, "normal"), {"bootstrap": bootstrap}
    assert "272 observations, and these are 100" in refusal(model, FAITHFUL[:100], **options)
    assert "log-likelihood of -1130.26" in refusal(model, FAITHFUL * 1.02, **options)
    weighted = model_of(Block(FAITHFUL, weights=FAITHFUL[:, 0] ** 2), 2, "normal")
    assert "the same --weights" in refusal(weighted, FAITHFUL, **options)
    far = replace(model.mixture, mu=model.mixture.mu * 1.3)
    assert "--max-iter" in refusal(
        model_of(FAITHFUL, 2, "normal", init=far, max_iter=1), FAITHFUL, **options
    )


def test_other_rows_with_the_same_maximum_get_their_own_errors_and_a_warning():
    model = model_of(FAITHFUL, 2, "normal")
    once, twice = intervals_of(model, FAITHFUL), intervals_of(model, np.tile(FAITHFUL, (2, 1)))
    np.testing.assert_allclose(errors(once), np.sqrt(2) * np.array(errors(twice)), rtol=1e-5)
    assert (once.warnings, "these are 544" in twice.warnings[0]) == ((), True)


def test_models_that_no_likelihood_can_help(monkeypatch):
    model = model_of(FAITHFUL, 2, "normal")
    tree = Tree(np.array([[0.0, 1, 1, 2]]), 2, 2, ())
    assert "stopped early on purpose" in refusal(replace(model, tree=tree), FAITHFUL)
    assert "11 parameters for 9 observations" in refusal(model, FAITHFUL[:9])
    assert "multiply them" in refusal(model, Block(FAITHFUL, weights=np.full(272, 1 / 272)))
    held = replace(model, record=Record(fixed=tuple(Parameter)))
    assert "Every parameter" in refusal(held, FAITHFUL)
    sampled = Model(FAMILIES["cfust"], model.columns, random_mixture("cfust", q=4))
    assert "Give --bootstrap" in refusal(sampled, FAITHFUL)
    monkeypatch.setattr(engine, "_MOST_PARAMETERS", 10)
    assert "22 passes" in refusal(model, FAITHFUL)


def test_long_work_is_announced_and_counted(monkeypatch, caplog):
    monkeypatch.setattr(advice, "_NOTABLE_SECONDS", 0)
    seen = []
    intervals_of(
        model_of(FAITHFUL, 2, "normal"), FAITHFUL, track=lambda *each: seen.append(each[1:])
    )
    assert seen == [(done, 22) for done in range(2, 23, 2)]
    assert "22 passes over the rows" in caplog.text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"level": 95}, "--level is 95"),
        ({"level": math.nan}, "--level is nan"),
        ({"bootstrap": 1}, "--bootstrap is 1"),
        ({"seed": -1}, "--seed is -1"),
        ({"classes": ("a", "b", "c")}, "no component for 'c'"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(InputError, match=words):
        intervals_of(model_of(FAITHFUL, 2, "normal"), FAITHFUL, **options)
