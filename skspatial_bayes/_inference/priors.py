"""The conjugate prior, set against one design."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skspatial_bayes._inference.mean_terms import MeanTerms
from skspatial_bayes._inputs.outputs import ONE_OUTPUT, Outputs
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
    log(|M| / |Vb|) that is constant with it. A ``scale`` of None takes the default. With several
    outputs, ``scale`` is a matrix as in ``Posterior``, and each has a ``residual_variance``.
    """

    gram: Floats
    basis: Floats
    identified: Bools
    log_volume: float
    shape: float
    scale: Any
    residual_variance: Any
    moments: Moments
    outputs: Outputs = ONE_OUTPUT

    @classmethod
    def build(
        cls,
        terms: MeanTerms,
        moments: Moments,
        beta_prior: Any,
        sigma2_prior: Any,
        outputs: Outputs = ONE_OUTPUT,
    ) -> Self:
        p, (shape, scale) = len(terms.centre), _read_sigma2_prior(sigma2_prior, len(outputs))
        gram, log_det_prior = _beta_rows(beta_prior, terms, len(outputs))
        basis, null_space, log_det = _whiten((moments.gram + gram)[:p, :p])
        # A coefficient is identified if no direction that the data cannot see moves it.
        norms = np.sqrt(moments.gram.diagonal()[:p])
        norms = np.where(norms > 0, norms, 1.0)
        uncentre = terms.uncentring()[0]
        leak = np.abs(uncentre @ null_space).sum(axis=1) / (np.abs(uncentre) @ (1 / norms))
        variances = _residual_variances(moments, np.atleast_1d(terms.offset))
        variance, log_volume = (
            variances if outputs.shape else variances[0],
            -log_det - log_det_prior,
        )
        return cls(gram, basis, leak < 1e-8, log_volume, shape, scale, variance, moments, outputs)

    @property
    def n_flat(self) -> int:
        """The number of identified coefficients whose prior is flat."""
        return 0 if self.gram.any() else self.basis.shape[1]

    @property
    def n_informative(self) -> int:
        return self.outputs.informative.shape[1]

    def scale_at(self, field_variance: float, delta2: float) -> Floats:
        """Return the scale matrix. By default y's prior variance is its residual variance."""
        if self.scale is not None:
            return np.atleast_2d(self.scale)
        total = field_variance + delta2 * self.moments.mean_noise
        return np.diag(np.atleast_1d(self.residual_variance) / total)

    def log_tuning_factor(self, field_variance: float, delta2: float) -> float:
        """Return what tuning adds to the log evidence, so that a flat prior is fair to the field.

        The flat prior is a limit of N(0, sigma2 Vb), and narrows as sigma2 vanishes. The evidence
        gains log(delta2) / 2 for each coefficient without bound, and enough covariates would tune
        any field away. This factor ties the prior's width to the total variance instead.
        """
        total = field_variance + delta2 * self.moments.mean_noise
        return -self.n_informative * self.n_flat / 2 * np.log(total)

    def slope_in_noise(self, delta2: float, precision: Floats) -> float:
        """Return how the two above move the score with log delta2, given the mean of 1 / sigma2."""
        noise, r, by_scale = delta2 * self.moments.mean_noise, self.n_informative, 0.0
        if self.scale is None:
            by_scale = r * self.shape - np.sum(precision * self.scale_at(1, delta2))
        return -(by_scale + r * self.n_flat / 2) * noise / (1 + noise)

    def least_squares(self, values: Floats) -> Floats:
        """Return the residuals of some rows of Z, in a column for each output."""
        p = len(self.basis)
        return values[:, p:] - values[:, :p] @ (
            self.basis @ self.basis.T @ self.moments.gram[:p, p:]
        )


def _whiten(gram: Floats) -> tuple[Floats, Floats, float]:
    """Return B with B' G B = I, G's null space, and its log pseudo-determinant."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    kept = eigenvalues > _COLLINEAR
    vectors = vectors / norms[:, np.newaxis]
    log_det = np.log(eigenvalues[kept]).sum() + 2 * np.log(norms).sum()
    return vectors[:, kept] / np.sqrt(eigenvalues[kept]), vectors[:, ~kept], float(log_det)


def _residual_variances(moments: Moments, offsets: Floats) -> Floats:
    """Return the least-squares residual variances, or stand-ins where the fit is perfect."""
    p, n_rows = len(moments.gram) - len(offsets), moments.n_rows
    basis, totals = _whiten(moments.gram[:p, :p])[0], moments.gram.diagonal()[p:]
    variances = totals / n_rows
    if n_rows > basis.shape[1]:
        residuals = totals - np.sum((basis.T @ moments.gram[:p, p:]) ** 2, axis=0)
        variances = np.maximum(residuals, 1e-12 * totals) / (n_rows - basis.shape[1])
    return np.where(totals > 0, variances, (1e-8 * np.where(offsets == 0, 1.0, offsets)) ** 2)


def _read_pair(name: str, value: Any, parts: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2:
        raise ValueError(f"{name} must be None or a pair ({parts}); got {value!r}.")
    return value[0], value[1]


def _root_of(cov: Any, size: int) -> Floats | None:
    """Return the Cholesky factor of a matrix, a diagonal or a scalar, or None if it has none."""
    try:
        cov = np.asarray(cov, float)
        cov = cov if cov.ndim == 2 else np.diag(np.broadcast_to(cov, size))
        valid = np.isfinite(cov).all() and cov.shape == (size, size) and np.allclose(cov, cov.T)
        return np.linalg.cholesky(cov) if valid else None
    except (ValueError, TypeError):
        return None


def _read_sigma2_prior(sigma2_prior: Any, n_outputs: int) -> tuple[float, Any]:
    if sigma2_prior is None:
        return _DEFAULT_SHAPE, None
    shape, scale = _read_pair("sigma2_prior", sigma2_prior, "shape, scale")
    check_number("The shape in sigma2_prior", shape)
    if n_outputs == 1:
        check_number("The scale in sigma2_prior", scale)
        return float(shape), float(scale)
    if (root := _root_of(scale, n_outputs)) is None:
        raise ValueError(
            f"The scale in sigma2_prior must be a positive number, one for each of the {n_outputs} "
            f"outputs, or a positive definite matrix; got {scale!r}."
        )
    return float(shape), root @ root.T


def _beta_rows(beta_prior: Any, terms: MeanTerms, n_outputs: int) -> tuple[Floats, float]:
    """Return the Gram matrix of the prior's rows on the centred scale, and log |Vb|."""
    p = len(terms.centre)
    if beta_prior is None:
        return np.zeros((p + n_outputs, p + n_outputs)), 0.0
    mean, cov = _read_pair("beta_prior", beta_prior, "mean, cov")
    try:
        mean = np.broadcast_to(np.asarray(mean, float), (n_outputs, p))
        root = _root_of(cov, p) if np.isfinite(mean).all() else None
    except (ValueError, TypeError):
        root = None
    if root is None:
        raise ValueError(
            f"beta_prior must give a finite mean and a positive definite cov for {p} coefficients "
            f"(the intercept, a linear trend, then the covariates); got {beta_prior!r}."
        )
    matrix, shift = terms.uncentring()
    rows = np.linalg.solve(root, np.column_stack([matrix, (mean - shift.T).T]))
    return rows.T @ rows, 2 * float(np.log(root.diagonal()).sum())
