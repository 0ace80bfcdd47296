"""Tell the user which columns needed a floor, and which components should not be trusted."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from skem._data.convert import quoted
from skem._estimators.mixture.data import MixtureData
from skem._models.mixture.diagnosis import duplicated_components, empty_components, has_fewer_rows
from skem._models.mixture.floors import Run
from skem._typing import Array
from skem._warnings import CollapsedComponentWarning, warn


def report_failure(data: MixtureData, covariances_given: bool) -> None:
    """Raise for a run that failed, or only warn if it began from the user's own covariances."""
    causes = "".join(f" {cause}." for cause, _ in _faults_of_the_table(data))
    if not covariances_given:
        surplus = "columns" if causes else "components"
        raise ValueError(
            "Fitting the mixture model failed because some components have ill-defined "
            f"empirical covariance: they collapsed onto too few distinct values.{causes} Use "
            f"reg_covar='auto' or a larger number, or fewer {surplus}."
        )
    warn(
        "A component collapsed onto too few distinct values, so the fit stopped at its last "
        f"valid iterate, short of a maximum.{causes} Use reg_covar='auto' or a larger number.",
        CollapsedComponentWarning,
    )


def report_floors(run: Run, data: MixtureData, collapsed: Array, rows_needed: int) -> None:
    """Give the cause of each automatic floor, and name the components that have too few rows."""
    messages = []
    if run.shared_floors.any():
        messages += [f"{cause}. {advice}" for cause, advice in _faults_of_the_table(data)]
    rounded = run.shared_floors[0] > data.degeneracy.floors
    if rounded.any():
        what = "a component would otherwise have collapsed"
        if collapsed.any():
            what = f"component(s) {_numbers(collapsed)} collapsed"
        # The variance of rounding is the step squared over 12. A search adds more than that.
        divisor = (data.degeneracy.steps[rounded] ** 2 / run.shared_floors[0, rounded])[0]
        messages.append(
            f"Column(s) {_names(data.labels, rounded)} take few distinct values, as flags, counts "
            f"and rounded values do, and {what} onto tied values. So every component "
            f"has the step squared, over {divisor:.0f}, added to its variance in these columns. To "
            "choose the amount yourself, set reg_covar to a number."
        )
    empty = empty_components(run)
    small = has_fewer_rows(run, rows_needed) & ~empty
    if small.any() and run.result.iterations:
        messages.append(
            f"Component(s) {_numbers(small)} rest on fewer rows than the {rows_needed} that their "
            "covariance needs. Use fewer components, a larger n_init or a simpler "
            "covariance_type, or remove outliers."
        )
    tied = run.floored.any(axis=1) & ~small & ~empty
    if tied.any():
        messages.append(
            f"In every start, a component collapsed. In the best, component(s) {_numbers(tied)} "
            "lie on too few distinct values, or on an exact relation, in column(s) "
            f"{_names(data.labels, run.floored[tied].max(axis=0))}. Use fewer components or a "
            "larger n_init, or set reg_covar to a number."
        )
    if run.model.floors.any():
        messages.append(
            "Variances that would have vanished were floored, and the log-likelihood depends on "
            "the floor."
        )
    if messages:
        warn(" ".join(messages), CollapsedComponentWarning)


def report_idle_components(run: Run) -> None:
    empty, originals = empty_components(run), duplicated_components(run)
    faults = [f"Component(s) {_numbers(empty)} are empty."] if empty.any() else []
    faults += [
        f"Component {k} duplicates component {originals[k]}."
        for k in np.flatnonzero((originals >= 0) & ~empty)
    ]
    if faults:
        advice = "Use fewer components, which fit as well, or try other starts."
        warn(" ".join([*faults, advice]), CollapsedComponentWarning)


def _faults_of_the_table(data: MixtureData) -> Iterator[tuple[str, str]]:
    """Yield each reason why the whole table has a singular covariance, with its remedy."""
    constant, related = data.degeneracy.constant, data.degeneracy.related
    if constant.any():
        yield (
            f"Column(s) {_names(data.labels, constant)} are constant",
            "Drop them, since they say nothing about the clusters.",
        )
    n_rows, n_columns = len(data.sample.values), int((~constant).sum())
    if related.any() and n_rows <= n_columns:
        yield (
            f"X has {n_rows} distinct rows, which are too few for a covariance matrix of column(s) "
            f"{_names(data.labels, related)}",
            "Use fewer columns, or a diagonal covariance_type.",
        )
    elif related.any():
        yield (
            f"Column(s) {_names(data.labels, related)} satisfy an exact linear relation in the "
            "rows that hold them all, as a total and its parts do, or a full set of dummy columns",
            "Drop one column of each relation.",
        )


def _names(labels: Sequence[Hashable], mask: Array) -> str:
    return quoted(labels[j] for j in np.flatnonzero(mask).tolist())


def _numbers(mask: Array) -> str:
    return quoted(np.flatnonzero(mask))
