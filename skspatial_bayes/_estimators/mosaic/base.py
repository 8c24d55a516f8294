"""The smooth mosaic basis GLMM, whatever its likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np

from skspatial_bayes._estimators.base import with_parameters
from skspatial_bayes._estimators.generalized.linked import LinkedEstimator
from skspatial_bayes._geometry.search import NeighborSearch
from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._inference.coefficients import UNSEEN_SD
from skspatial_bayes._inference.distributions import PredictiveDistribution
from skspatial_bayes._inference.generalized.fitting import Data, learn_anisotropy
from skspatial_bayes._inference.generalized.rows import Rows, sum_by
from skspatial_bayes._inference.samples import PosteriorSamples
from skspatial_bayes._inference.summary import Summary
from skspatial_bayes._inference.training import loadings_of
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._likelihoods.binary import Bernoulli
from skspatial_bayes._likelihoods.counts import Poisson
from skspatial_bayes._models.observations import kept_rows
from skspatial_bayes._mosaic import parameters
from skspatial_bayes._mosaic.basis import MaternBasis
from skspatial_bayes._mosaic.fitting import fit_mosaic
from skspatial_bayes._mosaic.sampling import PosteriorSampler
from skspatial_bayes._mosaic.scaling import Scaling
from skspatial_bayes._mosaic.settings import read_settings
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.checks import warn
from skspatial_bayes._runtime.docstrings import filling
from skspatial_bayes.covariance._anisotropy import describe_anisotropy, read_anisotropy
from skspatial_bayes.covariance._domain import Axes
from skspatial_bayes.covariance._forms import is_auto
from skspatial_bayes.effects._resolve import with_effects

_PARAMETERS = """coords : list of str or int, optional
        The 1 to 3 columns of X that are coordinates; all others are covariates, and text is a
        factor. By default a pair named like lon/lat or x/y, else the first two columns.
    metric : {"euclidean", "sphere"}, default="euclidean"
        On the sphere the coordinates are longitude and latitude in degrees, and distance is in km.
    anisotropy : None, "auto", tuple or matrix, default=None
        One stretch of the whole map, as for the NNGP: ``(angle, ratio)``, or a matrix A that makes
        the distance ``|A (s - t)|``. "auto" learns one with an NNGP on a sample of the sites, and
        keeps it only if the evidence clearly gains. ``radius`` and ``phi_`` hold after it.
    n_partitions : int or "auto", default="auto"
        "auto" gives a balanced partition about 600 distinct sites. Agglomerative partitions are
        fewer: 32 for 100,000 sites, growing as the square root.
    partition : {"balanced", "agglomerative"}, default="balanced"
        Compact tiles with equally many sites, or regions in which the residuals of a plain GLM
        are alike.
    basis : {"matern", "exponential", "thin_plate"}, default="matern"
        The predictive process of a Matern covariance, whose range and smoothness are learned; the
        same with the smoothness held at 1/2; or thin-plate splines, which are slower.
    n_knots : int or "auto", default="auto"
        Knots in each partition. "auto" takes 100 to 400, as the detail in the partition
        demands. For splines or the lasso it takes a quarter of the sites, from 100 to 1,000.
    basis_selection : {"auto", "lasso", None}, default="auto"
        Whether a lasso GLM picks among the knots. "auto" uses it for splines only.
    blend : {"smooth", "cutoff"}, default="smooth"
        "smooth" fits each partition with a margin of its neighbours' rows, and fades one into
        the next. "cutoff" averages the fields of the partitions within ``radius``, and has seams.
    radius : float or "auto", default="auto"
        The margin or the cutoff, in coordinate units. "auto" is a margin of about a fifth of the
        partition's width, or the cutoff that best predicts a held-out tenth of the sites.
    beta_prior : (mean, cov), optional
        Normal prior of each partition's intercept and coefficients, the intercept first; scalars
        broadcast. By default it is learned, so that partitions borrow from each other.
    sigma2_prior : (shape, scale), optional
        Inverse-gamma prior of the variance of each partition's basis coefficients. By default
        log-normal, and learned except for splines.
    inference : {"ep", "mcmc"}, default="ep"
        A normal approximation by expectation propagation, at the posterior mean of sigma2, or
        Hamiltonian Monte Carlo. "laplace", the approximation's former name, means "ep".
    n_draws : int, default=500
        Draws that MCMC keeps from each chain.
    n_warmup : int, default=200
        Draws that MCMC discards from each chain, while it tunes its steps.
    n_chains : int, default=4
        Markov chains in each partition.
    n_jobs : int, optional
        Partitions fitted at once, through joblib. Results do not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds MCMC, the sites held out to choose a cutoff, and ``sample_posterior``. With the
        default settings the fit is not random.
    verbose : int, default=0
        Show progress bars."""

_ATTRIBUTES = """labels_ : ndarray of shape (n_samples,)
        Each training row's partition.
    n_partitions_ : int
        The number of partitions.
    intercept_ : ndarray of shape (n_partitions,)
        Posterior mean of each partition's intercept.
    coef_ : ndarray of shape (n_partitions, n_covariates)
        Posterior mean of each partition's coefficients, in the order of X.
    coef_names_ : list of str
        Their names, such as "soil[clay]".
    sigma2_ : ndarray of shape (n_partitions,)
        Variance of each partition's field; for splines, of their coefficients.
    phi_, nu_ : float or None
        The basis's decay, in 1 / coordinate unit, and its smoothness; None for splines.
    anisotropy_ : ndarray of shape (n_axes, n_axes)
        The map of the coordinates; the identity if isotropic.
    n_knots_ : ndarray of shape (n_partitions,)
        The number of knots that each partition kept.
    radius_ : ndarray of shape (n_partitions,)
        Each partition's margin or cutoff, in coordinate units.
    ess_, rhat_ : ndarray of shape (n_partitions,) or None
        After MCMC, the least effective sample size and the greatest R-hat among each
        partition's parameters.
    coord_indices_ : ndarray of int
        Positions of the coordinates in X.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had any."""


with_mosaic_docs = filling(parameters=_PARAMETERS, attributes=_ATTRIBUTES)


@with_parameters
class MosaicGLMM(LinkedEstimator):
    """Base class. A subclass reads y, sets ``_layout``, and calls ``_fit`` with its likelihood."""

    _default_kind, _chunk_threads = "mean", None
    _left_out: Floats | None = None

    coords: Any = None
    metric: str = "euclidean"
    anisotropy: Any = None
    n_partitions: int | str = "auto"
    partition: str = "balanced"
    basis: str = "matern"
    n_knots: int | str = "auto"
    basis_selection: str | None = "auto"
    blend: str = "smooth"
    radius: float | str = "auto"
    beta_prior: tuple[Any, Any] | None = None
    sigma2_prior: tuple[float, float] | None = None
    inference: str = "ep"
    n_draws: int = 500
    n_warmup: int = 200
    n_chains: int = 4
    n_jobs: int | None = None
    random_state: Any = None
    verbose: int = 0

    def _fit(
        self, whole: Table, y: Floats, weights: Floats, likelihood: Bernoulli | Poisson
    ) -> None:
        layout = self._layout = with_effects(self._layout, whole, held=None)
        kept = np.flatnonzero(weights)
        table, y, weights = (
            (whole, y, weights) if weights.all() else (whole[kept], y[kept], weights[kept])
        )
        covariates, exposure = layout.covariates(table), layout.exposure(table)
        data = Data(layout.locations(table), covariates, y, exposure, weights, layout.n_space)
        self.anisotropy_ = self._find_anisotropy(data, likelihood)
        locations = data.points @ self.anisotropy_.T
        self._scaling = scaling = Scaling.of(locations, covariates, weights)
        settings = read_settings(self.get_params(deep=False), scaling)
        if settings.agglomerative and not (settings.smooth or settings.thin_plate):
            warn(
                "Agglomerative partitions are drawn where the data look flat. With blend='cutoff' "
                "and this basis the intervals are then too narrow: use blend='smooth'."
            )
        first_rows, site = distinct_sites(points := scaling.points(locations))
        rows = Rows(
            points[first_rows], site, scaling.fixed(covariates), y, np.log(exposure), weights
        )
        self._mosaic, labels, cavities = fit_mosaic(rows, likelihood, settings)
        self._partition_weights = sum_by(labels, weights)
        self._left_out = np.zeros((3, len(whole)))
        self._left_out[:, kept] = cavities.mean, np.sqrt(cavities.variance), exposure
        if len(kept) < len(whole):  # a row of no weight is labelled as the nearest row
            nearest = NeighborSearch(rows.sites).query(self._model_inputs(whole)[0])[1][:, 0]
            labels, unseen = labels[first_rows[nearest]], np.delete(np.arange(len(whole)), kept)
            self._left_out[:, unseen] = self._parameters(whole[unseen], "response", np.ones(1))
        self.labels_, (self._identified, span) = labels, data.collinearity()
        self._layout = replace(layout, span=span)
        self._publish()

    def _find_anisotropy(self, data: Data, likelihood: Bernoulli | Poisson) -> Floats:
        axes = Axes.of(self._layout)
        if self.anisotropy is None:
            return np.eye(axes.n_space)
        if is_auto(self.anisotropy):
            return learn_anisotropy(data, likelihood, axes)
        return read_anisotropy(self.anisotropy, axes)

    def _upgrade(self, version: int) -> None:
        if hasattr(self, "labels_"):
            self.coef_names_ = self._layout.covariate_names
        if version == 1 and hasattr(self, "labels_"):
            self.anisotropy_ = np.eye(self._layout.n_space)
            self._partition_weights = np.bincount(self.labels_).astype(float)
            self.nu_ = None if self.phi_ is None else 0.5

    def _publish(self) -> None:
        patches, width = self._mosaic.patches, self._scaling.width
        beta, basis = parameters.beta_means(patches, self._scaling), patches[0].basis
        self.n_partitions_, self.coef_names_ = len(patches), self._layout.covariate_names
        self.intercept_, self.coef_ = beta[:, 0], beta[:, 1:]
        self.sigma2_ = np.array([patch.sigma2 for patch in patches])
        self.phi_ = 1 / (basis.length * width) if isinstance(basis, MaternBasis) else None
        self.nu_ = basis.nu if isinstance(basis, MaternBasis) else None
        self.n_knots_ = np.array([patch.n_basis for patch in patches])
        self.radius_ = self._mosaic.blend.radii * width
        sampled = self._mosaic.n_draws > 0
        self.ess_ = np.array([patch.ess for patch in patches]) if sampled else None
        self.rhat_ = np.array([patch.rhat for patch in patches]) if sampled else None
        self.coord_indices_ = np.array(self._layout.coord_columns)

    def _model_inputs(self, table: Table) -> tuple[Floats, Floats]:
        layout, scaling = self._layout, self._scaling
        locations = layout.locations(table) @ self.anisotropy_.T
        return scaling.points(locations), scaling.fixed(layout.covariates(table))

    def _training_points(self) -> Floats:
        sites, scaling = np.concatenate(self._mosaic.blend.sites), self._scaling
        return np.linalg.solve(self.anisotropy_, (scaling.origin + scaling.width * sites).T).T

    @property
    def _chunk_rows(self) -> int:
        return self._mosaic.chunk_size(self._mosaic.n_draws)

    @property
    def _n_coefficients(self) -> int:
        return int(self.n_knots_.max()) + self.coef_.size + self.n_partitions_

    @property
    def _likelihoods(self) -> tuple[list[Likelihood], Floats]:
        return [self._mosaic.likelihood], np.ones(1)

    def _unseen(self, table: Table) -> list[tuple[Ints, Floats]]:
        """Return each row's level in the factors that have new ones, and the sd that it adds."""
        found = []
        for number, (keys, loadings) in loadings_of(self._layout, table, True).unseen.items():
            effects = self._layout.design.variation(number) @ self.coef_.T
            found.append((keys, loadings * (np.sqrt(np.mean(effects**2)) or UNSEEN_SD)))
        return found

    def _parameters(self, table: Table, kind: str, noise: Floats) -> Floats:
        """Take the linear predictor as normal, which after MCMC is an approximation."""
        points, fixed = self._model_inputs(table)
        mean, sd, *_ = self._mosaic.moments(points, fixed * (kind != "latent"))
        for _, unseen in [] if kind == "latent" else self._unseen(table):
            sd = np.hypot(sd, unseen)
        return np.array([mean, sd, self._layout.exposure(table)])

    def _mean(self, table: Table, noise: Any = None) -> Floats:
        means = self._mosaic.average(*self._model_inputs(table)) * self._layout.exposure(table)
        if self._unseen(table):
            return np.where(self._are_new(table), super()._mean(table), means)
        return means

    def _are_new(self, table: Table) -> Any:
        return np.any([sd > 0 for _, sd in self._unseen(table)], axis=0)

    def _interval(self, table: Table, kind: str, noise: Floats, level: float) -> Floats:
        if kind != "mean" or not self._mosaic.n_draws:
            return super()._interval(table, kind, noise, level)
        levels = np.array([1 - level, 1 + level]) / 2
        quantiles = self._mosaic.quantiles(*self._model_inputs(table), levels)
        ends = quantiles * self._layout.exposure(table)[:, None]
        if (new := np.flatnonzero(self._are_new(table))).size:
            ends[new] = super()._interval(table[new], kind, noise[new], level)
        return ends

    def _leave_one_out(self) -> PredictiveDistribution:
        return self._distribution(kept_rows(self._left_out), "response")

    def _draw(
        self, table: Table | None, n_samples: int, seed: int, fields: tuple[str, ...], noise: Any
    ) -> PosteriorSamples:
        sampler, drawn = PosteriorSampler(self._mosaic, n_samples, seed), dict[str, Any]()
        beta, drawn["sigma2"] = sampler.parameters(self._scaling)
        if table is not None and fields:
            size = self._layout.exposure(table)
            drawn |= sampler.fields(*self._model_inputs(table), size, fields, self._unseen(table))
        drawn["coef_names"] = self._layout.covariate_names
        return PosteriorSamples(intercept=beta[..., 0], coef=beta[..., 1:], **drawn)

    def _summary(self) -> Summary:
        patches, weights = self._mosaic.patches, self._partition_weights
        names = ["intercept", *self._layout.covariate_names]
        rows = parameters.describe(patches, self._scaling, weights, names)
        notes = ["" if identified else "not identified" for identified in self._identified]
        notes.append("" if self._mosaic.n_draws else "held at its posterior mean")
        rows = [row._replace(note=note) for row, note in zip(rows, notes)]
        title = f"{type(self).__name__}: {len(self.labels_):,} rows, {len(patches):,} partition(s)"
        return Summary(title, rows, self._footnotes())

    def _footnotes(self) -> list[str]:
        notes = describe_anisotropy(self.anisotropy_, Axes.of(self._layout))
        if self.n_partitions_ > 1:
            notes.append("Sds and intervals include the variation between partitions.")
        if (dispersion := self._mosaic.likelihood.dispersion) != 1:
            notes.append(f"Quasi-Poisson, with dispersion {dispersion:.3g}.")
        if self.ess_ is not None and self.rhat_ is not None:
            notes.append(
                f"MCMC, {self._mosaic.n_draws:,} draws: effective sample size at least "
                f"{self.ess_.min():,.0f}, R-hat at most {self.rhat_.max():.3f}."
            )
        return notes
