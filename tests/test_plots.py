import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skem
from skem.plots import ConvergenceDisplay, EstimatesDisplay, MissingnessDisplay, RankingDisplay
from tests.helpers import WEIGHTS, G

matplotlib.use("agg")

# As mathematics this would not even parse, so drawing it proves that it stayed text.
AWKWARD = r"_cost $\nosuch{$ net"
X = skem.datasets.make_candidates(200, random_state=0).data.rename(columns={"trait_1": AWKWARD})
X = X.set_axis([f"{AWKWARD} {i}" for i in range(200)]).rename_axis(f"{AWKWARD} id")
INDEX = skem.SelectionIndex(WEIGHTS, G).fit(X)


@pytest.fixture(autouse=True)
def every_figure_must_render():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def texts(labels):
    return [label.get_text() for label in labels]


def test_convergence():
    estimator = skem.MissingMVNEstimator()
    display = ConvergenceDisplay.from_estimator(estimator, X, accelerators=[None, "aitken"])
    assert not hasattr(estimator, "params_")
    assert_array_equal(display.lines_[1].get_xdata(), estimator.fit(X).history_["n_passes"])
    legend = ConvergenceDisplay({AWKWARD: estimator.history_}).plot().ax_.get_legend()
    assert texts(legend.get_texts()) == [f"{AWKWARD}: {estimator.n_passes_} passes"]


def test_ranking_marks_incomplete_records():
    display, table = RankingDisplay.from_estimator(INDEX, X, select=5, top=12), INDEX.rank(X)[:12]
    assert texts(display.ax_.get_yticklabels()) == list(table.index)
    points, _, (bars,) = display.ax_.containers[1]
    holed = table[table.n_missing > 0]
    assert_array_equal(points.get_ydata(), holed["rank"] - 1)
    assert_allclose([np.ptp(bar[:, 0]) for bar in bars.get_segments()], 2 * 1.959964 * holed["std"])


def test_ranking_of_a_base_index_has_no_intervals():
    display = RankingDisplay.from_estimator(skem.SelectionIndex().fit(X), X, select=3)
    assert display.ax_.get_xlabel() == "Index"


def test_missingness():
    display = MissingnessDisplay.from_data(X.assign(site="A"), top=3)
    assert_array_equal(display.counts, X.isna().value_counts())
    assert texts(display.ax_.get_xticklabels())[0] == f"{AWKWARD} ({X[AWKWARD].isna().mean():.0%})"


def test_estimates_on_given_axes():
    ax = plt.subplots(2)[1][0]
    display = EstimatesDisplay.from_estimator(INDEX, ax=ax)
    assert display.ax_ is ax
    assert texts(ax.get_yticklabels()) == list(INDEX.param_names_)
    widths = [bar.get_width() for bar in display.fraction_ax_.patches]
    assert_allclose(widths, INDEX.fraction_missing_information_)
    assert EstimatesDisplay(INDEX.coef_summary()).plot().fraction_ax_ is None
    with pytest.raises(ValueError, match="'nothing'"):
        EstimatesDisplay.from_estimator(INDEX, names=["nothing"])
