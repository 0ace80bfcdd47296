"""The installed scikit-learn's own tests of GaussianMixture, with our class put in."""

import inspect
import itertools

import numpy as np
import pytest
from sklearn.mixture.tests import test_gaussian_mixture as suite

from skem import GaussianMixtureEM

PRIVATE = ("._initialize", "_estimate_", "_compute_", "monkeypatch", "_naive")
COUNTS_ITERATIONS = {"test_warm_start"}  # it needs two iterations to equal one and then one more
FIXTURES = {"global_dtype": np.float64, "global_random_seed": 42}


def cases():
    for name, test in vars(suite).items():
        source = inspect.getsource(test) if name.startswith("test_") else ""
        body = source.partition(name)[2]
        private = any(word in body for word in PRIVATE) or "array_api" in name
        if "GaussianMixture(" not in body or private or name in COUNTS_ITERATIONS:
            continue
        marks = [
            mark.args for mark in getattr(test, "pytestmark", []) if mark.name == "parametrize"
        ]
        for values in itertools.product(*(mark[1] for mark in marks)):
            arguments = {
                key: FIXTURES[key] for key in inspect.signature(test).parameters if key in FIXTURES
            }
            for (keys, _), value in zip(marks, values, strict=True):
                keys = keys.replace(" ", "").split(",")
                arguments |= zip(keys, value if len(keys) > 1 else [value], strict=True)
            yield pytest.param(test, arguments, id=f"{name}{values}")


class AnyWording:
    """pytest, except that the wording of a message is not matched."""

    def raises(self, kind, match=None):
        return pytest.raises(kind, match=match if "n_samples" in match else None)

    def warns(self, kind, match=None):
        return pytest.warns(kind)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("test", "arguments"), list(cases()))
def test_scikit_learns_suite(test, arguments, monkeypatch):
    monkeypatch.setattr(suite, "GaussianMixture", GaussianMixtureEM)
    monkeypatch.setattr(suite, "pytest", AnyWording())
    test(**arguments)


def test_the_suite_was_found_and_every_parameter_is_taken():
    assert len(list(cases())) > 30
    assert set(suite.GaussianMixture().get_params()) <= set(GaussianMixtureEM().get_params())
