"""The summary of a co-kriging posterior."""

from itertools import combinations

import numpy as np
from scipy.special import ndtri

from skspatial_bayes._inference.cokriging.posterior import CokrigingPosterior
from skspatial_bayes._inference.estimates import MOST_CORRELATED_OUTPUTS, coefficient_rows
from skspatial_bayes._inference.summary import Estimate
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes.covariance._anisotropy import describe_anisotropy


def correlations(covariance: Floats) -> Floats:
    """Return correlations, which are 0 for what has no variance."""
    sds = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    matrix = np.clip(covariance / sds / sds[:, np.newaxis], -1, 1)
    np.fill_diagonal(matrix, 1)
    return matrix


def summarize(posterior: CokrigingPosterior, layout: Layout) -> tuple[list[Estimate], list[str]]:
    """Return the rows and the footnotes."""
    covariance, labels = posterior.model.covariance, posterior.outputs.labels
    output_cov, noise_cov, rows, notes = posterior.output_cov, posterior.noise_cov, [], []
    for a, (label, own) in enumerate(zip(labels, _coefficients(posterior, layout))):
        own.append(Estimate.point("sigma2", output_cov[a, a]))
        own.append(Estimate.point("tau2", noise_cov[a, a]))
        suffix = f"[{label}]" if posterior.outputs.shape else ""
        rows += [row._replace(name=row.name + suffix) for row in own]
    matrices = {"corr": correlations(output_cov)}
    if not covariance.is_factor_model:
        matrices["noise_corr"] = correlations(noise_cov)
    if len(labels) > MOST_CORRELATED_OUTPUTS:
        matrices, notes = {}, ["The correlations are too many to list: see output_corr_."]
    for name, matrix in matrices.items():
        for a, b in combinations(range(len(labels)), 2):
            rows.append(Estimate.point(f"{name}[{labels[a]}, {labels[b]}]", matrix[a, b]))
    notes.append(f"log likelihood: {posterior.log_likelihood:.2f}")
    for f, field in enumerate(covariance.fields):
        rows.append(Estimate.point(f"effective_range[field {f}]", field.effective_range))
        described = describe_anisotropy(field.anisotropy, field.axes)
        notes += [f"field {f}: {note}" for note in (field.form, *described)]
    return rows, [*notes, "Intervals take the point values as known."]


def _coefficients(posterior: CokrigingPosterior, layout: Layout) -> list[list[Estimate]]:
    means, sds = posterior.coefficients(posterior.beta), posterior.coefficient_sds()
    padding, margins = posterior.terms.padding(), ndtri(0.975) * sds
    figures = np.stack([means, sds, means - margins, means + margins]).T
    return [
        coefficient_rows(layout, own, padding.any(axis=1), padding @ ~identified > 0)
        for own, identified in zip(figures, posterior.identified)
    ]
