"""Slopes that vary over the map (Gelfand et al. 2003; Dambon, Sigrist and Furrer 2021)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from skspatial_bayes._geometry.knots import place_knots
from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._kernels.correlation import fill_correlations
from skspatial_bayes._runtime.arrays import Floats, as_input
from skspatial_bayes._runtime.checks import is_option
from skspatial_bayes.covariance import Form
from skspatial_bayes.covariance._domain import Axes, Domain
from skspatial_bayes.covariance._program import compile_program
from skspatial_bayes.covariance._radial import FAMILIES
from skspatial_bayes.covariance._settings import settle
from skspatial_bayes.effects._base import Effect, Unseen, with_effect_docs

_N_KNOTS = 100  # each is a column that every row must hold
_MOST_EXACT_KNOTS = 200  # up to so many places are all knots
_SAMPLE_ROWS = 50_000
_NEGLIGIBLE = 1e-10  # of a field's variance


@with_effect_docs
class Varying(Effect):
    """A slope that varies over the map, around its own mean.

    The slope is that mean plus a field, which multiplies the column less its training mean. The
    NNGPs and the exact GP hold the field in their covariance, and learn its range. Other models,
    and data that revisit few places, hold it on 100 to 200 knots; there its range is a third of the
    map, unless ``covariance`` sets one.

    Parameters
    ----------
    $column
    covariance : str or Form, default="exponential"
        "exponential", "matern", "gaussian" or "spherical", over space; or a term or product from
        :mod:`skspatial_bayes.covariance`. An anisotropy at "auto" follows the main field's.
    $variance

    Examples
    --------
    >>> from skspatial_bayes.covariance import Matern
    >>> from skspatial_bayes.effects import Varying
    >>> Varying("income") + Varying("age", covariance=Matern(over="space"))
    Varying('income') + Varying('age', covariance=Matern(over='space'))
    """

    def __init__(
        self, column: str | int, *, covariance: str | Form = "exponential", variance: Any = "auto"
    ) -> None:
        super().__init__(column, variance=variance)
        self.covariance = covariance

    def _inputs(self) -> list[tuple[Any, type]]:
        return [(self.column, float)]

    def _check(self, names: list[str], *values: NDArray[Any]) -> None:
        form = self.covariance
        if not (len(form.products) == 1 if isinstance(form, Form) else is_option(form, FAMILIES)):
            raise ValueError(
                f"The covariance of {self} must be {', '.join(map(repr, FAMILIES))}, or one term "
                "or product from skspatial_bayes.covariance, but no sum."
            )
        if not np.ptp(values[0]):
            raise ValueError(f"{names[0]!r} is constant, so {self} has no slope to learn. Drop it.")

    def _locate(self, axes: Axes, points: Floats, on_knots: bool, has_line: bool) -> None:
        """Settle the field. ``has_line`` unless another effect gives the slope's mean."""
        form = self.covariance
        form = FAMILIES[form](over="space") if isinstance(form, str) else form
        self.form_ = settle(form, axes, phi="auto", nu=None, anisotropy="auto", time_scale="auto")
        self.axes_, self.has_line_, self.knots_ = axes, has_line, None
        self.typically_missed_ = 0.0
        if not on_knots:
            return
        domain, terms = Domain(axes, points[:: 1 + len(points) // _SAMPLE_ROWS]), []
        for term in self.form_.terms:
            for name in term._free(axes)[::-1]:  # a decay's prior scales with the metric
                term = term._with(**{name: term._learnable(name, domain).starts[0]})
            terms.append(term)
        self.form_ = self.form_.with_terms(terms)
        # Time that the field does not see must not take up knots.
        scales = np.linalg.norm(np.vstack([term._metric(axes) for term in terms]), axis=0)
        scales[: axes.n_space] = scales[: axes.n_space].max()
        places = (domain.points - (origin := domain.points.min(axis=0))) * scales
        is_few = len(distinct_sites(places)[0]) <= _MOST_EXACT_KNOTS
        knots = place_knots(places, _MOST_EXACT_KNOTS if is_few else _N_KNOTS, "kmeans")
        self.knots_ = origin + knots / np.where(scales > 0, scales, 1)
        sizes, vectors = np.linalg.eigh(self._correlations(self.knots_))
        self.transform_ = vectors[:, sizes > _NEGLIGIBLE] / np.sqrt(sizes[sizes > _NEGLIGIBLE])
        self.typically_missed_ = float(self._missed(domain.points).mean())

    def prepare(self, values: Floats, points: Floats | None = None) -> None:
        self.centre_, self.sd_ = float(values.mean()), float(values.std())

    def _correlations(self, points: Floats) -> Floats:
        assert self.knots_ is not None
        factors = [factor for term in self.form_.terms for factor in term._factors(self.axes_)]
        out, program = np.empty((len(points), len(self.knots_))), compile_program([factors], [1.0])
        points, knots = as_input(np.ascontiguousarray(points)), as_input(self.knots_)
        fill_correlations(program, points, knots, out.shape[1], out)
        return out

    def unpenalised(self, values: Floats, points: Floats | None = None) -> Floats:
        return values[:, np.newaxis][:, : self.has_line_]

    def penalised(self, values: Floats, points: Any = None) -> Floats:
        if self.knots_ is None:
            return np.empty((len(values), 0))
        return self._correlations(points) @ self.transform_ * (values - self.centre_)[:, np.newaxis]

    def _multiplier(self, values: Floats, points: Floats) -> Floats:
        return (values - self.centre_) / self.sd_

    def _label(self, names: list[str]) -> str:
        return f"slope of {names[0]}"

    def _missed(self, points: Floats) -> Floats:
        """Return the share of the field's variance that the knots miss."""
        missed = 1 - np.square(self._correlations(points) @ self.transform_).sum(axis=1)
        return np.where(missed > np.sqrt(_NEGLIGIBLE), missed, 0)

    def _unseen(self, *values: NDArray[Any]) -> Unseen | None:
        # What the knots miss among the training rows has gone into the noise and the main field.
        return self._unseen_by_itself(*values, absorbed=self.typically_missed_)

    def _unseen_by_itself(self, *values: NDArray[Any], absorbed: float = 0.0) -> Unseen | None:
        if self.knots_ is None:
            return None
        sd = np.sqrt(np.maximum(self._missed(values[1]) - absorbed, 0))
        return Unseen(distinct_sites(values[1])[1], sd * (values[0] - self.centre_))
