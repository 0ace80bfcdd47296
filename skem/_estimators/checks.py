"""Checks of parameters, with errors that name the parameter and say what it may be."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from skem._data.convert import are_positions, quoted
from skem._models.symmetric import smallest_correlation_eigenvalue, symmetrised
from skem._typing import Array


@dataclass(frozen=True)
class Rule:
    allows: Callable[[Any], bool]
    description: str

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            lambda value: self.allows(value) or other.allows(value),
            f"{self.description} or {other.description}",
        )

    def check(self, name: str, value: Any) -> None:
        if not self.allows(value):
            raise ValueError(f"The {name!r} parameter must be {self.description}, not {value!r}.")


def one_of(*options: str | None) -> Rule:
    return Rule(lambda value: isinstance(value, str | None) and value in options, quoted(options))


def integer(least: int) -> Rule:
    return Rule(
        lambda value: isinstance(value, Integral) and is_number(value) and int(value) >= least,
        f"an integer of at least {least}",
    )


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


NONE = one_of(None)
BOOLEAN = Rule(lambda value: isinstance(value, bool | np.bool_), "True or False")
NON_NEGATIVE = Rule(lambda value: is_number(value) and value >= 0, "a number of at least 0")
SHARE = Rule(lambda value: is_number(value) and 0 < value <= 1, "above 0 and at most 1")
LEVEL = Rule(lambda value: is_number(value) and 0 < value < 1, "between 0 and 1")
SEED = NONE | integer(0) | Rule(lambda v: isinstance(v, np.random.RandomState), "a RandomState")

LOOP_RULES = {
    "accelerate": one_of(None, "aitken", "squarem", "anderson"),
    "aitken_terms": NONE | integer(0),
    "tol": NON_NEGATIVE,
    "max_iter": integer(0),
}
EM_RULES = LOOP_RULES | {
    "compute_information": one_of("auto") | BOOLEAN,
    "warm_start": BOOLEAN,
    "verbose": integer(0) | BOOLEAN,
    "n_threads": NONE | integer(1),
}


def check_all(rules: Mapping[str, Rule], values: Mapping[str, Any]) -> None:
    for name, rule in rules.items():
        rule.check(name, values[name])


def finite_array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Array:
    """A float64 copy, so that a later change to the user's array cannot reach the fit."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The parameter {name!r} must be an array of numbers: {error}") from None
    if shape is not None and array.shape != shape:
        raise ValueError(
            f"The parameter {name!r} should have the shape of {shape}, but got {array.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"The parameter {name!r} holds NaN or infinity. Give finite numbers.")
    return array


def symmetric(name: str, matrix: Array, labels: Sequence[Hashable] | None = None) -> Array:
    scale = np.sqrt(np.abs(matrix.diagonal()))
    lopsided = np.abs(matrix - matrix.T) > 1e-6 * (np.outer(scale, scale) + np.abs(matrix))
    if lopsided.any():
        row, column = np.argwhere(lopsided)[0].tolist()
        pair = [labels[row], labels[column]] if labels else [row, column]
        raise ValueError(
            f"The parameter {name!r} is not symmetric: it has {matrix[row, column]:g} at "
            f"({quoted(pair)}) and {matrix[column, row]:g} opposite. Correct one of them."
        )
    return symmetrised(matrix)


def positive_definite(name: str, matrix: Array) -> Array:
    matrix = symmetric(name, matrix)
    if smallest_correlation_eigenvalue(matrix) < 1e-12:
        raise ValueError(f"The parameter {name!r} should be symmetric, positive-definite.")
    return matrix


def position_of(key: Any, labels: Sequence[Hashable], parameter: str) -> int:
    """Where a label is. An integer is a position, unless other integers are labels."""
    if isinstance(key, Hashable) and not isinstance(key, bool) and key in labels:
        return labels.index(key)
    numbered = not are_positions(labels) and any(isinstance(label, Integral) for label in labels)
    if not numbered and integer(-len(labels)).allows(key) and key < len(labels):
        return int(key) % len(labels)
    if are_positions(labels):
        if key in display_names(labels):
            return display_names(labels).index(key)
        raise ValueError(
            f"{parameter} names {quoted([key])}, but X has {len(labels)} columns without names. "
            "Pass a data frame, or give positions. In a pipeline, keep the names with "
            "pipeline.set_output(transform='pandas')."
        )
    raise ValueError(
        f"{parameter} names {quoted([key])}, which is not among {quoted(labels)}."
        + suggestion(key, labels)
    )


def suggestion(key: Any, labels: Sequence[Hashable]) -> str:
    close = get_close_matches(str(key), [str(label) for label in labels], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def display_names(labels: Sequence[Hashable]) -> list[str]:
    """Labels as text, with scikit-learn's x0, x1, ... for bare positions."""
    unnamed = are_positions(labels)
    return [f"x{label}" if unnamed else str(label) for label in labels]


def check_n_samples(n_samples: Any) -> None:
    if not integer(1).allows(n_samples):
        raise ValueError(f"Invalid value for 'n_samples': {n_samples!r}. Ask for at least one.")
