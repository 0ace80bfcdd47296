"""The parts of the docstrings that all estimators share."""

from typing import TypeVar

_T = TypeVar("_T", bound=type)

_PARTS = {
    "{em_parameters}": """accelerate : {"aitken", "squarem", "anderson"} or None, default="aitken"
        How to speed up EM. None is plain EM. All stop by the same rule.
    aitken_terms : int or None, default=None
        None inverts I - J. An integer K sums J^0 ... J^K instead, undamped; 0 is plain EM.
    tol : float, default=1e-8
        Stop when the total log-likelihood still to gain is estimated to be below this.
        0 runs all `max_iter` iterations.
    max_iter : int, default=1000
        Reaching it gives a ``ConvergenceWarning``.
    compute_information : bool or "auto", default="auto"
        Whether to compute standard errors; "auto" does up to 1,500 parameters. It never changes
        the estimates.
    warm_start : bool, default=False
        Start from the previous fit, and accelerate from the first step.
    verbose : int, default=0
        1 prints every tenth iteration and the result; 2 prints every iteration.
    n_threads : int or None, default=None
        By default, as many as BLAS may use. The result does not depend on it.""",
    "{normal_parameters}": """\
method : {"em", "sequential", "complete_case", "scoring", "averaging"}, default="em"
        "em" and "scoring" (Anderson's iteration) give the maximum likelihood. "averaging"
        (Szatrowski) averages the sample moments within a structure. "sequential" (Hocking and
        Smith) and "complete_case" divide by n - 1 and need values missing *completely* at random.
    covariance_structure : str or array of shape (m, p, p), default="unstructured"
        "unstructured", "diagonal", "spherical", "compound_symmetry", "circular", "toeplitz", or
        basis matrices such as `skem.structures` builds.
    mean_structure : None, "constant" or array of shape (p, r), default=None
        A free mean, one common mean, or a design matrix.
    ridge : float or "auto", default="auto"
        A prior worth this many rows of uncorrelated data with the observed variances. "auto" is 0
        unless the fit heads for a singular covariance, and then warns of the cause.
    known_covariances : dict or None, default=None
        ``{(trait, trait): value}`` for pairs that are never observed together. Without it, such a
        pair gets zero partial correlation.""",
    "{em_attributes}": """params_, param_names_ : ndarray of shape (n_params,)
        The free parameters in the data's units, and their names.
    standard_errors_ : ndarray of shape (n_params,)
        NaN for a parameter that is unidentified or on a boundary.
    params_covariance_ : ndarray of shape (n_params, n_params)
        The inverse of the observed information.
    observed_information_, complete_information_, missing_information_ : ndarray
        Louis's I_Y, I_X and I_X|Y for `params_`. The first is the difference of the others.
    fraction_missing_information_ : ndarray of shape (n_params,)
        1 - complete-data variance / observed-data variance.
    convergence_rate_ : float
        The largest eigenvalue of J, the Jacobian of the EM map.
    log_likelihood_ : float
        The weighted total, without any penalty.
    converged_ : bool
        Whether the stopping rule was met.
    n_iter_, n_passes_ : int
        Iterations, and the E-steps and information evaluations spent to reach the maximum.
    history_ : dict of ndarray
        ``log_likelihood``, ``n_passes`` and ``step`` (its kind) for each iteration.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all were strings.""",
}


def with_shared_docs(cls: _T) -> _T:
    for marker, text in _PARTS.items() if cls.__doc__ else ():
        # Python 3.13 and later strip the indentation of docstrings.
        indented = f"    {marker}" in (cls.__doc__ or "")
        cls.__doc__ = (cls.__doc__ or "").replace(
            marker, text if indented else text.replace("\n    ", "\n")
        )
    return cls
