"""The Gaussian posterior given the pseudo-data, and their evidence."""

from typing import NamedTuple, Self

import numpy as np

from skspatial_bayes._inference.generalized.problem import Pooled, Problem, PseudoData
from skspatial_bayes._inference.tuning.search_space import SearchSpace
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.latent_solver import LatentSolver
from skspatial_bayes._models.observations import Observations
from skspatial_bayes._models.statistics import Statistics
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.threads import map_tasks

_TOLERANCE = 1e-6  # of the solver, in posterior sds at each site
_PRIOR_SD = 2.0  # of log sigma2, around 0: separated data would send it to infinity
# A difference at a fixed field has a curvature of the order of the number of sites.
_NUDGE = 1e-6
_THREADED_SITES = 1000


class Conditional(NamedTuple):
    """beta ~ N(beta, root @ root.T), and E[w | beta] = fields @ [-beta, 1] at the sites."""

    fields: Floats
    beta: Floats
    root: Floats
    log_evidence: float

    @classmethod
    def of(cls, solver: LatentSolver, pooled: Pooled, delta2: float) -> Self:
        values = pooled.sites.values
        scales = np.full(values.shape[1], len(values) / delta2)
        fields, gram = solver.smooth(values, scales, _TOLERANCE)
        return cls._given(fields, delta2 * gram + pooled.within, solver.log_det_ratio)

    @classmethod
    def of_independent_sites(cls, pooled: Pooled, delta2: float) -> Self:
        """Take the field to have its variance, but no correlation."""
        values, noise = pooled.sites.values, pooled.sites.noise
        gram = Statistics.of_independent(values, noise + 1 / delta2).gram + pooled.within
        fields = values / (1 + delta2 * noise)[:, np.newaxis]
        return cls._given(fields, gram, float(np.log1p(1 / (delta2 * noise)).sum()))

    @classmethod
    def _given(cls, fields: Floats, gram: Floats, log_det: float) -> Self:
        gains, axes = np.linalg.eigh(gram[:-1, :-1])
        precisions = 1 + np.maximum(gains, 0)
        root = axes / np.sqrt(precisions)
        projection = root.T @ gram[:-1, -1]
        misfit = gram[-1, -1] - projection @ projection
        log_evidence = -(log_det + np.log(precisions).sum() + misfit) / 2
        symmetric = root @ axes.T  # so that draws do not depend on the eigenvectors' signs
        return cls(fields, root @ projection, symmetric, float(log_evidence))


def log_prior(covariance: Covariance) -> float:
    return float(-((np.log(covariance.delta2) / _PRIOR_SD) ** 2) / 2)


class PseudoEvidence:
    """The evidence of fixed pseudo-data, for the search that also serves the Gaussian models.

    Where EP has converged, its gradient is that of EP's own evidence.
    """

    def __init__(self, problem: Problem, pseudo: PseudoData) -> None:
        self.problem, self.pseudo, self.pooled = problem, pseudo, pseudo.pool(problem.rows)
        self._threads = None if problem.n_sites > _THREADED_SITES else 1

    @property
    def rows(self) -> Observations:
        return self.problem.rows

    def sample(self, n_sites: int) -> Self:
        if self.problem.n_sites <= n_sites:
            return self
        picked = self.rows.pick(n_sites, clustered=True)
        return type(self)(self.problem.take(picked), self.pseudo.take(picked))

    def _solver(self, covariance: Covariance, guide: Covariance) -> LatentSolver:
        return self.problem.solver(covariance, guide, self.pooled.sites)

    def score(self, covariances: list[Covariance], guide: Covariance) -> Floats:
        def score_one(covariance: Covariance) -> float:
            fit = Conditional.of(self._solver(covariance, guide), self.pooled, covariance.delta2)
            return fit.log_evidence + log_prior(covariance)

        self.problem.neighborhoods(guide).graph()  # once, for all threads
        return np.array(map_tasks(score_one, covariances, None, self._threads))

    def expand(
        self, space: SearchSpace, point: Floats, free: Ints, guide: Covariance
    ) -> tuple[float, Floats, Floats]:
        """Differentiate the factors alone: at its mean, a change of the field costs nothing.

        The information is the average one of Gilmour, Thompson and Cullis (1995).
        """
        covariance, sites = space.decode(point), self.pooled.sites
        solver, delta2 = self._solver(covariance, guide), covariance.delta2
        fit = Conditional.of(solver, self.pooled, delta2)
        field = fit.fields @ np.append(-fit.beta, 1.0)[:, np.newaxis]
        spread = np.hstack([field, fit.fields[:, :-1] @ fit.root])

        def terms(solver: LatentSolver, at: Covariance) -> tuple[float, Floats]:
            cost = solver.log_det_ratio + at.delta2 * solver.roughness(spread)
            return log_prior(at) - cost / 2, at.delta2 * solver.times_prior_precision(field)

        def nudged(coordinate: int) -> tuple[float, Floats]:
            at = space.decode(point + _NUDGE * (np.arange(space.size) == coordinate))
            same_prior = space.mask("delta2")[coordinate]
            noise = at.delta2 * sites.noise
            return terms(solver.with_noise(noise) if same_prior else self._solver(at, guide), at)

        value, pull = terms(solver, covariance)
        values, pulls = zip(*map_tasks(nudged, free.tolist(), None, self._threads))
        moves = solver.times_prior_covariance((np.hstack(pulls) - pull) / (_NUDGE * delta2))
        gram = solver.smooth(moves, np.full(len(free), len(moves) / delta2), 1e-4).gram
        unexplained = (sites.values - fit.fields)[:, :-1] / sites.noise[:, np.newaxis]
        absorbed = moves.T @ unexplained @ fit.root
        information = (delta2 * gram - absorbed @ absorbed.T) / 2
        information += np.diag(space.mask("delta2")[free] / _PRIOR_SD**2)
        gradient = (np.array(values) - value) / _NUDGE
        return fit.log_evidence + log_prior(covariance), gradient, information
