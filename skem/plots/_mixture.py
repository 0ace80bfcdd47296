"""The display of a Gaussian mixture over its data."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.pipeline import Pipeline

from skem._data.convert import quoted
from skem._data.threads import Threads
from skem._estimators.mixture.estimator import GaussianMixtureEM
from skem._estimators.mixture_search.estimator import GaussianMixtureIC
from skem._estimators.names import display_names
from skem._estimators.rules import LEVEL, integer
from skem._models.mixture.distribution import as_matrices
from skem._models.mixture.rows import MixtureRows
from skem._public import PickledByPublicName
from skem._typing import Array
from skem.plots._common import GREY, open_panel
from skem.plots._text import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from skem.plots._panel import Panel

# More points than this would only hide each other, and make the figure slow.
_MOST_POINTS = 10_000
# A curve is drawn through this many points.
_CURVE_POINTS = 200
# A histogram has about the square root of the number of values as bins, within these limits.
_FEWEST_BINS, _MOST_BINS = 10, 60
# A density is drawn finely within this many standard deviations of its mean.
_REACH = 4
# The axis goes beyond the histogram by this share of its width, at each end.
_MARGIN = 0.1


class MixtureDisplay(PickledByPublicName):
    """Draw a Gaussian mixture over its data.

    With two columns, each row is a point in the colour of its likeliest component, and each
    component is an ellipse. With one column, the components' densities lie over a histogram.

    Parameters
    ----------
    values : ndarray of shape (n_samples, d)
        The one or two columns to draw. A row that lacks one is left out. Of more than 10,000
        points, an evenly spaced selection is drawn.
    components : ndarray of shape (n_samples,)
        Each row's likeliest component.
    weights, means, covariances : ndarray of shape (k,), (k, d) and (k, d, d)
        The mixture of those columns.
    labels : sequence
        The names of those columns.
    level : float, default=0.95
        The probability that an ellipse holds a row of its component.
    sample_weight : ndarray of shape (n_samples,), default=None
        Frequencies, for the histogram. A row of weight 0 is not drawn.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    lines_ : list of matplotlib Line2D
        The ellipse or the density of each component.

    See Also
    --------
    skem.GaussianMixtureEM : Fit one mixture.
    CriterionDisplay : Draw the criterion of every fit in a search.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skem import GaussianMixtureEM, plots
    >>> X = load_iris().data
    >>> mixture = GaussianMixtureEM(3, random_state=0).fit(X)
    >>> len(plots.MixtureDisplay.from_estimator(mixture, X, features=[2, 3]).lines_)
    3
    """

    def __init__(
        self,
        values: Array,
        components: Array,
        weights: Array,
        means: Array,
        covariances: Array,
        labels: Sequence[Any],
        *,
        level: float = 0.95,
        sample_weight: Array | None = None,
    ) -> None:
        self.values, self.components, self.labels = values, components, labels
        self.weights, self.means, self.covariances = weights, means, covariances
        self.level, self.sample_weight = level, sample_weight

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        features: Any = None,
        level: float = 0.95,
        sample_weight: Any = None,
        ax: "Axes | None" = None,
    ) -> Self:
        """Draw a fitted mixture over some data.

        Parameters
        ----------
        estimator : GaussianMixtureEM, GaussianMixtureIC or Pipeline
            A fitted mixture. For a pipeline, the data are drawn as its last step sees them.
        X : array-like of shape (n_samples, n_features)
            Rows with all the columns of the fit.
        features : str, int or list of one or two, default=None
            The names or positions of the columns to draw. By default, the first two.
        level : float, default=0.95
            The probability that an ellipse holds a row of its component.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies, for the histogram.
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        display : MixtureDisplay
            The drawn display.
        """
        estimator, X, known_labels = _last_step(estimator, X)
        if isinstance(estimator, GaussianMixtureIC):
            estimator = estimator._winner()
        if not isinstance(estimator, GaussianMixtureEM):
            raise TypeError(
                "MixtureDisplay needs a GaussianMixtureEM or a GaussianMixtureIC, not "
                f"{type(estimator).__name__}."
            )
        table = estimator._read(X)
        all_labels = known_labels or table.labels
        columns, names = _positions(features, all_labels), display_names(all_labels)
        function = partial(_columns_and_component, estimator._rows(), columns)
        with Threads(estimator.n_threads) as threads:
            found, (counts,) = table.collect_with(
                function, {"sample_weight": sample_weight}, threads
            )
        weights, means, covariances = estimator._mixture()
        shown = covariances[:, columns]
        shown = as_matrices(shown) if shown.ndim == 2 else shown[:, :, columns]
        parts = found[:, :-1], found[:, -1].astype(int), weights, means[:, columns], shown
        labels = [names[j] for j in columns]
        return cls(*parts, labels, level=level, sample_weight=counts).plot(ax)

    def plot(self, ax: "Axes | None" = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, on a new figure.

        Returns
        -------
        display : MixtureDisplay
            This display.
        """
        LEVEL.check("level", self.level)
        counts = np.ones(len(self.values)) if self.sample_weight is None else self.sample_weight
        incomplete = np.isnan(self.values).any(axis=1) & (counts > 0)
        rows = np.flatnonzero(~incomplete & (counts > 0))
        if not len(rows):
            raise ValueError(f"No row holds {quoted(self.labels)}. Choose other features.")
        panel = open_panel(ax, height=4.8)
        self.figure_, self.ax_ = panel.figure, panel.ax
        names = [f"Component {k}" for k in range(len(self.weights))]
        notes = [f" ({percent(weight)})" for weight in self.weights]
        if len(self.labels) == 1:
            total = self._draw_densities(panel, self.values[rows, 0], counts[rows])
            panel.legend([*self.lines_, total], [*names, "Mixture"], [*notes, ""])
        else:
            self._draw_ellipses(panel, rows[:: -(-len(rows) // _MOST_POINTS)])
            panel.legend(self.lines_, names, notes)
        left_out = f" ({incomplete.sum():,} incomplete row(s) not drawn)"
        panel.set_xlabel(f"{self.labels[0]}{left_out}" if incomplete.any() else self.labels[0])
        panel.finish()
        return self

    def _draw_ellipses(self, panel: "Panel", rows: Array) -> None:
        # A squared Mahalanobis distance in two columns has an exponential distribution.
        radius = np.sqrt(-2 * np.log1p(-self.level))
        angles = np.linspace(0, 2 * np.pi, _CURVE_POINTS)
        circle, self.lines_ = radius * np.array([np.cos(angles), np.sin(angles)]), []
        for k, (mean, covariance) in enumerate(zip(self.means, self.covariances, strict=True)):
            ellipse = mean[:, None] + np.linalg.cholesky(covariance) @ circle
            self.lines_ += self.ax_.plot(*ellipse, color=f"C{k}")
            own = self.values[rows[self.components[rows] == k]]
            self.ax_.scatter(own[:, 0], own[:, 1], s=12, color=f"C{k}", alpha=0.6, linewidths=0)
        panel.set_ylabel(self.labels[1])

    def _draw_densities(self, panel: "Panel", values: Array, counts: Array) -> Any:
        """Return the line of the whole mixture's density."""
        means, spreads = self.means[:, :1], np.sqrt(self.covariances[:, 0])
        # Wider bins than the heaviest component's standard deviation would cut off its peak.
        n_bins = max(np.sqrt(len(values)), np.ptp(values) / spreads[self.weights.argmax(), 0])
        edges = _bin_edges(values, int(np.clip(n_bins, _FEWEST_BINS, _MOST_BINS)))
        self.ax_.hist(values, edges.tolist(), weights=counts, density=True, color=GREY)
        margin = _MARGIN * (edges[-1] - edges[0])
        self.ax_.set_xlim(edges[0] - margin, edges[-1] + margin)
        near_means = means + spreads * np.linspace(-_REACH, _REACH, _CURVE_POINTS)
        grid = np.union1d(near_means, np.linspace(edges[0], edges[-1], _CURVE_POINTS))
        densities = np.exp(-(((grid - means) / spreads) ** 2) / 2) / (np.sqrt(2 * np.pi) * spreads)
        densities *= self.weights[:, None]
        self.lines_ = [
            self.ax_.plot(grid, own, color=f"C{k}")[0] for k, own in enumerate(densities)
        ]
        panel.set_ylabel("Density")
        return self.ax_.plot(grid, densities.sum(axis=0), "--", color="black", linewidth=1)[0]


def _last_step(estimator: Any, X: Any) -> tuple[Any, Any, list[Hashable] | None]:
    """Return a pipeline's last step, its input, and the names that the input lost on the way."""
    labels = None
    while isinstance(estimator, Pipeline):
        if len(estimator) > 1:
            had_names, X = hasattr(X, "columns"), estimator[:-1].transform(X)
            labels = None
            if had_names and not hasattr(X, "columns"):
                with suppress(AttributeError):  # Not every transformer can name its output.
                    labels = list(estimator[:-1].get_feature_names_out())
        estimator = estimator[-1]
    return estimator, X, labels


def _bin_edges(values: Array, n_bins: int) -> Array:
    """Give each distinct value a bin of its own if there are few, so that no bin is a false gap."""
    distinct = np.unique(values)
    if not 1 < len(distinct) <= _MOST_BINS:
        return np.histogram_bin_edges(values, n_bins)
    step = np.diff(distinct).min()
    n_steps = round((distinct[-1] - distinct[0]) / step)
    if n_steps > _MOST_BINS:
        return np.histogram_bin_edges(values, n_bins)
    return np.linspace(distinct[0] - step / 2, distinct[-1] + step / 2, n_steps + 2)


def _positions(features: Any, labels: list[Hashable]) -> list[int]:
    """Find the chosen columns. A label takes precedence over a position."""
    if features is None:
        return list(range(min(len(labels), 2)))
    positions = []
    for feature in [features] if np.ndim(features) == 0 else features:
        if feature in labels:
            positions.append(labels.index(feature))
        elif integer(-len(labels)).allows(feature) and feature < len(labels):
            positions.append(int(feature) % len(labels))
        else:
            raise ValueError(f"features names {feature!r}, but X has the columns {quoted(labels)}.")
    if len(positions) not in (1, 2) or len(set(positions)) < len(positions):
        raise ValueError(f"features must name one column or two different ones, not {features!r}.")
    return positions


def _columns_and_component(rows: MixtureRows, columns: list[int], values: Array) -> Array:
    return np.column_stack([values[:, columns], rows.labels(values)])
