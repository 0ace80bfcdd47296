"""Mixtures on tables with constant columns, totals, flags and counts, and the choice of starts."""

import pickle
import warnings
from itertools import product

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from benchmarks import labelled
from skem import CollapsedComponentWarning, GaussianMixtureEM
from skem._models.mixture.contest import Contest
from skem._models.mixture.families.table import COVARIANCE_TYPES
from skem._models.mixture.starts import Starts
from tests.helpers import only_warning, punched, two_clusters

LABELS = np.repeat([0, 1, 2], 100)
FAMILIES = [name for name in COVARIANCE_TYPES if name.isupper()]
quiet = pytest.mark.filterwarnings("ignore::skem.SkemWarning")


def table(*extras, seed=0):
    """Three clear clusters in x and y, and the named kinds of further columns."""
    rng = np.random.default_rng(seed)
    x, y = (rng.normal(size=(300, 2)) + np.array([[0, 0], [8, 0], [0, 8]])[LABELS]).T
    colour = rng.integers(3, size=300)
    columns = {
        "constant": {"one": np.full(300, 7.0)},
        "sum": {"total": x + y},
        "dummies": {f"colour_{j}": colour == j for j in range(3)},
        # The first flag is set only in the first cluster.
        "flags": {"flag": np.arange(300) < 3, "other_flag": np.arange(300) % 75 == 7},
        "counts": {"count": rng.poisson(np.array([0, 0.5, 2])[LABELS])},
    }
    frame = pd.DataFrame({"x": x, "y": y})
    for name in extras:
        frame = frame.assign(**columns[name])
    return frame.astype(float)


def mixture(count=3, **options):
    return GaussianMixtureEM(count, random_state=0, compute_information=False, **options)


def agreement(model, X):
    """Compare with the true clusters, on the rows that hold both x and y."""
    X = np.asarray(X)
    known = ~np.isnan(X[:, :2]).any(axis=1)
    return adjusted_rand_score(LABELS[known], model.fit_predict(X)[known])


@quiet
@pytest.mark.parametrize("extra", ["constant", "sum", "dummies", "flags", "counts"])
@pytest.mark.parametrize("kind", ["full", "tied", "diag"])
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_a_degenerate_column_does_not_cost_the_clusters(extra, kind, missing):
    X = punched(table(extra).to_numpy(), missing)
    assert agreement(mixture(covariance_type=kind), X) > 0.95


def textbook_vei(X, labels, floors):
    """Run EM from these labels. In VEI, variance j of component k is volume[k] * shape[j].

    Return the new labels, the means and the log-likelihood.
    """
    X, seen = X[:, None, :], ~np.isnan(X[:, None, :])
    responsibilities, volume = np.eye(3)[labels], np.ones((3, 1))
    means = np.array([np.nanmean(X[labels == k, 0], axis=0) for k in range(3)])
    variances = np.zeros(means.shape)
    for _ in range(200):
        counts = responsibilities.sum(axis=0)[:, None]
        filled = np.where(seen, X, means)
        means = np.einsum("nk,nkp->kp", responsibilities, filled) / counts
        squares = (filled - means) ** 2 + ~seen * variances + floors
        scatters = np.einsum("nk,nkp->kp", responsibilities, squares)
        shape = (scatters / volume).sum(axis=0) / len(X)
        volume = (scatters / shape).mean(axis=1, keepdims=True) / counts
        variances = volume * shape
        terms = np.where(seen, norm.logpdf(X, means, np.sqrt(variances)), 0)
        joint = (terms - floors / variances / 2).sum(axis=2) + np.log(counts.T)
        responsibilities = softmax(joint, axis=1)
    joint = terms.sum(axis=2) + np.log(counts.T / len(X))
    return joint.argmax(axis=1), means, logsumexp(joint, axis=1).sum()


@quiet
def test_vei_reaches_a_likelier_maximum_than_the_true_clusters_give():
    """That maximum is regular, but it misplaces a few rows.

    It gathers all the flagged rows in one component. Under a common shape, that component then
    widens in every column, and takes rows from the others.
    """
    X = punched(table("constant", "sum", "flags", "counts").to_numpy(), 0.05)
    # Only the constant has a floor. Its size changes neither the labels nor the means.
    floors = 1e-6 * (np.arange(7) == 2)
    *_, at_true_clusters = textbook_vei(X, LABELS, floors)
    labels, means, at_gathered_flags = textbook_vei(X, np.where(X[:, 5] == 1, 0, LABELS), floors)
    assert at_gathered_flags > at_true_clusters + 10

    model = mixture(covariance_type="VEI").fit(X)
    assert adjusted_rand_score(labels, model.predict(X)) == 1
    assert_allclose(model.means_[model.predict(means)], means, atol=1e-4)


