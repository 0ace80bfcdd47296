"""From the categories' formulas to hidden cells whose probabilities sum to 1."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from skem._data.convert import quoted
from skem._models.multinomial.cells import Cells
from skem._models.multinomial.formula import Monomial, parse
from skem._typing import Array

MAX_CELLS = 20_000
_MAX_UNION_CELLS = 64
_SAME = 1e-9


def cells_from_formulas(
    formulas: Sequence[str], labels: Sequence[object], simplices: Sequence[Sequence[str]]
) -> tuple[Cells, list[str]]:
    """The model and the names of its parameters. A complement is named "1-name"."""
    grouped = {name: list(simplex) for simplex in simplices for name in simplex}

    def complement(name: str) -> list[str]:
        return (
            [other for other in grouped[name] if other != name]
            if name in grouped
            else [f"1-{name}"]
        )

    terms: list[tuple[int, Monomial, float]] = []
    for category, formula in enumerate(formulas):
        terms += [(category, *term) for term in parse(formula, complement).items()]
        if not terms or terms[-1][0] != category:
            raise ValueError(f"The formula {formula!r} is always zero. Remove its category.")
        if len(terms) > MAX_CELLS:
            raise ValueError(
                f"The formulas expand to too many cells (the limit is {MAX_CELLS:,}). "
                "State so large a model by arrays."
            )
    used = dict.fromkeys(name.removeprefix("1-") for term in terms for name, _ in term[1])
    lone = [name for name in used if name not in grouped]
    if not used:
        raise ValueError("The formulas name no parameter, so there is nothing to estimate.")
    unused = [name for name in grouped if name not in used]
    if unused:
        raise ValueError(
            f"simplices names {quoted(unused)}, which no formula uses. Check the spelling."
            + _lone_hint(lone)
        )
    groups = [*map(list, simplices), *([name, f"1-{name}"] for name in lone)]
    names = [name for group in groups for name in group]
    separate = _one_cell_a_term(
        terms, names, np.repeat(np.arange(len(groups)), list(map(len, groups)))
    )
    return _resolve_overlaps(separate, terms, labels, lone), names


def _one_cell_a_term(
    terms: list[tuple[int, Monomial, float]], names: list[str], simplex: Array
) -> Cells:
    place = {name: j for j, name in enumerate(names)}
    powers = [(i, place[name], power) for i, term in enumerate(terms) for name, power in term[1]]
    rows, columns, values = np.array(powers).T
    categories = [term[0] for term in terms]
    return Cells(
        sparse.csr_array((np.ones(len(terms)), (categories, np.arange(len(terms))))),
        sparse.csr_array((values.astype(float), (rows, columns)), (len(terms), len(names))),
        np.array([term[2] for term in terms]),
        simplex,
    )


def _resolve_overlaps(
    cells: Cells,
    terms: list[tuple[int, Monomial, float]],
    labels: Sequence[object],
    lone: list[str],
) -> Cells:
    """Try three readings: no overlap; equal terms are one cell; later categories are unions."""
    points = cells.generic_points(6)
    values = np.array([cells.probabilities(point) for point in points])
    by_category = cells.compatibility @ values.T
    if _is_one(values.sum(axis=1)):
        return cells
    if by_category.max() <= 1 + _SAME:
        keys = [(monomial, f"{value:.12e}") for _, monomial, value in terms]
        first: dict[object, int] = {}
        owner = np.array([first.setdefault(key, i) for i, key in enumerate(keys)])
        kept, merged = np.unique(owner, return_inverse=True)
        if _is_one(values[:, kept].sum(axis=1)):
            places = [term[0] for term in terms], merged
            return _keeping(cells, kept, sparse.csr_array((np.ones(len(terms)), places)))
        unions = _as_unions(cells, by_category)
        if unions is not None:
            return unions
    largest = int(by_category.max(axis=1).argmax())
    over = f" That of {quoted([labels[largest]])} alone exceeds 1." * int(
        by_category.max() > 1 + _SAME
    )
    raise ValueError(
        "The cell probabilities must sum to 1 for all parameter values, but the formulas sum to "
        f"{values[0].sum():.6g} at one point.{over} Look for a wrong coefficient or a missing "
        "category. If categories overlap, list first a set that does not." + _lone_hint(lone)
    )


def _as_unions(cells: Cells, by_category: Array) -> Cells | None:
    """Runs of categories that each sum to 1 give the cells, and the rest are unions of them."""
    running = np.cumsum(by_category, axis=0)
    n_tables, end = 0, 0
    for category, total in enumerate(running):
        if _is_one(total - n_tables):
            n_tables, end = n_tables + 1, category + 1
    if n_tables == 0:
        return None
    kept = np.arange(cells.compatibility[:end].nnz)
    rows = [cells.compatibility[:end][:, kept]]
    if end < len(running):
        if len(kept) > _MAX_UNION_CELLS:
            return None
        values = np.array([cells.probabilities(x) for x in cells.generic_points(2 * len(kept) + 6)])
        for target in cells.compatibility[end:] @ values.T:
            members = _subset_with_sum(values[:, kept], target)
            if members is None:
                return None
            rows.append(sparse.csr_array(members[None]))
    return _keeping(cells, kept, sparse.csr_array(sparse.vstack(rows)))


def _subset_with_sum(values: Array, target: Array) -> Array | None:
    count = values.shape[1]
    found = milp(
        np.ones(count),
        constraints=LinearConstraint(values / target[:, None], 1 - 1e-7, 1 + 1e-7),
        integrality=np.ones(count),
        bounds=Bounds(0, 1),
        options={"node_limit": 1000},
    )
    return (
        None
        if found.x is None or not _is_one(values @ found.x.round() / target)
        else found.x.round()
    )


def _keeping(cells: Cells, kept: Array, compatibility: sparse.csr_array) -> Cells:
    return Cells(compatibility, cells.exponents[kept], cells.coefficients[kept], cells.simplex)


def _is_one(values: Array) -> bool:
    return bool(np.abs(values - 1).max() < _SAME)


def _lone_hint(lone: list[str]) -> str:
    return (
        f" {quoted(lone)} are outside simplices, so each is a probability of its own, whose "
        "complement is (1-name): is one misspelt, or do they belong in simplices?"
    ) * bool(lone)
