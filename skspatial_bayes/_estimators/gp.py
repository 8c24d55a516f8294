"""The parameters and the fit that the Gaussian-process estimators share."""

from abc import abstractmethod
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from skspatial_bayes._estimators.gaussian import GaussianEstimator
from skspatial_bayes._inference.evidence import Evidence, Recipe
from skspatial_bayes._inference.mean_terms import TRENDS
from skspatial_bayes._inference.mixture import Component, Mixture, map_components
from skspatial_bayes._inference.priors import Prior
from skspatial_bayes._inference.quadrature import integrate
from skspatial_bayes._inference.training import Training
from skspatial_bayes._inference.tuning import learn_covariance
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._models.covariance import FAMILIES, Covariance
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_number, check_option, is_option, warn

METRIC_PARAMETERS = {"anisotropy", "time_scale"}
_AUTO = ("auto",)


class GPEstimator(GaussianEstimator):
    """Base class. A subclass gives a ``Recipe`` for its covariance model."""

    coords: Any
    metric: str
    time: Any
    time_scale: Any
    covariance: str
    nu: Any
    phi: Any
    delta2: Any
    anisotropy: Any
    inference: str
    trend: str | None
    beta_prior: Any
    sigma2_prior: Any
    random_state: Any

    @abstractmethod
    def _recipe(self, training: Training) -> Recipe:
        """Say how to build the covariance model of these rows, or of some of them."""

    def _check_parameters(self) -> None:
        check_option("covariance", self.covariance, FAMILIES)
        check_option("inference", self.inference, ("empirical", "full"))
        check_option("trend", self.trend, TRENDS)
        check_number("phi", self.phi, also=_AUTO)
        check_number("delta2", self.delta2, allow_zero=True, also=_AUTO)
        check_number("time_scale", self.time_scale, also=(*_AUTO, *[None] * (self.time is None)))
        check_number("nu", self.nu, also=(*_AUTO, None))
        if self.nu is not None and self.covariance != "matern":
            raise ValueError(f"nu is for covariance='matern', but covariance={self.covariance!r}.")
        if self.time is None and not is_option(self.time_scale, (*_AUTO, None)):
            raise ValueError("time_scale is set, but time names no column.")

    def _infer_layout(self, table: Table) -> Layout:
        return Layout.infer(table, self.coords, self.metric, self.time)

    def _free_parameters(self) -> set[str]:
        names = ["phi", "delta2", "nu", "anisotropy", *["time_scale"] * (self.time is not None)]
        return {name for name in names if is_option(getattr(self, name), _AUTO)}

    def _fixed_covariance(self, layout: Layout) -> Covariance:
        """Return the covariance, with placeholders for the free parameters."""

        def number(value: Any) -> float:
            return 1.0 if is_option(value, _AUTO) else float(value)

        if self.covariance == "spherical" and layout.n_space == 3 and self.time is not None:
            raise ValueError("covariance='spherical' is not valid in three dimensions plus time.")
        nu = number(1.5 if self.nu is None else self.nu) if self.covariance == "matern" else None
        time_scale = None if self.time is None else number(self.time_scale)
        anisotropy = _read_anisotropy(self.anisotropy, layout.n_space)
        phi, delta2 = number(self.phi), number(self.delta2)
        return Covariance(self.covariance, nu, phi, delta2, anisotropy, time_scale)

    def _evidence(self, training: Training, recipe: Recipe) -> Evidence:
        terms, rows = training.centred(self.trend)
        priors = {"beta_prior": self.beta_prior, "sigma2_prior": self.sigma2_prior}
        return Evidence(rows, recipe, partial(Prior.build, terms, **priors))

    def _learn(self, evidence: Evidence, layout: Layout, pilot_only: bool = False) -> Covariance:
        fixed, curved = self._fixed_covariance(layout), layout.metric == "sphere"
        return learn_covariance(evidence, fixed, self._free_parameters(), curved, pilot_only)

    def _learn_values(
        self, training: Training, names: set[str], pilot_only: bool = True
    ) -> dict[str, Any]:
        """Return the learned values of those of ``names`` that are "auto", and fit nothing.

        With ``pilot_only``, there may be far more rows than this model could take at once.
        """
        if not (names := names & self._free_parameters()):
            return {}
        evidence = self._evidence(training, copy(self)._recipe(training))
        covariance = self._learn(evidence, training.layout, pilot_only)
        return {name: getattr(covariance, name) for name in names}

    def _fit_mixture(self, training: Training) -> Mixture:
        return self._fit_recipe(training, self._recipe(training))

    def _fit_recipe(self, training: Training, recipe: Recipe) -> Mixture:
        evidence = self._evidence(training, recipe)
        terms, prior = training.centred(self.trend)[0], evidence.prior
        fixed = self._fixed_covariance(training.layout)
        recipe.build(evidence.rows, fixed.metric, fixed).check_size()  # before any time is spent
        mode = self._learn(evidence, training.layout)
        integrated = [name for name in ("phi", "delta2") if name in self._free_parameters()]
        if self.inference == "full" and integrated:
            nodes, weights, self.log_evidence_ = integrate(evidence, mode, integrated)

            def fit_node(covariance: Covariance) -> Component:
                model, posterior = evidence.fit(covariance)
                model.drop_factor()
                return Component(terms, prior, model, posterior)

            mixture = Mixture(map_components(fit_node, nodes), weights)
        else:
            component = Component(terms, prior, *evidence.fit(mode))
            mixture = Mixture([component], np.ones(1))
            self.log_evidence_ = component.scored_posterior().log_evidence
        if jitter := max(component.model.covariance.jitter for component in mixture.components):
            warn(
                f"Added a jitter of {jitter:g} to the diagonal of a nearly singular covariance "
                "(see jitter_). A larger delta2 or phi, or a rougher covariance, avoids it."
            )
        return mixture


def _read_anisotropy(anisotropy: Any, n_space: int) -> Floats:
    if is_option(anisotropy, (*_AUTO, None)):
        return np.eye(n_space)
    try:
        matrix = np.array(anisotropy, dtype=np.float64, order="C")
        valid = matrix.shape == (n_space, n_space) and np.linalg.cond(matrix) < 1e12
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(
            f"anisotropy must be 'auto', None or an invertible {n_space} x {n_space} matrix; "
            f"got {anisotropy!r}."
        )
    return matrix
