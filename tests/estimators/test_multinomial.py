import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from benchmarks.multinomial import transcripts
from skem import BoundaryWarning, IdentifiabilityWarning, MultinomialEM, partial_table
from tests.helpers import (
    ACCELERATORS,
    LINKAGE,
    LINKAGE_COUNTS,
    fit_unfinished,
    only_warning,
    reference,
    references,
)

every_accelerator = pytest.mark.parametrize("accelerate", ACCELERATORS)
ABO = {"A": "p**2 + 2*p*r", "B": "q**2 + 2*q*r", "AB": "2*p*q", "O": "r**2"}


def linkage_after(steps, **options):
    model = MultinomialEM(
        LINKAGE, probabilities_init=0.6, accelerate=None, max_iter=steps, **options
    )
    return fit_unfinished(model, LINKAGE_COUNTS)


def test_louis_iterates_and_information():
    iterates = [linkage_after(steps).params_[0] for steps in (1, 2, 3, 4)]
    assert_allclose(iterates, [0.62318841, 0.62633781, 0.62675725, 0.62681297], atol=5e-9, rtol=0)
    model = MultinomialEM(LINKAGE).fit(LINKAGE_COUNTS)
    assert model.params_[0] == pytest.approx(0.6268214979, abs=1e-10)
    matrices = [
        model.complete_information_,
        model.missing_information_,
        model.observed_information_,
    ]
    assert_allclose(np.ravel(matrices), [435.318, 57.801, 377.517], atol=5e-4, rtol=0)


def test_louis_projection_from_the_second_iterate():
    model = linkage_after(2, warm_start=True)
    information = model.complete_information_.item(), model.observed_information_.item()
    assert_allclose(information, [434.82, 376.95], atol=5e-3, rtol=0)
    fit_unfinished(model.set_params(accelerate="aitken", max_iter=1), LINKAGE_COUNTS)
    assert round(model.params_[0], 7) == 0.6268216
    assert model.history_["step"].tolist() == ["aitken"]


def test_the_projection_is_not_transposed():
    counts = [[186, 38, 13, 284]]
    model = MultinomialEM(
        ABO, simplices=[("p", "q", "r")], accelerate=None, max_iter=2, warm_start=True
    )
    start = fit_unfinished(model, counts).params_
    stretch = np.linalg.solve(model.observed_information_, model.complete_information_)
    further = fit_unfinished(MultinomialEM(**model.get_params() | {"max_iter": 3}), counts).params_
    fit_unfinished(model.set_params(accelerate="aitken", max_iter=1), counts)
    assert_allclose(model.params_, start + stretch @ (further - start), rtol=1e-12)


@pytest.mark.parametrize("name", references("multinomial"))
@every_accelerator
def test_matches_the_reference(name, accelerate):
    case = reference(name)
    model = MultinomialEM(
        compatibility=[
            [c["name"] in seen["cells"] for c in case["cells"]] for seen in case["observed"]
        ],
        exponents=[cell["exponents"] for cell in case["cells"]],
        coefficients=[cell["coefficient"] for cell in case["cells"]],
        accelerate=accelerate,
    ).fit([[seen["count"] for seen in case["observed"]]])
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-5)
    assert_allclose(model.cell_probabilities_, case["cell_probabilities"], atol=1e-5)
    assert_allclose(model.probabilities_se_, case["se"], rtol=0.005)
    assert model.convergence_rate_ == pytest.approx(case["em_rate"], abs=1e-5)


def test_named_categories_match_columns_in_any_order():
    counts = pd.DataFrame({"O": [284], "AB": [13], "A": [186], "B": [38]})
    model = MultinomialEM(ABO, simplices=[("p", "q", "r")]).fit(counts)
    assert_allclose(model.probabilities_, [0.214, 0.050, 0.736], atol=5e-4)
    assert model.probability_names_.tolist() == ["p", "q", "r"]
    assert model.category_probabilities_[0] == pytest.approx(model.probabilities_[2] ** 2)
    with pytest.raises(ValueError, match="'AB'"):
        model.fit(counts.rename(columns={"AB": "BA"}))


