import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from skem._models import stacks
from skem._models.sparsity import dense, tally


@pytest.mark.parametrize("count", [1, 7, 300])
@pytest.mark.parametrize("size", [1, 2, 9, 30])
def test_every_way_of_inverting_agrees_with_numpy(size, count):
    factors = np.random.default_rng(0).standard_normal((count, size, size + 3))
    matrices = factors @ factors.swapaxes(1, 2)
    whiteners, log_dets = stacks.whiten(matrices)
    assert_allclose(whiteners, np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-10)
    assert_allclose(log_dets, np.linalg.slogdet(matrices)[1], atol=1e-10)
    roots = stacks.inverse_roots(stacks.pack(matrices.T))
    assert_allclose(stacks.unpack(stacks.inverses(roots)).T, np.linalg.inv(matrices), atol=1e-10)


@pytest.mark.parametrize(("side", "is_sparse"), [(5, False), (1000, True)])
def test_a_tally_adds_the_amounts_that_share_a_place(side, is_sparse):
    found = tally(np.array([[0], [3], [0]]), np.array([1, 4]), np.c_[[1.0, 2, 4]], (side, side))
    assert sparse.issparse(found) == is_sparse
    expected = np.zeros((side, side))
    expected[0, [1, 4]], expected[3, [1, 4]] = 5, 2
    assert_array_equal(dense(found), expected)
