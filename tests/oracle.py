"""Textbook dense algebra, which shares no code with the package."""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist


def matern(u, nu):
    polynomial = {0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}.get(nu)
    if polynomial:  # far quicker than the Bessel function
        return np.polyval(polynomial, u) * np.exp(-u)
    safe = np.where(u > 0, u, 1)
    values = safe**nu * special.kv(nu, safe) / (2 ** (nu - 1) * special.gamma(nu))
    return np.where(u > 0, values, 1)


def correlation(u, covariance="exponential", nu=None):
    u = np.asarray(u, dtype=float)
    return {
        "matern": lambda: matern(u, nu),
        "exponential": lambda: np.exp(-u),
        "gaussian": lambda: np.exp(-(u**2)),
        "spherical": lambda: np.where(u < 1, 1 - 1.5 * u + 0.5 * u**3, 0),
    }[covariance]()


def kernel(phi, covariance="exponential", nu=None):
    return lambda a, b: correlation(phi * cdist(a, b), covariance, nu)


def term_matrix(term, a, b, n_space):
    """Evaluate one of the package's terms from its documented formula. Time is the last axis."""
    name, lag = type(term).__name__, np.abs(a[:, -1:] - b[:, -1])
    if name == "Periodic":
        return np.exp(-2 * term.phi**2 * np.sin(np.pi * lag / term.period) ** 2)
    if name == "SameTime":
        return 1.0 * (lag == 0)
    if name == "SameSite":
        return 1.0 * (cdist(a[:, :n_space], b[:, :n_space]) < 1e-8)
    stretch = np.asarray(term.anisotropy) if np.ndim(term.anisotropy) == 2 else np.eye(n_space)
    h = cdist(a[:, :n_space] @ stretch.T, b[:, :n_space] @ stretch.T)
    if name == "Gneiting":
        psi = 1 + (term.time_decay * lag) ** (2 * term.time_smoothness)
        scaled = term.phi * h / psi ** (term.interaction / 2)
        return correlation(scaled, "matern", term.nu) / psi ** (n_space / 2)
    if term.over == "all" and a.shape[1] > n_space:
        h = np.hypot(h, term.time_scale * lag)
    u = term.phi * (lag if term.over == "time" else h)
    return correlation(u, name.lower(), getattr(term, "nu", None))


def form_kernel(form, n_space=2):
    def product_matrix(product, a, b):
        share = np.prod([term.share for term in product if term.share != "auto"])
        return share * np.prod([term_matrix(term, a, b, n_space) for term in product], axis=0)

    return lambda a, b: sum(product_matrix(product, a, b) for product in form.products)


def simulate(n_rows, seed=0, phi=5.0, tau2=0.1, n_axes=2):
    """Return X (the coordinates, then one covariate) and y from an exact GP."""
    rng = np.random.default_rng(seed)
    sites, x = rng.random((n_rows, n_axes)), rng.standard_normal(n_rows)
    field = np.linalg.cholesky(kernel(phi)(sites, sites)) @ rng.standard_normal(n_rows)
    return np.column_stack([sites, x]), 1 + 2 * x + field + rng.normal(0, tau2**0.5, n_rows)


def design(X, n_axes=2):
    return np.column_stack([np.ones(len(X)), X[:, n_axes:]])


def vecchia(matrix, sites, n_neighbors):
    """Return the NNGP's version of a covariance matrix, for sites ordered by their first axis."""
    order = np.argsort(sites[:, 0])
    whiten = np.zeros(matrix.shape)
    for position, i in enumerate(order):
        earlier = order[:position]
        near = earlier[np.argsort(cdist(sites[[i]], sites[earlier])[0])[:n_neighbors]]
        weights = np.linalg.solve(matrix[np.ix_(near, near)], matrix[near, i])
        whiten[i, i], whiten[i, near] = 1, -weights
        whiten[i] /= np.sqrt(matrix[i, i] - weights @ matrix[near, i])
    return np.linalg.inv(whiten.T @ whiten)