@quiet
@pytest.mark.parametrize(
    ("kind", "missing"),
    # The test above holds VEI with missing values to an independent fit.
    [case for case in product(FAMILIES, [0.0, 0.05]) if case != ("VEI", 0.05)],
)
def test_every_family_survives_them_all_at_once(kind, missing):
    X = punched(table("constant", "sum", "flags", "counts").to_numpy(), missing)
    assert agreement(mixture(covariance_type=kind, tol=1e-2), X) > 0.95


@quiet
def test_a_slow_collapse_under_equal_volumes_gets_its_floor():
    """The variance of the count shrinks without end, while those of x and y grow to match."""
    rng, labels = np.random.default_rng(1), np.repeat([0, 1, 2], 200)
    X = rng.normal(size=(600, 2)) + np.array([[0, 0], [8, 0], [0, 8]])[labels]
    X = np.c_[X, rng.poisson(np.array([0, 1, 3])[labels])]
    known, model = X.copy(), mixture(covariance_type="EVI", max_iter=200)
    X[rng.random(X.shape) < 0.1] = np.nan
    assert (
        adjusted_rand_score(labels, model.set_params(random_state=1).fit(X).predict(known)) > 0.95
    )
    assert model.converged_


def test_only_the_columns_that_need_it_get_the_variance_of_rounding():
    X, model = table("flags"), mixture(covariance_type="diag")
    message = only_warning(CollapsedComponentWarning, model, X)
    assert "'flag', 'other_flag' take few distinct values" in message
    labels = model.predict(X)
    expected = X.groupby(labels).var(ddof=0) + np.array([0, 0, 1 / 12, 1 / 12])
    assert_allclose(model.covariances_, expected, atol=1e-3)
    assert_array_equal(model.collapsed_, np.arange(3) != labels[0])


@quiet
@pytest.mark.parametrize("kind", ["full", "diag", "EVV"])
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_collapsed_ignores_the_directions_in_which_the_table_is_flat(kind, missing):
    X = table("constant", "sum", "flags").drop(columns="other_flag")
    X.iloc[3:] = punched(X.iloc[3:].to_numpy(), missing)
    X[["x", "y"]] = table()
    model = mixture(covariance_type=kind).fit(X)
    assert_array_equal(model.collapsed_, np.arange(3) != model.predict(X)[0])
    assert not model.fit(X.drop(columns="flag")).collapsed_.any()


def test_collapsed_also_describes_a_floor_that_the_user_chose():
    X = np.r_[np.zeros(30), np.random.default_rng(0).normal(9, 1, 30)][:, None]
    model = mixture(2, reg_covar=1e-4).fit(X)
    assert_array_equal(model.collapsed_, model.means_[:, 0] < 1)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("constant", "'one' are constant"),
        ("sum", "'x', 'y', 'total' satisfy an exact linear relation"),
        ("dummies", "'colour_0', 'colour_1', 'colour_2' satisfy an exact linear relation"),
    ],
)
@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_the_warning_names_the_columns_and_does_not_blame_the_components(extra, cause, missing):
    X = table(extra)
    X[:] = punched(X.to_numpy(), missing)
    message = only_warning(CollapsedComponentWarning, mixture(), X)
    assert cause in message
    assert "fewer components" not in message
    with pytest.raises(ValueError, match=cause):
        mixture(reg_covar=0).fit(X)


def test_a_table_with_too_few_rows_is_named_as_the_cause():
    X = np.random.default_rng(0).normal(size=(5, 8))
    assert "5 distinct rows" in only_warning(CollapsedComponentWarning, mixture(1), X)


def test_a_component_with_too_few_rows_is_named():
    X, model = np.vstack([two_clusters(distance=9), [[90, 90], [91, 92]]]), mixture()
    message = only_warning(CollapsedComponentWarning, model, X)
    small = model.weights_.argmin()
    assert f"Component(s) {small} rest on fewer rows than the 3" in message
    assert_array_equal(model.collapsed_, np.arange(3) == small)


def test_empty_and_duplicated_components_are_named():
    X = two_clusters(distance=9)
    far = mixture(covariance_type="tied", means_init=[[0, 0], [9, -4], [500, 500]])
    far.set_params(frozen=["means"])
    assert "Component(s) 2 are empty" in only_warning(CollapsedComponentWarning, far, X)
    twins = far.set_params(means_init=[[0, 0], [9, -4], [9, -4]], weights_init=[0.6, 0.2, 0.2])
    assert "2 duplicates component 1" in only_warning(CollapsedComponentWarning, twins, X)


