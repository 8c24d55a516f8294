"""The summary of a co-kriging posterior."""

import numpy as np
from scipy.special import ndtri

from skspatial_bayes._inference.cokriging.posterior import CokrigingPosterior
from skspatial_bayes._inference.estimates import (
    MOST_CORRELATED_OUTPUTS,
    N_DRAWS,
    coefficient_rows,
    correlation_rows,
)
from skspatial_bayes._inference.summary import Estimate
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes.covariance._anisotropy import describe_anisotropy


def summarize(posterior: CokrigingPosterior, layout: Layout) -> tuple[list[Estimate], list[str]]:
    """Return the rows and the footnotes."""
    covariance, variances = posterior.model.covariance, posterior.variances
    labels, white = posterior.outputs.labels, variances.white(np.random.default_rng(0), N_DRAWS)
    sigma2, tau2, rows, notes = variances.sigma2(white), variances.tau2(white), [], []
    for a, own in enumerate(_coefficients(posterior, layout)):
        own.append(Estimate.of_draws("sigma2", sigma2[:, a]))
        own.append(Estimate.of_draws("tau2", tau2[:, a]))
        suffix = f"[{labels[a]}]" if posterior.outputs.shape else ""
        rows += [row._replace(name=row.name + suffix) for row in own]
    if len(labels) > MOST_CORRELATED_OUTPUTS:
        notes.append("The correlations are too many to list: see output_corr_.")
    else:
        rows += correlation_rows("corr", variances.output_covs(white), labels)
        if not covariance.is_factor_model:
            rows += correlation_rows("noise_corr", variances.noise_covs(white), labels)
    notes.append(f"log likelihood: {posterior.log_likelihood:.2f}")
    for f, field in enumerate(covariance.fields):
        rows.append(Estimate.point(f"effective_range[field {f}]", field.effective_range))
        described = describe_anisotropy(field.anisotropy, field.axes)
        notes += [f"field {f}: {note}" for note in (field.form, *described)]
    return rows, [*notes, "Variances and correlations are from a Laplace approximation."]


def _coefficients(posterior: CokrigingPosterior, layout: Layout) -> list[list[Estimate]]:
    means, sds = posterior.coefficients(posterior.beta), posterior.coefficient_sds()
    padding, margins = posterior.terms.padding(), ndtri(0.975) * sds
    figures = np.stack([means, sds, means - margins, means + margins]).T
    return [
        coefficient_rows(layout, own, padding.sum(axis=1) > 0, padding @ ~identified > 0)
        for own, identified in zip(figures, posterior.identified)
    ]