class Conjugate:
    """y ~ N(design @ beta, sigma2 V), with an IG prior, and a flat or normal prior on beta."""

    def __init__(self, V, design, y, sigma2_prior=(2.0, 1.0), beta_prior=None):
        a, b = sigma2_prior
        p, self.precision = design.shape[1], np.linalg.inv(V)
        mu, inverse = np.zeros(p), np.zeros((p, p))
        if beta_prior is not None:
            mu, inverse = beta_prior[0], np.linalg.inv(beta_prior[1])
        self.design, self.y = design, y
        self.M = np.linalg.inv(inverse + design.T @ self.precision @ design)
        m = inverse @ mu + design.T @ self.precision @ y
        self.beta = self.M @ m
        self.a = a + len(y) / 2
        self.b = b + (mu @ inverse @ mu + y @ self.precision @ y - m @ self.beta) / 2
        self.sigma2 = self.b / (self.a - 1)
        if beta_prior is None:
            self.log_evidence = (
                (np.linalg.slogdet(self.M)[1] - np.linalg.slogdet(2 * np.pi * V)[1]) / 2
                + (a * np.log(b) - special.gammaln(a))
                - (self.a * np.log(self.b) - special.gammaln(self.a))
            )
        else:
            shape = b / a * (V + design @ beta_prior[1] @ design.T)
            self.log_evidence = stats.multivariate_t(design @ mu, shape, df=2 * a).logpdf(y)

    def predict(self, cross, prior, new_design):
        """Return the mean and covariance of new values, given their prior and cross covariance."""
        weights = cross @ self.precision
        loading = new_design - weights @ self.design
        mean = new_design @ self.beta + weights @ (self.y - self.design @ self.beta)
        return mean, self.sigma2 * (prior - weights @ cross.T + loading @ self.M @ loading.T)


def exact_gp(X, y, X_new, correlate, delta2, noise_weight=1.0, n_axes=2, **priors):
    """Return the posterior, and the mean and covariance of new observations."""
    sites, new = X[:, :n_axes], X_new[:, :n_axes]
    V = correlate(sites, sites) + np.diag(delta2 / np.broadcast_to(noise_weight, len(y)))
    posterior = Conjugate(V, design(X, n_axes), y, **priors)
    prior = correlate(new, new) + delta2 * np.eye(len(new))
    return posterior, *posterior.predict(correlate(new, sites), prior, design(X_new, n_axes))


def assert_matches(model, X_new, posterior, mean, cov, tolerance=1e-8):
    predicted, sd = model.predict(X_new, return_std=True)
    np.testing.assert_allclose(predicted, mean, atol=tolerance, rtol=0)
    np.testing.assert_allclose(model.predict(X_new), mean, atol=tolerance, rtol=0)
    np.testing.assert_allclose(sd, np.sqrt(cov.diagonal()), atol=tolerance, rtol=0)
    np.testing.assert_allclose([model.intercept_, *model.coef_], posterior.beta, atol=tolerance)
    np.testing.assert_allclose(model.sigma2_, posterior.sigma2, rtol=tolerance)
    if hasattr(model, "log_evidence_"):
        np.testing.assert_allclose(model.log_evidence_, posterior.log_evidence, rtol=tolerance)


def assert_within_error(estimate, exact, error, bias=0.0):
    """Check Monte Carlo estimates to 4.5 standard errors either way, plus a known ``bias``.

    Many comparisons get Bonferroni's wider bound, so that a false alarm stays near 1 in 10,000.
    """
    distance = np.abs(np.subtract(estimate, exact))
    n_errors = max(4.5, stats.norm.isf(1e-4 / 2 / distance.size))
    np.testing.assert_array_less(distance, n_errors * error + bias)


def assert_draws_have_sd(draws, sd, bias=0.0, pooled=False):
    """Check each column's variance or, if ``pooled``, their mean ratio to the exact ones.

    The standard error comes from the draws, so it allows for heavy tails and for correlated
    columns. ``bias`` is a share of the sd.
    """
    squares = ((draws - draws.mean(axis=0)) / sd) ** 2
    if pooled:
        squares = squares.mean(axis=1)
    ratio = squares.sum(axis=0) / (len(draws) - 1)
    assert_within_error(np.log(ratio) / 2, 0, stats.sem(squares) / ratio / 2, bias)


def assert_draws_have(draws, mean, cov):
    """Check a mean and a covariance to five standard errors."""
    sd, error = np.sqrt(cov.diagonal()), 5 / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - mean) / sd, error)
    difference = np.abs(np.cov(draws.T) - cov) / np.outer(sd, sd)
    np.testing.assert_array_less(difference, np.sqrt(2) * error)


def log_prior(X, phi, delta2=None, sigma2=None):
    """Return the documented prior density of the logs of a field's parameters."""
    diameter = np.sqrt(12 * X[:, :2].var(axis=0).sum())
    parts = [(phi, 10 / diameter, 2), (delta2, 0.2, 2.5), (sigma2, 1, 2)]
    return sum(stats.norm.logpdf(np.log(v), np.log(m), sd) for v, m, sd in parts if v is not None)