def test_an_empty_component_is_started_again_elsewhere(monkeypatch):
    make = Starts.make

    def with_one_far_away(self, method, number):
        start = make(self, method, number)
        start.means[0] = 50.0
        return start._replace(weights=np.array([1e-9, 0.5, 0.5 - 1e-9]))

    monkeypatch.setattr(Starts, "make", with_one_far_away)
    frozen = {"precisions_init": np.eye(2), "frozen": ["covariances"], "covariance_type": "tied"}
    assert agreement(mixture(**frozen), table()) > 0.95
    monkeypatch.setattr(Contest, "without_idle_components", lambda self, run, starts: run)
    with pytest.warns(CollapsedComponentWarning, match="empty|duplicates"):
        assert agreement(mixture(**frozen), table()) < 0.7


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
@pytest.mark.parametrize("weight", [1.0, 1e-3])
def test_rounded_data_keep_their_regular_maximum_and_get_no_warning(kind, weight):
    """scikit-learn, without any floor, must find nothing to change at the maximum."""
    X = load_iris().data
    with warnings.catch_warnings(action="error"):
        ours = mixture(covariance_type=kind, tol=1e-12).fit(X, sample_weight=np.full(150, weight))
    start = {f"{part}_init": getattr(ours, f"{part}_") for part in ("weights", "means")}
    theirs = GaussianMixture(
        3, covariance_type=kind, reg_covar=0, precisions_init=ours.precisions_, **start
    ).fit(X)
    assert_allclose(ours.covariances_, theirs.covariances_, atol=1e-5)
    assert not ours.collapsed_.any()


@quiet
def test_many_starts_are_compared_under_the_same_floors():
    X = table("flags", "counts")
    assert agreement(mixture(n_init=8, init_params="random_from_data"), X) > 0.95


@quiet
def test_weights_row_order_and_partitions_do_not_change_a_floored_fit():
    X, rng = punched(table("sum", "flags").to_numpy(), 0.05), np.random.default_rng(0)
    weights = rng.integers(1, 4, size=300)
    rows, weighted = rng.permutation(X.repeat(weights, axis=0)), mixture(tol=1e-4)
    weighted.fit(X, sample_weight=weights)
    for same in (rows, da.from_array(rows, chunks=(350, -1))):
        other = mixture(tol=1e-4).fit(same)
        assert_allclose(other.covariances_, weighted.covariances_, atol=1e-4)
        assert_array_equal(other.collapsed_, weighted.collapsed_)


@quiet
@pytest.mark.parametrize("stop_after", range(1, 7))
def test_a_request_to_stop_ends_every_restart(stop_after):
    pytest.importorskip("sklearn.callback", reason="callbacks came with scikit-learn 1.9")
    from tests.test_conventions import Recorder

    recorder, model = Recorder(stop_after), mixture(n_init=2)
    model.set_callbacks(recorder).fit(table("flags", "counts"))
    assert recorder.ended == ["iteration"] * stop_after + ["fit"]
    assert np.isfinite(model.log_likelihood_)


@pytest.mark.parametrize("seed", range(5))
def test_whitened_starts_find_clusters_behind_a_common_factor(seed):
    """mclust 6.0.0 reaches -1309.4 on these crabs, whose five sizes are almost proportional."""
    X, _ = labelled.load("crabs")
    assert mixture(4).set_params(random_state=seed).fit(X).log_likelihood_ > -1309.4


@quiet
@pytest.mark.parametrize("kind", ["full", "diag"])
def test_collapsed_is_recovered_for_a_model_stored_without_it(kind):
    X = np.vstack([two_clusters(distance=9), [[90, 90]]])
    model = mixture(covariance_type=kind).fit(np.c_[X, np.ones(len(X))])
    state = pickle.loads(pickle.dumps(model)).__getstate__() | {"_format_version": 1}
    del state["collapsed_"]
    opened = GaussianMixtureEM.__new__(GaussianMixtureEM)
    opened.__setstate__(state)
    assert_array_equal(opened.collapsed_, model.weights_ < 0.01)


def test_icl_adds_the_doubt_about_each_row_to_bic():
    """mclust 6.0.0 gives icl(Mclust(iris[, 1:4], 3, "VVV")) = -584.05, with the opposite sign."""
    X = load_iris().data
    model = mixture().fit(X)
    assert model.icl(X) == pytest.approx(584.05, abs=0.05)
    weights = np.arange(150) % 3
    with_blank_row = np.vstack([X.repeat(weights, axis=0), np.full(4, np.nan)])
    assert model.icl(X, weights) == pytest.approx(model.icl(with_blank_row))


@pytest.mark.parametrize("distance", [1e6, 1e9])
def test_a_very_distant_cluster_does_not_merge_the_others(distance):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2)) + np.array([[0, 0], [10, 0], [distance, 0]])[LABELS]
    assert agreement(mixture(), X) == 1
