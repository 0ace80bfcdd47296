"""The display of the criterion of every fit in a search for a mixture."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skem._estimators.mixture_search.estimator import GaussianMixtureIC
from skem._estimators.mixture_search.fits import CRITERIA
from skem._estimators.rules import one_of
from skem._public import PickledByPublicName
from skem.plots._common import open_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# matplotlib has ten colours. With seven markers, no two of the 18 types look alike.
_MARKERS = "osD^v<>"
# With more numbers of components than this, a tick at each would crowd the axis.
_MOST_TICKS = 15
# Families are left above the top of the axis if they begin at least this many times as far from
# the best fit as the others end, and would make the axis this many times as long.
_LEAST_LEAD, _MOST_STRETCH = 1.5, 4
# The axis shows at least this many families, and this much of the criterion.
_LEAST_FAMILIES, _LEAST_SPAN = 3, 20.0
# This share of the span is left free at each end, as matplotlib does by default.
_MARGIN = 0.05


class CriterionDisplay(PickledByPublicName):
    """Draw an information criterion against the number of components, for each covariance family.

    Lower is better, and a ring marks the lowest. A hollow marker is a fit that was only screened,
    whose criterion could still fall. A fit that collapsed leaves a gap in its line. Families that
    are so far behind that they would flatten the other lines lie above the top of the axis, and its
    label counts them. ``ax_.autoscale()`` brings them into view. Of families that are the same
    model, as most are with one column, only the first is drawn.

    Parameters
    ----------
    results : DataFrame
        The ``results_`` of a `GaussianMixtureIC`, or some of its rows.
    criterion : {"bic", "aic", "icl"}, default="bic"
        The column to draw.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    lines_ : list of matplotlib Line2D
        One for each family that is drawn.

    See Also
    --------
    skem.GaussianMixtureIC : Search for the best mixture.
    MixtureDisplay : Draw a mixture over its data.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skem import GaussianMixtureIC, plots
    >>> search = GaussianMixtureIC([1, 2, 3], covariance_type=["EEE", "VVV"], random_state=0)
    >>> len(plots.CriterionDisplay.from_estimator(search.fit(load_iris().data)).lines_)
    2
    """

    def __init__(self, results: pd.DataFrame, *, criterion: str = "bic") -> None:
        self.results, self.criterion = results, criterion

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, criterion: str | None = None, ax: "Axes | None" = None
    ) -> Self:
        """Draw the results of a search.

        Parameters
        ----------
        estimator : GaussianMixtureIC or Pipeline
            A fitted search, or a pipeline that ends in one.
        criterion : {"bic", "aic", "icl"}, default=None
            By default, the one that chose the winner.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        display : CriterionDisplay
            The drawn display.
        """
        while isinstance(estimator, Pipeline):
            estimator = estimator[-1]
        if not isinstance(estimator, GaussianMixtureIC):
            raise TypeError(
                f"CriterionDisplay needs a GaussianMixtureIC, not {type(estimator).__name__}."
            )
        check_is_fitted(estimator)
        chosen = estimator._criterion if criterion is None else criterion
        return cls(estimator.results_, criterion=chosen).plot(ax)

    def plot(self, ax: "Axes | None" = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        display : CriterionDisplay
            This display.
        """
        one_of(*CRITERIA).check("criterion", self.criterion)
        results = self.results.sort_values("n_components", kind="stable")
        if results[self.criterion].isna().all():
            raise ValueError(
                "No fit in these results has a criterion, so there is nothing to draw."
            )
        panel = open_panel(ax, height=4.8)
        self.figure_, self.ax_ = panel.figure, panel.ax
        results = _without_repeated_families(results, self.criterion)
        families = results.groupby("covariance_type", sort=False)
        self.lines_ = [self._draw(rows, number) for number, (_, rows) in enumerate(families)]

        best = results.iloc[int(np.nanargmin(results[self.criterion]))]
        count, value = best["n_components"], best[self.criterion]
        self.ax_.scatter([count], [value], s=200, facecolors="none", edgecolors="black", zorder=4)
        counts = np.unique(results["n_components"])
        self.ax_.set_xticks(counts[:: -(-len(counts) // _MOST_TICKS)])
        panel.legend(self.lines_, [name for name, _ in families])
        panel.set_xlabel(f"Number of components (best: {best['covariance_type']} with {count})")
        n_above = self._zoom(families[self.criterion].agg(["min", "max"]).dropna())
        note = f"; {n_above} off the top" if n_above else ""
        blurred = "Blurred " if np.any(results.get("blurred", False)) else ""
        panel.set_ylabel(f"{blurred}{self.criterion.upper()} (lower is better{note})")
        panel.finish()
        return self

    def _zoom(self, ranges: pd.DataFrame) -> int:
        """End the axis at the first wide gap between families. Return how many lie above it."""
        ranges = ranges.sort_values("min")
        lows, highs = ranges["min"].to_numpy(), ranges["max"].cummax().to_numpy()
        for n_shown in range(_LEAST_FAMILIES, len(lows)):
            span = highs[n_shown - 1] - lows[0]
            is_apart = span >= _LEAST_SPAN and lows[n_shown] - lows[0] > _LEAST_LEAD * span
            if is_apart and highs[-1] - lows[0] > _MOST_STRETCH * span:
                margin = _MARGIN * span
                self.ax_.set_ylim(lows[0] - margin, highs[n_shown - 1] + margin)
                return len(lows) - n_shown
        return 0

    def _draw(self, rows: pd.DataFrame, number: int) -> Any:
        counts, values = rows["n_components"].to_numpy(), rows[self.criterion].to_numpy()
        style: dict[str, Any] = {"marker": _MARKERS[number % len(_MARKERS)], "markersize": 5}
        (line,) = self.ax_.plot(counts, values, linewidth=1, markerfacecolor="white", **style)
        done = (rows["status"] != "screened").to_numpy()
        self.ax_.plot(counts[done], values[done], linestyle="", color=line.get_color(), **style)
        return line


def _without_repeated_families(results: pd.DataFrame, criterion: str) -> pd.DataFrame:
    """Leave out each family whose line would lie exactly on an earlier one."""
    first: dict[bytes, str] = {}
    for name, rows in results.groupby("covariance_type", sort=False):
        first.setdefault(rows[["n_components", criterion]].to_numpy(float).tobytes(), name)
    return results[results["covariance_type"].isin(first.values())]
