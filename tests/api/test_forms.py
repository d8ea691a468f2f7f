"""The 14 forms of Σ against mclust, and the search over them and over q."""

import numpy as np
import pytest

from em_shared.forms import FORMS
from multinode_em import FiniteMixture, InputError, read_example
from tests.support.cases import random_mixture, simulate

# mclust 6.0.0: ℓ and the number of parameters, after EM from the true classes of iris.
MCLUST = {
    "EII": (-401.8022, 15),
    "VII": (-384.3141, 17),
    "EEI": (-361.4255, 18),
    "VEI": (-339.4687, 20),
    "EVI": (-340.0856, 24),
    "VVI": (-306.8605, 26),
    "EEE": (-256.354, 24),
    "VEE": (-237.5602, 26),
    "EVE": (-234.1402, 30),
    "VVE": (-215.2409, 32),
    "EEV": (-214.8504, 36),
    "VEV": (-186.0733, 38),
    "EVV": (-205.5359, 42),
    "VVV": (-180.1855, 44),
}


@pytest.mark.parametrize("letters", MCLUST)
def test_each_form_reaches_the_maximum_of_mclust(letters):
    table, (likelihood, parameters) = read_example("iris"), MCLUST[letters]
    model = FiniteMixture(None, family="normal", covariance_type=letters.lower())
    model.fit(table.rows, init_labels=table.truth)
    assert model.converged_
    assert model.log_likelihood_ > likelihood - 0.02
    assert model.n_parameters_ == parameters
    assert_has_form(model.scales_, letters)


def assert_has_form(sigmas, letters):
    values = np.linalg.eigvalsh(sigmas)
    volumes = np.exp(np.log(values).mean(axis=1, keepdims=True))
    shapes = values / volumes
    if letters[0] == "E":
        np.testing.assert_allclose(volumes / volumes[0], 1, rtol=1e-7)
    if letters[1] != "V":
        np.testing.assert_allclose(shapes / (1 if letters[1] == "I" else shapes[0]), 1, rtol=1e-6)
    if letters[2] != "V":
        axes = np.eye(len(sigmas[0])) if letters[2] == "I" else np.linalg.eigh(sigmas[0])[1]
        turned = axes.T @ sigmas @ axes
        spread = np.sqrt(np.diagonal(turned, axis1=1, axis2=2))
        correlations = turned / spread[:, None] / spread[..., None]
        assert np.abs(correlations - np.eye(len(axes))).max() < 1e-6


@pytest.mark.parametrize("family", ["skew-t", "unrestricted-skew-normal", "cfust"])
@pytest.mark.parametrize("form", FORMS.values(), ids=str)
def test_with_skewness_the_form_holds_and_the_likelihood_never_falls(form, family):
    rows = simulate(random_mixture(family, 2, 2), 200)[0]
    options = {"n_init": 1, "burn_in": 0, "max_iter": 25, "tol": 0}
    model = FiniteMixture(2, family=family, covariance_type=form.name, **options).fit(rows)
    assert np.diff(model.trace_).min() > -1e-6
    assert model.trace_[-1] > model.trace_[0] + 1
    assert_has_form(model.scales_, form.letters)


@pytest.mark.parametrize(("name", "bic"), [("iris", 561.7285), ("ais", 10025.91)])
def test_the_search_over_all_forms_is_no_worse_than_that_of_mclust(name, bic, tmp_path):
    table = read_example(name)
    model = FiniteMixture(range(1, 10), family="normal", covariance_type="all").fit(table)
    assert model.bic(table) < bic + 0.01
    sound = {(c["g"], c["covariance"]): c for c in model.candidates_ if not c["failure"]}
    assert len(model.candidates_) == 126
    for (g, form), rich in sound.items():
        simpler = [c for (k, f), c in sound.items() if k == g and FORMS[form].contains(FORMS[f])]
        best = max(simpler, key=lambda c: c["log_likelihood"])
        # From a cluster of no more rows than columns, a richer form collapses.
        if best["model"].weights_.min() * len(table) > len(table.columns) + 1:
            assert rich["log_likelihood"] > best["log_likelihood"] - 1e-6
    model.save(tmp_path / "model.json")
    assert FiniteMixture.load(tmp_path / "model.json").bic(table) == model.bic(table)


def test_q_rises_until_the_criterion_stops_improving(tmp_path):
    rows = simulate(random_mixture("cfusn", 1, 4, 2, skew=4), 1500)[0]
    model = FiniteMixture(1, family=["normal", "cfusn"], skew_rank="auto").fit(rows)
    assert [each.get("q") for each in model.candidates_] == [None, 1, 2, 3]
    assert model.skews_.shape == (1, 4, 2)
    listed = FiniteMixture(1, family="cfusn", skew_rank=range(1, 3)).fit(rows)
    assert listed.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=0.05)
    listed.save(tmp_path / "model.json")
    names = [each["name"] for each in FiniteMixture.load(tmp_path / "model.json").candidates_]
    assert names == ["g1-cfusn-full-q1", "g1-cfusn-full-q2"]
    with pytest.raises(InputError, match="Only cfust and cfusn can vary skew_rank"):
        FiniteMixture(1, family="t", skew_rank="auto").fit(rows)