@pytest.mark.parametrize("container", [np.array, sparse.csr_array, sparse.coo_matrix])
def test_rows_and_scores(container):
    rows = np.array([[100, 18, 0, 4], [25, 0, 20, 30], [0, 0, 0, 0]])
    X, model = container(rows), MultinomialEM(LINKAGE)
    t = model.fit(X).params_[0]
    expected = np.column_stack([np.outer(rows[:, 0], [2 / (2 + t), t / (2 + t)]), rows[:, 1:]])
    assert sparse.issparse(model.transform(X)) == sparse.issparse(X)
    assert_allclose(sparse.csr_array(model.transform(X)).toarray(), expected)
    assert_allclose(
        model.predict_proba(X), [expected[0] / 122, expected[1] / 75, model.cell_probabilities_]
    )
    assert_array_equal(model.predict(X), [0, 4, 0])
    assert_allclose(
        model.score_samples(X), rows @ np.log([2 + t, 1 - t, 1 - t, t]) - rows.sum(1) * np.log(4)
    )
    assert model.score(X) == pytest.approx(model.log_likelihood_ / 197)
    assert model.bic(X) == pytest.approx(-2 * model.log_likelihood_ + np.log(197))


@pytest.mark.parametrize("accelerate", ["aitken", "squarem", "anderson"])
@pytest.mark.parametrize("shared", [1e4, 1e7])
def test_two_cells_that_nearly_all_categories_share(accelerate, shared):
    compatibility = [[1, 1, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    model = MultinomialEM(compatibility=compatibility, accelerate=accelerate).fit(
        [[shared, 9, 1, 50]]
    )
    assert model.probabilities_[0] / model.probabilities_[:2].sum() == pytest.approx(0.9, abs=1e-4)
    assert np.isfinite(model.probabilities_se_).all()


@every_accelerator
@pytest.mark.parametrize("first", [30, 0])
def test_a_maximum_at_zero(accelerate, first):
    compatibility = [[1, 0, 0], [1, 1, 0], [0, 0, 1], [0, 1, 0]]
    counts = [[first, 40 - first, 60, 0]] if first else [[10, 30, 60, 0]]
    model = MultinomialEM(compatibility=compatibility, accelerate=accelerate)
    assert "'p[1]'" in only_warning(BoundaryWarning, model, counts)
    assert model.probabilities_[1] == 0
    assert_allclose(model.probabilities_, [0.4, 0, 0.6], atol=1e-6)
    assert_allclose(model.probabilities_se_, [np.sqrt(0.0024), np.nan, np.sqrt(0.0024)], rtol=1e-5)
    assert model.score([[0, 0, 0, 1]]) == -np.inf


@every_accelerator
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore::skem.SkemWarning")
def test_random_overlaps_meet_the_conditions_of_a_maximum(accelerate, seed):
    rng = np.random.default_rng(seed)
    compatibility = (rng.uniform(size=(30, 12)) < 0.3) | np.eye(12)[
        rng.integers(12, size=30)
    ].astype(bool)
    counts = rng.poisson(20, 30)
    start = rng.dirichlet(np.full(12, 0.05))  # with some all but 0, which must not stick there
    model = MultinomialEM(
        compatibility=compatibility,
        accelerate=accelerate,
        probabilities_init=start,
        max_iter=20_000,
    )
    found = model.fit([counts]).probabilities_
    ratios = (counts / (compatibility @ found)) @ compatibility / counts.sum()
    assert ratios.max() < 1 + 1e-4
    assert_array_equal(found[ratios < 0.999], 0)
    assert np.diff(model.history_["log_likelihood"]).min() > -1e-10


def test_pseudo_count():
    model = MultinomialEM(pseudo_count=1).fit([[3, 0, 4]])
    assert_allclose(model.probabilities_, [0.4, 0.1, 0.5])
    assert model.log_likelihood_ == pytest.approx(3 * np.log(0.4) + 4 * np.log(0.5))


def test_cells_that_nothing_tells_apart():
    model = MultinomialEM(compatibility=[[1, 1, 0], [0, 0, 1]])
    assert "'p[0]', 'p[1]'" in only_warning(IdentifiabilityWarning, model, [[30, 70]])
    assert_allclose(model.probabilities_se_, [np.nan, np.nan, np.sqrt(0.0021)])


def test_latent_classes_leave_the_symmetric_point():
    def answers(rate, pattern):
        return "*".join(
            f"{rate}{j}" if yes == "1" else f"(1-{rate}{j})" for j, yes in enumerate(pattern)
        )

    patterns = [f"{i:03b}" for i in range(8)]
    formulas = [f"w*{answers('a', x)} + (1-w)*{answers('b', x)}" for x in patterns]
    counts = np.array([300, 70, 60, 50, 65, 55, 45, 200])
    saturated = counts @ np.log(counts / counts.sum())  # seven parameters for seven free counts
    for options in ({}, {"probabilities_init": [0.5] * 7}, {"n_init": 3, "random_state": 0}):
        assert MultinomialEM(formulas, **options).fit([counts]).log_likelihood_ == pytest.approx(
            saturated, abs=1e-7
        )


@pytest.mark.parametrize(
    ("formulas", "simplices", "counts", "expected"),
    [
        (["a", "b", "c", "a + b"], [("a", "b", "c")], [10, 30, 40, 20], [0.15, 0.45, 0.4]),
        (["a", "b", "c", "(1-c)"], [("a", "b", "c")], [10, 30, 40, 20], [0.15, 0.45, 0.4]),
        (["p", "1-p", "q", "1-q"], None, [1, 3, 6, 4], [0.25, 0.6]),
        (["p*q", "p*(1-q)", "(1-p)", "p"], None, [1, 3, 6, 2], [0.5, 0.25]),
    ],
)
def test_overlapping_formulas(formulas, simplices, counts, expected):
    assert_allclose(
        MultinomialEM(formulas, simplices=simplices).fit([counts]).probabilities_,
        expected,
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categories": ["1/2 + t/2", *LINKAGE[1:]]}, "must sum to 1"),
        ({"categories": ["1/2 + t/8", *LINKAGE[1:]]}, "must sum to 1"),
        ({"categories": ["1/2 + tt/4", *LINKAGE[1:]]}, "'tt', 't' are outside simplices"),
        ({"categories": ABO}, "belong in simplices"),
        ({"categories": ABO, "simplices": [("p", "q", "s")]}, "'s', which no formula uses"),
        ({"categories": ABO, "simplices": ("p", "q", "r")}, "list of groups"),
        ({"categories": LINKAGE[:3]}, "3 formulas, but X has 4"),
        ({"categories": LINKAGE, "compatibility": np.eye(4)}, "either categories or compatibility"),
        ({"categories": LINKAGE, "probabilities_init": [1.5]}, "probabilities_init"),
        ({"compatibility": np.eye(3)}, "compatibility has shape"),
        ({"compatibility": np.eye(4, 3)}, r"Column\(s\) 3 have counts"),
        ({"compatibility": -np.eye(4)}, "not negative"),
        ({"coefficients": [1, 1, 1, 2]}, "must sum to 1"),
        ({"simplices": [(0, 1)]}, "each position"),
    ],
)
def test_a_bad_model_says_what_is_wrong(options, message):
    with pytest.raises(ValueError, match=message):
        MultinomialEM(**options).fit(LINKAGE_COUNTS)


def test_partial_table_of_the_crime_survey():
    case = reference("multinomial/crime")
    rows = [seen["name"].split(",") for seen in case["observed"] for _ in range(seen["count"])]
    X, compatibility, cells = partial_table(
        pd.DataFrame(rows, columns=["first", "second"]).replace("?", None)
    )
    model = MultinomialEM(compatibility=compatibility).fit(X)
    assert [",".join(cell) for cell in cells] == case["parameters"]
    assert_allclose(model.probabilities_, case["mle"], atol=1e-6)
    assert_allclose(model.predict_proba(X)[-1], model.probabilities_)


def test_transcripts_without_a_dense_matrix():
    compatibility, counts = transcripts(50_000, 200_000)
    tracemalloc.start()
    model = fit_unfinished(MultinomialEM(compatibility=compatibility, max_iter=40), counts)
    expected = model.transform(sparse.eye_array(200_000, format="csr"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    assert_allclose(expected.sum(axis=1)[counts.toarray()[0] > 0], 1)
    with pytest.raises(ValueError, match="limit is 8,000"):
        model.set_params(compute_information=True).fit(counts)


def test_a_partial_table_takes_tuples_as_labels():
    frame = pd.DataFrame({"plot": [(2, 1), (1, 5), None, (2, 1)], "sex": ["f", "m", "m", "f"]})
    _, compatibility, cells = partial_table(frame)
    assert cells.tolist() == [((1, 5), "f"), ((1, 5), "m"), ((2, 1), "f"), ((2, 1), "m")]
    assert compatibility.toarray().tolist() == [[0, 1, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0]]
