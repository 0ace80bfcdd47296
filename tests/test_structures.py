import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skem import structures


def labels(basis):
    """Each entry's parameter, counting from 1, and 0 for a structural zero."""
    assert basis.sum(axis=0).max() == 1
    return [
        "".join(map(str, row))
        for row in np.tensordot(np.arange(len(basis)) + 1, basis, 1).astype(int)
    ]


@pytest.mark.parametrize(
    ("basis", "expected"),
    [
        (structures.complete_symmetry(3), ["122", "212", "221"]),
        (structures.compound_symmetry(2, block_size=2), ["1245", "2356", "4512", "5623"]),
        (structures.compound_symmetry([2, 2]), ["1233", "2133", "3345", "3354"]),
        (structures.circular(4), ["1232", "2123", "3212", "2321"]),
        (structures.toeplitz(4), ["1234", "2123", "3212", "4321"]),
        (structures.banded(4, 1), ["1200", "2340", "0456", "0067"]),
        (structures.from_labels([[0, None], [None, "b"]]), ["10", "02"]),
    ],
)
def test_patterns(basis, expected):
    assert labels(basis) == expected


def test_blocks_between_groups_are_not_symmetric():
    assert_array_equal(structures.compound_symmetry([1, 1], block_size=2), structures.banded(4, 3))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: structures.from_labels([[1, 2], [3, 1]]), "symmetric"),
        (lambda: structures.from_labels([1, 2]), "square"),
        (lambda: structures.banded(3, -1), "bandwidth"),
        (lambda: structures.circular(2.5), "size"),
        (lambda: structures.compound_symmetry([]), "sizes"),
        (lambda: structures.compound_symmetry(3, block_size=0), "block_size"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
