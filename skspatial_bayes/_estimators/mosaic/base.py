"""The smooth mosaic basis GLMM, whatever its likelihood."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skspatial_bayes._estimators.base import SpatialEstimator
from skspatial_bayes._geometry.search import NeighborSearch
from skspatial_bayes._geometry.sites import distinct_sites
from skspatial_bayes._inference.distributions import PredictiveDistribution
from skspatial_bayes._inference.generalized.distributions import (
    ExpectationDistribution,
    OutcomeDistribution,
)
from skspatial_bayes._inference.generalized.fitting import Data, learn_anisotropy
from skspatial_bayes._inference.generalized.rows import Rows, sum_by
from skspatial_bayes._inference.generalized.scaling import Scaling
from skspatial_bayes._inference.samples import PosteriorSamples, check_draw_request
from skspatial_bayes._inference.summary import Estimate, Summary
from skspatial_bayes._inputs.table import Table
from skspatial_bayes._likelihoods.binary import Bernoulli
from skspatial_bayes._likelihoods.counts import Poisson
from skspatial_bayes._mosaic import parameters
from skspatial_bayes._mosaic.basis import MaternBasis
from skspatial_bayes._mosaic.fitting import fit_mosaic
from skspatial_bayes._mosaic.sampling import PosteriorSampler
from skspatial_bayes._mosaic.settings import read_settings
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.checks import check_level, check_option, warn
from skspatial_bayes._runtime.threads import map_chunks
from skspatial_bayes.covariance._anisotropy import describe_anisotropy, read_anisotropy
from skspatial_bayes.covariance._domain import Axes
from skspatial_bayes.covariance._forms import is_auto

Class = TypeVar("Class", bound=type)

_PARAMETERS = """coords : list of str or int, optional
        The 1 to 3 columns of X that are coordinates; all others are covariates. By default a
        pair named like lon/lat or x/y, else the first two columns.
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


def with_shared_docs(cls: Class) -> Class:
    """Fill in the parameters and attributes that both GLMMs have."""
    if cls.__doc__:
        # Python 3.13 and later strip the indentation from docstrings.
        indent = "\n    " if "\n    Parameters" in cls.__doc__ else "\n"
        for name, text in (("{parameters}", _PARAMETERS), ("{attributes}", _ATTRIBUTES)):
            cls.__doc__ = cls.__doc__.replace(name, text.replace("\n    ", indent))
    return cls


