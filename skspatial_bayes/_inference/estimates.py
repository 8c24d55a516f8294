"""The rows of a mixture's summary, from its exact marginals."""

from itertools import combinations

import numpy as np
from scipy import special
from scipy.optimize import brentq

from skspatial_bayes._inference.correlations import correlations
from skspatial_bayes._inference.distributions import PredictiveDistribution
from skspatial_bayes._inference.draws import draw_posterior
from skspatial_bayes._inference.mixture import Component, Mixture
from skspatial_bayes._inference.summary import Estimate
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._runtime.arrays import Bools, Floats

_TAILS = (0.025, 0.975)
N_DRAWS = 4000
MOST_CORRELATED_OUTPUTS = 30


def summarize(mixture: Mixture, layout: Layout) -> list[Estimate]:
    weights, components, outputs = mixture.weights, mixture.components, mixture.outputs
    shapes = np.array([c.posterior.shape for c in components])
    all_scales = np.reshape([c.posterior.scales for c in components], (len(components), -1)).T
    delta2 = np.array([c.model.covariance.delta2 for c in components])
    rows = []
    for j, (label, scales) in enumerate(zip(outputs.labels, all_scales)):
        own = [
            *_coefficients(mixture, layout, j),
            _inverse_gamma("sigma2", weights, shapes, scales),
        ]
        if layout.n_space:
            own.append(_inverse_gamma("tau2", weights, shapes, scales * delta2))
        rows += [row._replace(name=f"{row.name}[{label}]") for row in own] if outputs.shape else own
    if 1 < len(outputs) <= MOST_CORRELATED_OUTPUTS:
        rows += _correlations(mixture)
    if layout.n_space:
        values = {
            name: np.array([c.model.covariance.value(name) for c in components])
            for name in ("phi", "delta2", "nu", "time_scale")
        }
        values["effective_range"] = np.array([c.model.effective_range for c in components])
        rows += [_discrete(name, weights, v) for name, v in values.items() if None not in v]
    return rows


def _correlations(mixture: Mixture) -> list[Estimate]:
    """These have no closed form, and come from seeded draws."""
    samples = draw_posterior(mixture, N_DRAWS, seed=0)
    assert samples.output_cov is not None
    return correlation_rows("corr", samples.output_cov, mixture.outputs.labels)


def correlation_rows(name: str, covariances: Floats, labels: list[str]) -> list[Estimate]:
    """Summarise draws of a covariance matrix by the correlation of each two outputs."""
    draws = correlations(covariances)
    return [
        Estimate.of_draws(f"{name}[{labels[a]}, {labels[b]}]", draws[:, a, b])
        for a, b in combinations(range(len(labels)), 2)
    ]


def _coefficients(mixture: Mixture, layout: Layout, output: int) -> list[Estimate]:
    def student(component: Component) -> tuple[Floats, Floats]:
        terms, posterior = component.terms, component.posterior
        leverage = posterior.leverage(terms.padding() @ terms.uncentring()[0])
        both = component.mean_coefficients, posterior.student_scale(leverage)
        return tuple(np.reshape(both, (2, len(leverage), -1))[..., output])

    locations, scales = zip(*map(student, mixture.components))
    marginals = PredictiveDistribution(
        locations, scales, mixture.degrees_of_freedom, mixture.weights
    )
    present = mixture.average(lambda c: c.terms.padding().sum(axis=1)) > 0
    doubtful = mixture.average(lambda c: c.terms.padding() @ ~c.prior.identified) > 0
    figures = np.column_stack([marginals.mean(), marginals.std(), marginals.interval()])
    return coefficient_rows(layout, figures, present, doubtful)


def coefficient_rows(
    layout: Layout, figures: Floats, present: Bools, doubtful: Bools
) -> list[Estimate]:
    """Name the figures of the intercept, the coordinates and the covariates that are present."""
    names, figures = ["intercept", *layout.axis_names, *layout.covariate_names], figures.copy()
    figures[doubtful, 1:] = np.nan
    notes = np.where(doubtful, "not identified", "").tolist()
    rows = zip(names, figures.tolist(), notes, present)
    return [Estimate._make([name, *figure, note]) for name, figure, note, shown in rows if shown]


def _inverse_gamma(name: str, weights: Floats, shapes: Floats, scales: Floats) -> Estimate:
    def quantile(level: float) -> float:
        def excess(x: float) -> float:
            return float(weights @ special.gammaincc(shapes, scales / x)) - level

        own = scales / special.gammainccinv(shapes, level)
        low, high = max(own.min(), 1e-300), own.max()
        if high <= low * (1 + 1e-9) or excess(low) >= 0:
            return float(own.min())
        return float(np.exp(brentq(lambda u: excess(np.exp(u)), np.log(low), np.log(high))))

    means = scales / (shapes - 1) if shapes.min() > 1 else np.full(len(scales), np.inf)
    mean, sd = float(weights @ means), np.inf
    if shapes.min() > 2:
        sd = float(np.sqrt(weights @ (means**2 / (shapes - 2) + (means - mean) ** 2)))
    return Estimate(name, mean, sd, quantile(_TAILS[0]), quantile(_TAILS[1]))


def _discrete(name: str, weights: Floats, values: Floats) -> Estimate:
    if (values == values[0]).all():
        return Estimate.point(name, values[0])
    mean, order = float(weights @ values), np.argsort(values)
    lower, upper = np.interp(_TAILS, np.cumsum(weights[order]) - weights[order] / 2, values[order])
    return Estimate(name, mean, float(np.sqrt(weights @ (values - mean) ** 2)), lower, upper)
