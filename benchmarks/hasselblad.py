"""Hasselblad's (1969) mixture of two Poissons, as a model for `run_em`."""

import numpy as np
from scipy.stats import poisson

DEATHS = np.arange(10)
DAYS = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])
START = [0.3, 1.0, 2.5]


def _shares(params):
    weight, first, second = params
    joint = np.array(
        [weight * poisson.pmf(DEATHS, first), (1 - weight) * poisson.pmf(DEATHS, second)]
    )
    return joint / joint.sum(axis=0), DAYS @ np.log(joint.sum(axis=0))


def step(params):
    shares, log_likelihood = _shares(params)
    counts = shares @ DAYS
    return [counts[0] / DAYS.sum(), *(shares @ (DAYS * DEATHS) / counts)], log_likelihood


def information(params):
    weight, rates = params[0], params[1:]
    shares = _shares(params)[0]
    complete = [
        shares @ DAYS @ [weight**-2, (1 - weight) ** -2],
        *(shares @ (DAYS * DEATHS) / rates**2),
    ]
    # The complete-data score of a day in the first component, less that in the second.
    gaps = np.array(
        [np.full(10, 1 / weight + 1 / (1 - weight)), DEATHS / rates[0] - 1, 1 - DEATHS / rates[1]]
    )
    return np.diag(complete), (gaps * DAYS * shares[0] * shares[1]) @ gaps.T


def feasible(params):
    return 0 < params[0] < 1 and min(params[1:]) > 0