class MosaicGLMM(SpatialEstimator):
    """Base class. A subclass reads y, sets ``_layout``, and calls ``_fit`` with its likelihood."""

    def __init__(
        self,
        *,
        coords: Any = None,
        metric: str = "euclidean",
        anisotropy: Any = None,
        n_partitions: int | str = "auto",
        partition: str = "balanced",
        basis: str = "matern",
        n_knots: int | str = "auto",
        basis_selection: str | None = "auto",
        blend: str = "smooth",
        radius: float | str = "auto",
        beta_prior: tuple[Any, Any] | None = None,
        sigma2_prior: tuple[float, float] | None = None,
        inference: str = "ep",
        n_draws: int = 500,
        n_warmup: int = 200,
        n_chains: int = 4,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.coords = coords
        self.metric = metric
        self.anisotropy = anisotropy
        self.n_partitions = n_partitions
        self.partition = partition
        self.basis = basis
        self.n_knots = n_knots
        self.basis_selection = basis_selection
        self.blend = blend
        self.radius = radius
        self.beta_prior = beta_prior
        self.sigma2_prior = sigma2_prior
        self.inference = inference
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(
        self, whole: Table, y: Floats, weights: Floats, likelihood: Bernoulli | Poisson
    ) -> None:
        layout, kept = self._layout, np.flatnonzero(weights)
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
        self._mosaic, labels = fit_mosaic(rows, likelihood, settings)
        self._partition_weights = sum_by(labels, weights)
        if len(kept) < len(whole):  # a row of no weight is labelled as the nearest row
            nearest = NeighborSearch(rows.sites).query(self._model_inputs(whole)[0])[1][:, 0]
            labels = labels[first_rows[nearest]]
        self.labels_, self._identified = labels, scaling.identified(rows.fixed)
        self._publish()

    def _find_anisotropy(self, data: Data, likelihood: Bernoulli | Poisson) -> Floats:
        axes = Axes.of(self._layout)
        if self.anisotropy is None:
            return np.eye(axes.n_space)
        if is_auto(self.anisotropy):
            return learn_anisotropy(data, likelihood, axes)
        return read_anisotropy(self.anisotropy, axes)

    def _upgrade(self, version: int) -> None:
        if version == 1:
            self.anisotropy = None
        if version == 1 and hasattr(self, "labels_"):
            self.anisotropy_ = np.eye(self._layout.n_space)
            self._partition_weights = np.bincount(self.labels_).astype(float)
            self.nu_ = None if self.phi_ is None else 0.5

    def _publish(self) -> None:
        patches, width = self._mosaic.patches, self._scaling.width
        beta, basis = parameters.beta_means(patches, self._scaling), patches[0].basis
        self.n_partitions_ = len(patches)
        self.intercept_, self.coef_ = beta[:, 0], beta[:, 1:]
        self.sigma2_ = np.array([patch.sigma2 for patch in patches])
        self.phi_ = 1 / (basis.length * width) if isinstance(basis, MaternBasis) else None
        self.nu_ = basis.nu if isinstance(basis, MaternBasis) else None
        self.n_knots_ = np.array([patch.n_basis for patch in patches])
        self.radius_ = self._mosaic.territories.radii * width
        sampled = self._mosaic.n_draws > 0
        self.ess_ = np.array([patch.ess for patch in patches]) if sampled else None
        self.rhat_ = np.array([patch.rhat for patch in patches]) if sampled else None
        self.coord_indices_ = np.array(self._layout.coord_columns)

    def _model_inputs(self, table: Table) -> tuple[Floats, Floats]:
        layout, scaling = self._layout, self._scaling
        locations = layout.locations(table) @ self.anisotropy_.T
        return scaling.points(locations), scaling.fixed(layout.covariates(table))

    def _training_points(self) -> Floats:
        sites, scaling = np.concatenate(self._mosaic.territories.sites), self._scaling
        return np.linalg.solve(self.anisotropy_, (scaling.origin + scaling.width * sites).T).T

    def _marginals(self, X: Any, kind: str) -> PredictiveDistribution:
        """Take the linear predictor as normal, which after MCMC is an approximation."""
        table = self._read_new(X)

        def moments(chunk: Table) -> Floats:
            return np.column_stack(self._mosaic.moments(*self._model_inputs(chunk))[:2])

        eta, sd = self._fill(np.empty((len(table), 2)), table, moments).T
        linked = ExpectationDistribution if kind == "mean" else OutcomeDistribution
        return linked(self._mosaic.likelihood, eta, sd, self._layout.exposure(table))

    def _fill(self, out: Floats, table: Table, predict: Callable[[Table], Floats]) -> Floats:
        """Predict into ``out`` a chunk of rows at a time."""

        def fill(rows: slice) -> None:
            out[rows] = predict(table[rows])

        with self._resources():
            map_chunks(
                fill, len(table), self._mosaic.chunk_size(self._mosaic.n_draws), "Predicting"
            )
        return out

    def _average(self, table: Table) -> Floats:
        return self._mosaic.average(*self._model_inputs(table))

    def predict_interval(self, X: Any, level: float = 0.95, kind: str | None = None) -> Floats:
        """Return central credible intervals, by default of the probability or the expected count.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Coordinates and covariates, as at fit.
        level : float, default=0.95
            The posterior probability that an interval holds.
        kind : {"mean", "response"}, optional
            The probability or expected count, which is the default; or a new outcome.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            Lower and upper bounds.
        """
        table = self._read_new(X)
        check_level(level)
        check_option("kind", kind, ("mean", "response", None))
        levels = np.array([1 - level, 1 + level]) / 2

        def bounds(chunk: Table) -> Floats:
            if kind == "response":
                eta, sd = self._mosaic.moments(*self._model_inputs(chunk))[:2]
                size = self._layout.exposure(chunk)
                return OutcomeDistribution(self._mosaic.likelihood, eta, sd, size).interval(level)
            quantiles = self._mosaic.quantiles(*self._model_inputs(chunk), levels)
            return quantiles * self._layout.exposure(chunk)[:, None]

        return self._fill(np.empty((len(table), 2)), table, bounds)

    def sample_posterior(
        self,
        X: Any = None,
        n_samples: int = 300,
        include: Sequence[str] = ("w", "mean", "y"),
        random_state: Any = None,
    ) -> PosteriorSamples:
        """Draw the parameters and, jointly over the rows of X, the fields.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features), optional
            Where to draw the fields. None draws the parameters only.
        n_samples : int, default=300
            The number of draws. After MCMC, draws repeat if this exceeds the number kept.
        include : sequence of {"w", "mean", "y"}, default=("w", "mean", "y")
            The spatial field on the scale of the link; the probability or expected count; a new
            outcome. The classifier's outcomes are 1 for ``classes_[1]``, else 0.
        random_state : int, RandomState or Generator, optional
            Seed; by default the estimator's.

        Returns
        -------
        PosteriorSamples
            Draws on the first axis. On the second, the parameters have the partitions and the
            fields have the rows.
        """
        check_is_fitted(self)
        table = None if X is None else self._read_new(X)
        n_coefficients = int(self.n_knots_.max()) + self.coef_.size + self.n_partitions_
        n_rows = 0 if table is None else len(table)
        names = check_draw_request(n_samples, include, n_rows, n_coefficients)
        sampler = PosteriorSampler(self._mosaic, n_samples, self._seed(random_state))
        with self._resources():
            beta, sigma2 = sampler.parameters(self._scaling)
            fields: dict[str, Any] = {}
            if table is not None and names:
                exposure = self._layout.exposure(table)
                fields = sampler.fields(*self._model_inputs(table), exposure, names)
        return PosteriorSamples(
            intercept=beta[..., 0],
            coef=beta[..., 1:],
            sigma2=sigma2,
            coef_names=self._layout.covariate_names,
            **fields,
        )

    def summary(self) -> Summary:
        """Tabulate the posterior of the coefficients and of sigma2.

        With several partitions, a row describes the parameter at a training row picked at random,
        so its sd and interval include the variation over the map.

        Returns
        -------
        Summary
            Printable; means, sds and 95% intervals under the covariates' names.
        """
        check_is_fitted(self)
        patches, weights = self._mosaic.patches, self._partition_weights
        names = ["intercept", *self._layout.covariate_names, "sigma2"]
        values = parameters.describe_beta(patches, self._scaling, weights)
        values.append(parameters.describe_sigma2(patches, weights))
        notes = ["" if identified else "not identified" for identified in self._identified]
        notes.append("" if self._mosaic.n_draws else "held at its posterior mean")
        rows = [Estimate._make([n, *v.tolist(), note]) for n, v, note in zip(names, values, notes)]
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
