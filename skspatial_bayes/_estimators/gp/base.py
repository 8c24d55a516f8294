"""The parameters and the fit that the Gaussian-process estimators share."""

from abc import abstractmethod
from collections.abc import Collection
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from skspatial_bayes._estimators.conjugate.base import ConjugateEstimator
from skspatial_bayes._estimators.forms import TakesCovariance
from skspatial_bayes._inference.mean_terms import TRENDS
from skspatial_bayes._inference.mixture import Component, Mixture, map_components
from skspatial_bayes._inference.priors import Prior
from skspatial_bayes._inference.training import Training
from skspatial_bayes._inference.tuning.evidence import Evidence, Recipe
from skspatial_bayes._inference.tuning.learning import Learned, learn_covariance
from skspatial_bayes._inference.tuning.quadrature import integrate
from skspatial_bayes._inference.tuning.search_space import Specification
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.factored import drop_factor
from skspatial_bayes._runtime.checks import check_number, check_option, warn
from skspatial_bayes.covariance._forms import AUTO, is_auto
from skspatial_bayes.covariance._settings import with_learned


class GPEstimator(TakesCovariance, ConjugateEstimator):
    """Base class. A subclass gives a ``Recipe`` for its covariance model."""

    delta2: Any
    inference: str
    trend: str | None
    beta_prior: Any
    sigma2_prior: Any
    random_state: Any

    @abstractmethod
    def _recipe(self, training: Training) -> Recipe:
        """Say how to build the covariance model of these rows, or of some of them."""

    def _check_parameters(self) -> None:
        self._check_covariance()
        check_option("inference", self.inference, ("empirical", "full"))
        check_option("trend", self.trend, TRENDS)
        check_number("delta2", self.delta2, allow_zero=True, also=AUTO)

    def _infer_layout(self, table: Table) -> Layout:
        return Layout.infer(table, self.coords, self.metric, self.time, allow_height=True)

    def _specifications(self, layout: Layout) -> list[Specification]:
        return self._settled_forms(layout, self.delta2)

    def _evidence(self, training: Training, recipe: Recipe) -> Evidence:
        terms, rows = training.centred(self.trend)
        priors = {"beta_prior": self.beta_prior, "sigma2_prior": self.sigma2_prior}
        return Evidence(
            rows, recipe, partial(Prior.build, terms, outputs=training.outputs, **priors)
        )

    def _learn(self, evidence: Evidence, layout: Layout, pilot_only: bool = False) -> Learned:
        return learn_covariance(evidence, self._specifications(layout), pilot_only)

    def _learn_values(
        self, training: Training, names: Collection[str] | None, pilot_only: bool = True
    ) -> dict[str, Any]:
        """Return the parameters that fix the form, and what is learned for ``names`` or for all.

        With ``pilot_only``, there may be far more rows than this model could take at once.
        """
        choices = self._specifications(training.layout)
        free = set().union(*(choice.free for choice in choices))
        wanted = free if names is None else free.intersection(names)
        if not wanted and len(choices) == 1:
            return {}
        evidence = self._evidence(training, copy(self)._recipe(training))
        choice, learned = self._learn(evidence, training.layout, pilot_only)
        specification = choices[choice]
        own = specification.integrable
        if isinstance(self.covariance, str) and not is_auto(self.covariance):
            return {name: learned.value(name) for name in wanted}
        form = self._forms(specification.axes)[choice]
        fixed = with_learned(form, specification.form, learned.form, learned.axes, wanted)
        values = {name: learned.value(name) for name in own if name in wanted}
        return (
            values
            | {"covariance": fixed}
            | ({"nu": None} if is_auto(self.nu) and "nu" in wanted else {})
        )

    def _fit_mixture(self, training: Training) -> Mixture:
        return self._fit_recipe(training, self._recipe(training))

    def _fit_recipe(self, training: Training, recipe: Recipe) -> Mixture:
        evidence = self._evidence(training, recipe)
        terms, prior = training.centred(self.trend)[0], evidence.prior
        choices = self._specifications(training.layout)
        sketch = _sketch(choices[0])
        recipe.build(evidence.rows, sketch, sketch).check_size()  # before any time is spent
        choice, mode = self._learn(evidence, training.layout)
        integrated = choices[choice].integrable
        if self.inference == "full" and integrated:
            nodes, weights, self.log_evidence_ = integrate(evidence, mode, integrated)

            def fit_node(covariance: Covariance) -> Component:
                model, posterior = evidence.fit(covariance, guide=mode)
                drop_factor(model)
                return Component(terms, prior, model, posterior)

            mixture = Mixture(map_components(fit_node, nodes), weights)
            self.log_evidence_ += mixture.heaviest.posterior.redundant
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


def _sketch(specification: Specification) -> Covariance:
    """Return the covariance with 1 for what is still to be learned: enough to size a model by."""
    form, axes, delta2 = specification
    terms = [
        term._with(**{name: None if name == "anisotropy" else 1.0 for name in term._free(axes)})
        for term in form.terms
    ]
    return Covariance(form.with_terms(terms), axes, 1.0 if is_auto(delta2) else float(delta2))
