"""Independent, slow and plain calculations that share no code with skem."""

import numpy as np
from scipy.special import logsumexp


def symmetric(entries):
    """The matrix whose entries run p11, p12, p22, p13, ..."""
    size = int((2 * len(entries)) ** 0.5)
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = entries
    return matrix + np.tril(matrix, -1).T


def normal_log_density(X, mean, covariance):
    observed, result = ~np.isnan(X), np.zeros(len(X))
    for pattern in {tuple(row) for row in observed.tolist() if any(row)}:
        pattern = np.array(pattern)
        rows, block = (observed == pattern).all(axis=1), covariance[np.ix_(pattern, pattern)]
        gaps = X[rows][:, pattern] - mean[pattern]
        distances = (gaps * np.linalg.solve(block, gaps.T).T).sum(axis=1)
        result[rows] = -(distances + np.linalg.slogdet(2 * np.pi * block)[1]) / 2
    return result


def mixture_log_density(X, weights, means, covariances):
    parts = zip(weights, means, covariances, strict=True)
    return logsumexp([np.log(w) + normal_log_density(X, m, c) for w, m, c in parts], axis=0)


def conditional(row, mean, covariance):
    """The completed row and its conditional covariance, padded with zeros."""
    seen = ~np.isnan(row)
    slopes = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
    return mean + slopes @ (row - mean)[seen], covariance - slopes @ covariance[seen]


def mixed_model(values, groups, factors, genetic, residual):
    """The observed cells, the designs of the fixed and the group effects, and the covariance."""
    seen, t = ~np.isnan(values).ravel(), values.shape[1]

    def dummies(codes):
        return np.kron(codes[:, None] == np.unique(codes), np.eye(t))[seen]

    fixed, random = np.zeros((seen.sum(), 0)), dummies(groups)
    for column in np.hstack([dummies(codes) for codes in factors]).T:
        wider = np.column_stack([fixed, column])
        fixed = wider if np.linalg.matrix_rank(wider) > fixed.shape[1] else fixed
    covariance = random @ np.kron(np.eye(random.shape[1] // t), genetic) @ random.T
    covariance += np.kron(np.eye(len(values)), residual)[np.ix_(seen, seen)]
    return values.ravel()[seen], fixed, random, covariance


def mixed_log_likelihood(y, fixed, covariance, restricted):
    inverse = np.linalg.inv(covariance)
    normal = fixed.T @ inverse @ fixed
    rest = y - fixed @ np.linalg.solve(normal, fixed.T @ inverse @ y)
    deviance = rest @ inverse @ rest + np.linalg.slogdet(2 * np.pi * covariance)[1]
    return -(deviance + restricted * np.linalg.slogdet(normal / (2 * np.pi))[1]) / 2


def jacobian(function, point, steps):
    moves = np.diag(steps)
    return np.transpose(
        [(function(point + m) - function(point - m)) / (2 * m.sum()) for m in moves]
    )


def hessian(function, point, steps):
    moves, result = np.diag(steps), np.zeros((len(point), len(point)))
    for i, j in zip(*np.tril_indices(len(point)), strict=True):
        corners = [
            a * b * function(point + a * moves[i] + b * moves[j]) for a in (1, -1) for b in (1, -1)
        ]
        result[i, j] = result[j, i] = sum(corners) / (4 * steps[i] * steps[j])
    return result
