"""The parameters and the fit that the Gaussian-process estimators share."""

from abc import abstractmethod
from collections.abc import Collection
from copy import copy
from functools import partial
from typing import Any

from skspatial_bayes._estimators.base import with_parameters
from skspatial_bayes._estimators.conjugate.base import ConjugateEstimator
from skspatial_bayes._estimators.covariance_parameters import CovarianceParametersMixin
from skspatial_bayes._inference.component import ConjugateComponent
from skspatial_bayes._inference.mean_terms import TRENDS
from skspatial_bayes._inference.mixture import Mixture
from skspatial_bayes._inference.priors import Prior
from skspatial_bayes._inference.training import Training
from skspatial_bayes._inference.tuning.evidence import Evidence, Recipe
from skspatial_bayes._inference.tuning.exploring import Candidate
from skspatial_bayes._inference.tuning.learning import learn_covariance
from skspatial_bayes._inference.tuning.log_posterior import LogPosterior, principal_axes
from skspatial_bayes._inference.tuning.marginalizing import errors_at, marginalize
from skspatial_bayes._inference.tuning.search_space import Specification
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.factored import drop_factor
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_number, check_option, warn
from skspatial_bayes._runtime.threads import progress
from skspatial_bayes.covariance._forms import AUTO, is_auto
from skspatial_bayes.covariance._settings import with_learned

_OWN = ("sigma2", "tau2", "delta2", "phi", "effective_range")
_METRIC = ("anisotropy", "time_scale", "height_scale")


@with_parameters
class GPEstimator(CovarianceParametersMixin, ConjugateEstimator):
    """Base class. A subclass gives a ``Recipe`` for its covariance model."""

    delta2: float | str = "auto"
    trend: str | None = "constant"
    sigma2_prior: tuple[float, float] | None = None

    @abstractmethod
    def _recipe(self, training: Training) -> Recipe:
        """Say how to build the covariance model of these rows, or of some of them."""

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("trend", self.trend, TRENDS)
        check_number("delta2", self.delta2, allow_zero=True, also=AUTO)

    def _infer_layout(self, table: Table) -> Layout:
        return Layout.infer(table, self.coords, self.metric, self.time, allow_height=True)

    def _specifications(self, layout: Layout) -> list[Specification]:
        return self._settled_forms(layout, self.delta2)

    def _evidence(self, training: Training, recipe: Recipe) -> Evidence:
        terms, rows = training.centred(self.trend)
        priors: Any = {"beta_prior": self.beta_prior, "sigma2_prior": self.sigma2_prior}
        return Evidence(
            rows, recipe, partial(Prior.build, terms, outputs=training.outputs, **priors)
        )

    def _learn(self, evidence: Evidence, layout: Layout, subsample_only: bool = False) -> Candidate:
        return learn_covariance(evidence, self._specifications(layout), subsample_only)

    def _learn_values(
        self, training: Training, names: Collection[str] | None, subsample_only: bool = True
    ) -> tuple[dict[str, Any], dict[str, Floats]]:
        """Return the parameters that fix the form, and what is learned for ``names`` or for all.

        With ``subsample_only``, there may be far more rows than this model could take at once. The
        second result is the errors of what is fixed, but for the first term's phi and delta2.
        """
        choices = self._specifications(training.layout)
        free = set().union(*(choice.free for choice in choices))
        wanted = free if names is None else free.intersection(names)
        if not wanted and len(choices) == 1:
            return {}, {}
        evidence = self._evidence(training, copy(self)._recipe(training))
        found = self._learn(evidence, training.layout, subsample_only)
        choice, learned = found.choice, found.covariance
        errors = errors_at(found.space, found.optimum, found.describe)
        errors = {
            k: v
            for k, v in errors.items()
            if k not in _OWN
            and not k.startswith("sd[")
            and (names is None or k.startswith(_METRIC))
        }
        specification = choices[choice]
        own = specification.integrable
        if isinstance(self.covariance, str) and not is_auto(self.covariance):
            return {name: learned.value(name) for name in wanted}, errors
        form = self._forms(specification.axes)[choice]
        fixed = with_learned(form, specification.form, learned.form, learned.axes, wanted)
        values = {name: learned.value(name) for name in own if name in wanted}
        smoothness = {"nu": None} if is_auto(self.nu) and "nu" in wanted else {}
        return values | {"covariance": fixed} | smoothness, errors

    def _fit_mixture(self, training: Training) -> Mixture:
        return self._fit_recipe(training, self._recipe(training))

    def _fit_recipe(self, training: Training, recipe: Recipe) -> Mixture:
        evidence = self._evidence(training, recipe)
        terms, prior = training.centred(self.trend)[0], evidence.prior
        choices = self._specifications(training.layout)
        unit = _with_unit_values(choices[0])
        recipe.build(evidence.rows, unit, unit).check_size()  # before any time is spent
        found = self._learn(evidence, training.layout)
        space, mode = found.space, found.optimum
        is_full = self.inference == "full" and space.size > 0

        def fit(point: Floats) -> ConjugateComponent:
            model, posterior = evidence.fit(space.decode(point), selector if is_full else None)
            if is_full:
                drop_factor(model)
            return ConjugateComponent(terms, prior, model, posterior)

        with progress("Fitting") as advance:
            objective, moving = LogPosterior(space, evidence, advance), space.in_use(mode.point)
            if is_full:  # the search may have ended on a sample, or under a cheaper model
                axes = None if recipe.explorer is None else principal_axes(mode, moving)
                mode = objective.maximize(mode.point, moving, 0.01, axes)
            selector, describe = space.decode(mode.point), found.describe
            mixture, log_evidence = marginalize(objective, mode, is_full, fit, describe)
        self.log_evidence_ = log_evidence + is_full * mixture.typical.posterior.redundant
        if jitter := max(component.model.covariance.jitter for component in mixture.components):
            warn(
                f"Added a jitter of {jitter:g} to the diagonal of a nearly singular covariance "
                "(see jitter_). A larger delta2 or phi, or a rougher covariance, avoids it."
            )
        return mixture


def _with_unit_values(specification: Specification) -> Covariance:
    """Return the covariance with 1 for what is still to be learned: enough to size a model by."""
    form, axes, delta2, *_ = specification
    terms = [
        term._with(**{name: None if name == "anisotropy" else 1.0 for name in term._free(axes)})
        for term in form.terms
    ]
    return Covariance(form.with_terms(terms), axes, 1.0 if is_auto(delta2) else float(delta2))
