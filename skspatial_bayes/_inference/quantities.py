"""Parameters as users read them, each with the scale on which its posterior is about normal."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, gammainccinv, logit, ndtr

from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes.covariance._anisotropy import describe_anisotropy, measure_anisotropy
from skspatial_bayes.covariance._parameters import Parameter
from skspatial_bayes.effects._blocks import Block

_NEARLY_1 = 1 - 1e-15
_LINKS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "log": (lambda x: np.log(np.clip(x, 1e-300, 1e300)), lambda u: np.exp(np.minimum(u, 700))),
    "logit": (lambda x: logit(np.clip(x, 1e-300, _NEARLY_1)), expit),
    "atanh": (lambda x: np.arctanh(np.clip(x, -_NEARLY_1, _NEARLY_1)), np.tanh),
    "identity": (np.asarray, np.asarray),
    "angle": (np.asarray, np.asarray),  # of an axis, in degrees: 0 and 180 are one
}
# Three kinds of positive number have errors on the log scale, but are normal only after a Box-Cox
# power. Data bound a decay and a nugget more tightly from above than from below, and a range or a
# field's variance less so. Two of the powers fade as the sd grows, and the prior takes over.
_POWERS: dict[str, Callable[[float], float]] = {
    "decay": lambda sd: max(1 - sd, 1e-9),
    "scale": lambda sd: -max(1 - sd, 1e-9),
    "nugget": lambda sd: 1 / 3,
}
_LINKS |= dict.fromkeys(_POWERS, _LINKS["log"])


@lru_cache(maxsize=1)  # they are slow, and the same for all components of a mixture
def _gamma_quantiles(shape: float, scores: bytes) -> Floats:
    return gammainccinv(shape, ndtr(np.frombuffer(scores)))


class Quantity(NamedTuple):
    """A value, with its ``sd`` on the scale of the ``link``.

    A variance whose posterior is inverse-gamma has that law's ``shape`` and ``scale`` too.
    """

    value: float
    link: str = "log"
    sd: float = 0.0
    shape: float | None = None
    scale: float = 0.0
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, value: float, parameter: Parameter | None) -> "Quantity":
        if parameter is None:
            return cls(value, "log" if value > 0 else "identity")
        link = "log" if parameter.log_scale else "identity"
        return cls(value, link, bounds=(parameter.low, parameter.high))

    def with_error(self, error: Floats | None) -> "Quantity":
        """Add, to its own sd, its error from the learned parameters."""
        if error is None:
            return self
        return self._replace(sd=float(np.hypot.reduce([self.sd, *error])), shape=None)

    def at(self, scores: Floats) -> Floats:
        """Return the values that lie so many sds from ours."""
        if self.shape is not None:
            return self.scale / _gamma_quantiles(self.shape, scores.tobytes())
        if self.link in _POWERS:
            power = _POWERS[self.link](self.sd)
            return self.value * np.maximum(1 + power * self.sd * scores, 0.05) ** (1 / power)
        forward, inverse = _LINKS[self.link]
        return np.clip(inverse(forward(self.value) + self.sd * scores), *self.bounds)

    def distances(self, others: list["Quantity"]) -> Floats:
        """Return the others' values less ours, on the scale of the link."""
        forward = _LINKS[self.link][0]
        gaps = forward([other.value for other in others]) - forward(self.value)
        return (gaps + 90) % 180 - 90 if self.link == "angle" else gaps


def correlations(covariance: Floats) -> Floats:
    """Return the correlations of a matrix or of a stack. They are 0 for what has no variance."""
    variances = covariance.diagonal(0, -2, -1)[..., np.newaxis]
    sds = np.sqrt(np.where(variances > 0, variances, 1.0))
    return np.where(np.eye(sds.shape[-2]), 1.0, np.clip(covariance / sds / sds.mT, -1, 1))


def with_errors(quantities: dict[str, Quantity], errors: dict[str, Floats]) -> dict[str, Quantity]:
    return {name: one.with_error(errors.get(name)) for name, one in quantities.items()}


def _labels(covariance: Covariance, field: int | None) -> list[str]:
    """Say whose each term's parameters are. Those of the estimator's first term need no label."""
    own = [] if field is None else [f"field {field}"]
    terms = enumerate(covariance.form.terms, 1)
    return [", ".join(own + [f"term {k}"] * (term is not covariance.first)) for k, term in terms]


def covariance_quantities(covariance: Covariance, field: int | None = None) -> dict[str, Quantity]:
    """Return the numbers of every term."""
    found, products = dict[str, Quantity](), covariance.form.products
    shares = {id(terms[0]): share for terms, share in zip(products, covariance.shares)}
    for term, label in zip(covariance.form.terms, _labels(covariance, field)):
        own = {
            name: Quantity.of(float(value), term.shape_parameters.get(name))
            for name, value in term.get_params(deep=False).items()
            if isinstance(value, Real) and name not in ("share", "tolerance")
        }
        if not np.isnan(reach := term._effective_range()):
            own["effective_range"] = Quantity(reach, "scale")
            own["phi"] = own["phi"]._replace(link="decay")
        if isinstance(matrix := getattr(term, "anisotropy", None), np.ndarray):
            for name, value in measure_anisotropy(matrix, covariance.axes).items():
                link = {"anisotropy_angle": "angle", "anisotropy_dip": "identity"}.get(name, "log")
                own[name] = Quantity(
                    value, link, bounds=(1 if "ratio" in name else -np.inf, np.inf)
                )
        if id(term) in shares and len(products) > 1:
            own["share"] = Quantity(shares[id(term)], "logit")
        found |= {f"{name}[{label}]" if label else name: one for name, one in own.items()}
    return found


def effect_quantities(
    blocks: Sequence[Block], axes: Any, suffix: str = "", sd: float = 0.0
) -> dict[str, Quantity]:
    """Return the sds of blocks whose variances are absolute, and the numbers of slopes' fields."""
    found = {}
    for block in blocks:
        found[f"sd[{block.label}]{suffix}"] = Quantity(float(np.sqrt(block.variance)), sd=sd)
        own = covariance_quantities(Covariance(block.form, axes, 0.0)) if block.form else {}
        found |= {
            f"{name}[{block.label}]": one for name, one in own.items() if "anisotropy" not in name
        }
    return found


def covariance_notes(covariance: Covariance, field: int | None = None) -> list[str]:
    """Return the form, and each term's anisotropy in words."""
    notes = [f"{'covariance' if field is None else f'field {field}'}: {covariance.form}"]
    for term, label in zip(covariance.form.terms, _labels(covariance, field)):
        if isinstance(matrix := getattr(term, "anisotropy", None), np.ndarray):
            described = describe_anisotropy(matrix, covariance.axes)
            notes += [f"{label}: {note}" if label else note for note in described]
    return notes
