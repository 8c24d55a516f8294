"""The normal-inverse-gamma prior, set against one design."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skspatial_bayes._inference.mean_terms import MeanTerms
from skspatial_bayes._models.observations import Moments
from skspatial_bayes._runtime.arrays import Bools, Floats
from skspatial_bayes._runtime.checks import check_number
from skspatial_bayes._runtime.persistence import saved

_DEFAULT_SHAPE = 2.0
_COLLINEAR = 1e-11  # an eigenvalue of a Gram matrix with a unit diagonal


@saved("prior")
@dataclass(frozen=True)
class Prior:
    """beta | sigma2 is normal or flat, and sigma2 is inverse-gamma(``shape``, ``scale``).

    Beta's prior acts as extra rows of Z, whose Gram matrix is ``gram``. ``basis`` spans the
    directions of beta that are identified. It comes from the plain X'X, so the rank cannot change
    with the covariance, and the evidence stays smooth. ``log_volume`` is the part of
    log(|M| / |Vb|) that is constant with it. A ``scale`` of None takes the default.
    """

    gram: Floats
    basis: Floats
    identified: Bools
    log_volume: float
    shape: float
    scale: float | None
    residual_variance: float
    moments: Moments

    @classmethod
    def build(cls, terms: MeanTerms, moments: Moments, beta_prior: Any, sigma2_prior: Any) -> Self:
        shape, scale = _read_sigma2_prior(sigma2_prior)
        gram, log_det_prior = _beta_rows(beta_prior, terms)
        basis, null_space, log_det = _whiten((moments.gram + gram)[:-1, :-1])
        # A coefficient is identified if no direction that the data cannot see moves it.
        norms = np.sqrt(moments.gram.diagonal()[:-1])
        norms = np.where(norms > 0, norms, 1.0)
        uncentre = terms.uncentring()[0]
        leak = np.abs(uncentre @ null_space).sum(axis=1) / (np.abs(uncentre) @ (1 / norms))
        variance = _residual_variance(moments, terms.offset)
        log_volume = -log_det - log_det_prior
        return cls(gram, basis, leak < 1e-8, log_volume, shape, scale, variance, moments)

    @property
    def n_flat(self) -> int:
        """The number of identified coefficients whose prior is flat."""
        return 0 if self.gram.any() else self.basis.shape[1]

    def scale_at(self, field_variance: float, delta2: float) -> float:
        """Return the scale. The default gives y a prior variance equal to the residual variance."""
        if self.scale is not None:
            return self.scale
        return self.residual_variance / (field_variance + delta2 * self.moments.mean_noise)

    def log_tuning_factor(self, field_variance: float, delta2: float) -> float:
        """Return what tuning adds to the log evidence, so that a flat prior is fair to the field.

        The flat prior is a limit of N(0, sigma2 Vb), and narrows as sigma2 vanishes. The evidence
        gains log(delta2) / 2 for each coefficient without bound, and enough covariates would tune
        any field away. This factor ties the prior's width to the total variance instead.
        """
        return -self.n_flat / 2 * np.log(field_variance + delta2 * self.moments.mean_noise)

    def slope_in_noise(self, delta2: float, precision: float) -> float:
        """Return how the two above move the score with log delta2, given the mean of 1 / sigma2."""
        noise = delta2 * self.moments.mean_noise
        by_scale = 0.0 if self.scale else self.shape - precision * self.scale_at(1.0, delta2)
        return -(by_scale + self.n_flat / 2) * noise / (1 + noise)


def _whiten(gram: Floats) -> tuple[Floats, Floats, float]:
    """Return B with B' G B = I, G's null space, and its log pseudo-determinant."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = eigenvalues > _COLLINEAR
    vectors = vectors / norms[:, np.newaxis]
    log_det = np.log(eigenvalues[kept]).sum() + 2 * np.log(norms).sum()
    return vectors[:, kept] / np.sqrt(eigenvalues[kept]), vectors[:, ~kept], float(log_det)


def _residual_variance(moments: Moments, offset: float) -> float:
    """Return the least-squares residual variance, or a stand-in where the fit is perfect."""
    basis, total = _whiten(moments.gram[:-1, :-1])[0], moments.gram[-1, -1]
    if total == 0:
        return (1e-8 * (abs(offset) or 1.0)) ** 2
    if moments.n_rows <= basis.shape[1]:
        return total / moments.n_rows
    residual = total - np.sum((basis.T @ moments.gram[:-1, -1]) ** 2)
    return max(residual, 1e-12 * total) / (moments.n_rows - basis.shape[1])


def _read_pair(name: str, value: Any, parts: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise ValueError(f"{name} must be None or a pair ({parts}); got {value!r}.")
    return value[0], value[1]


def _read_sigma2_prior(sigma2_prior: Any) -> tuple[float, float | None]:
    if sigma2_prior is None:
        return _DEFAULT_SHAPE, None
    shape, scale = _read_pair("sigma2_prior", sigma2_prior, "shape, scale")
    check_number("The shape in sigma2_prior", shape)
    check_number("The scale in sigma2_prior", scale)
    return float(shape), float(scale)


def _beta_rows(beta_prior: Any, terms: MeanTerms) -> tuple[Floats, float]:
    """Return the Gram matrix of the prior's rows on the centred scale, and log |Vb|."""
    p = len(terms.centre)
    if beta_prior is None:
        return np.zeros((p + 1, p + 1)), 0.0
    mean, cov = _read_pair("beta_prior", beta_prior, "mean, cov")
    try:
        mean, cov = np.broadcast_to(np.asarray(mean, float), p), np.asarray(cov, float)
        cov = cov if cov.ndim == 2 else np.diag(np.broadcast_to(cov, p))
        valid = np.isfinite(mean).all() and np.isfinite(cov).all() and cov.shape == (p, p)
        root = np.linalg.cholesky(cov) if valid and np.allclose(cov, cov.T) else None
    except (ValueError, TypeError):
        root = None
    if root is None:
        raise ValueError(
            f"beta_prior must give a finite mean and a positive definite cov for {p} coefficients "
            f"(the intercept, a linear trend, then the covariates); got {beta_prior!r}."
        )
    matrix, shift = terms.uncentring()
    rows = np.linalg.solve(root, np.column_stack([matrix, mean - shift]))
    return rows.T @ rows, 2 * float(np.log(root.diagonal()).sum())
