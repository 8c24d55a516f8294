"""The rows of a mixture's summary, from its exact marginals."""

import numpy as np
from scipy import special
from scipy.optimize import brentq

from skspatial_bayes._inference.distributions import PredictiveDistribution
from skspatial_bayes._inference.mixture import Component, Mixture
from skspatial_bayes._inference.summary import Estimate
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._runtime.arrays import Floats

_TAILS = (0.025, 0.975)


def summarize(mixture: Mixture, layout: Layout) -> list[Estimate]:
    rows = _coefficients(mixture, layout)
    weights, components = mixture.weights, mixture.components
    shapes, scales = np.array([(c.posterior.shape, c.posterior.scale) for c in components]).T
    rows.append(_inverse_gamma("sigma2", weights, shapes, scales))
    if layout.n_space:
        values = {
            name: np.array([c.model.covariance.value(name) for c in components])
            for name in ("phi", "delta2", "nu", "time_scale")
        }
        values["effective_range"] = np.array([c.model.effective_range for c in components])
        rows.append(_inverse_gamma("tau2", weights, shapes, scales * values["delta2"]))
        rows += [_discrete(name, weights, v) for name, v in values.items() if None not in v]
    return rows


def _coefficients(mixture: Mixture, layout: Layout) -> list[Estimate]:
    def student(component: Component) -> tuple[Floats, Floats]:
        terms, posterior = component.terms, component.posterior
        leverage = posterior.leverage(terms.padding() @ terms.uncentring()[0])
        return component.coefficients(posterior.beta), posterior.student_scale(leverage)

    locations, scales = zip(*map(student, mixture.components))
    marginals = PredictiveDistribution(
        locations, scales, mixture.degrees_of_freedom, mixture.weights
    )
    present = mixture.average(lambda c: c.terms.padding().sum(axis=1)) > 0
    doubtful = mixture.average(lambda c: c.terms.padding() @ ~c.prior.identified) > 0
    names = ["intercept", *layout.axis_names, *layout.covariate_names]
    figures = np.column_stack([marginals.mean(), marginals.std(), marginals.interval()])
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
        return Estimate(name, float(values[0]), np.nan, np.nan, np.nan, "point value")
    mean, order = float(weights @ values), np.argsort(values)
    lower, upper = np.interp(_TAILS, np.cumsum(weights[order]) - weights[order] / 2, values[order])
    return Estimate(name, mean, float(np.sqrt(weights @ (values - mean) ** 2)), lower, upper)
