"""The fitted model: normal marginals of every output, and joint draws."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skspatial_bayes._inference.cokriging.variances import Variances
from skspatial_bayes._inference.mean_terms import MeanTerms
from skspatial_bayes._inference.samples import PosteriorSamples
from skspatial_bayes._inputs.outputs import Outputs
from skspatial_bayes._kernels.lanes import LANES
from skspatial_bayes._models.coregional.readings import CoregionalNNGP
from skspatial_bayes._models.coregional.survey import Survey
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._models.neighborhoods import Neighborhoods
from skspatial_bayes._models.observations import Sites
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes._runtime.threads import chunks, map_tasks

_SAME = 1e-7  # of a column's width


@saved("incomplete_rows")
@dataclass(frozen=True, eq=False)
class IncompleteRows:
    """The training rows that lack some outputs, and have their site to themselves.

    Asked about again, such a row is the same sample. Its missing outputs then share the noise of
    its measured ones, which can be most of the gain where the nugget is variation in the ground.
    """

    search: Neighborhoods
    tolerances: Floats

    @classmethod
    def of(cls, survey: Survey, guide: Covariance) -> Self | None:
        is_alone = np.bincount(survey.site_of_row)[survey.site_of_row] == 1
        if not len(rows := np.flatnonzero(is_alone & ~survey.measured.all(axis=1))):
            return None
        values = np.hstack([survey.design[rows], survey.y[rows]])
        points, n_space = survey.points[survey.site_of_row[rows]], guide.axes.n_space
        sites = Sites.bare(points, values, np.empty(0), n_space)
        widths = np.append(np.ptp(survey.points, axis=0), np.ptp(survey.design, axis=0))
        return cls(Neighborhoods(sites, guide.metric, 1, 1, "maxmin", 0), _SAME * widths)

    def find(
        self, points: Floats, design: Floats, noise_cov: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """Return the new rows that are among these, and M and c that turn their y into M y + c."""
        sites, nearest = self.search.sites, self.search.nearest(points, 1)[:, 0]
        own_design, y = np.split(sites.values[nearest], [design.shape[1]], axis=1)
        gaps = np.hstack([points - sites.points[nearest], design - own_design])
        rows = np.flatnonzero((np.abs(gaps) <= self.tolerances).all(axis=1))
        missing, identity = np.isnan(y[rows])[:, :, np.newaxis], np.eye(len(noise_cov))
        among_measured = np.where(missing | missing.mT, identity, noise_cov)
        slopes = np.linalg.solve(among_measured, noise_cov * (~missing & missing.mT)).mT
        return rows, identity - slopes, np.einsum("nab,nb->na", slopes, np.nan_to_num(y[rows]))


@saved("cokriging_posterior")
@dataclass(frozen=True, eq=False)
class CokrigingPosterior:
    """y = offset + scales * (beta @ design + loadings @ fields + noise), at a known covariance.

    ``beta`` has a row for each output, and flattened it has the covariance ``root @ root.T``.
    """

    model: CoregionalNNGP
    outputs: Outputs
    terms: MeanTerms
    scales: Floats
    beta: Floats
    root: Floats
    identified: Bools
    log_likelihood: float
    incomplete: IncompleteRows | None
    variances: Variances

    def shaped(self, array: Floats) -> Any:
        """Drop the last axis, that of the outputs, if there is only one."""
        return array if self.outputs.shape else array[..., 0][()]

    def split(self, beta: Floats) -> tuple[Any, Floats, Floats]:
        """Return the intercept, a linear trend's coefficients and the covariates'."""
        n_space, coefficients = self.terms.n_space, self.coefficients(beta)
        parts = 0, slice(1, 1 + (self.terms.trend == "linear") * n_space), slice(1 + n_space, None)
        intercept, trend, others = (self.shaped(coefficients[..., part, :]) for part in parts)
        return intercept, trend, others

    def coefficients(self, beta: Floats) -> Floats:
        """Return the intercept, the trend and the covariates' effects, with outputs last."""
        matrix, shift = self.terms.uncentring()
        return self.terms.padding() @ (matrix @ (beta.mT * self.scales) + shift)

    def coefficient_sds(self) -> Floats:
        to_user = self.terms.padding() @ self.terms.uncentring()[0]
        roots = to_user @ self.root.reshape(*self.beta.shape, self.root.shape[1])
        return np.linalg.norm(roots, axis=2).T * self.scales

    def marginals(
        self, points: Floats, covariates: Floats, kind: str, with_sd: bool = True
    ) -> list[Floats]:
        """Return the mean of each row's outputs and, if wanted, their sd."""
        covariance, design = self.model.covariance, self.terms.design(points, covariates)
        (kriged, errors), loadings = self.model.krige(points), covariance.loadings
        mean = (kriged @ np.append(-self.beta, 1.0)) @ loadings.T
        if kind != "latent":
            mean += design @ self.beta.T
        if with_sd:
            leverage = -loadings @ (kriged[..., :-1] @ self.root)
            if kind != "latent":
                roots = self.root.reshape(*self.beta.shape, self.root.shape[1])
                leverage += np.tensordot(design, roots, (1, 1))
            cov = loadings @ errors @ loadings.T + leverage @ leverage.mT
            cov += covariance.noise_cov * (kind == "response")
        if kind == "response" and self.incomplete is not None:
            rows, maps, shifts = self.incomplete.find(points, design, covariance.noise_cov)
            mean[rows] = np.einsum("nab,nb->na", maps, mean[rows]) + shifts
            if with_sd:
                cov[rows] = maps @ cov[rows] @ maps.mT
        mean = self.scales * mean + self.terms.offset * (kind != "latent")
        moments = (
            [mean, self.scales * np.sqrt(cov.diagonal(0, 1, 2).clip(0))] if with_sd else [mean]
        )
        return [self.shaped(moment) for moment in moments]

    def draw(
        self, n_samples: int, seed: int, rows: tuple[Floats, Floats] | None, names: tuple[str, ...]
    ) -> PosteriorSamples:
        """Draw the coefficients, and the named fields at the points and covariates in ``rows``."""
        rng, variances = np.random.default_rng(seed), self.variances
        white = rng.standard_normal((n_samples, self.root.shape[1]))
        beta = self.beta + (white @ self.root.T).reshape(n_samples, *self.beta.shape)
        fields: dict[str, Any] = {}
        if rows and names:
            fields = self._draw_fields(*rows, beta, seed, names)
        (intercept, trend, others), weights = self.split(beta), variances.white(rng, n_samples)
        return PosteriorSamples(
            intercept=intercept,
            coef=others,
            trend_coef=trend if trend.size else None,
            sigma2=self.shaped(variances.sigma2(weights)),
            tau2=self.shaped(variances.tau2(weights)),
            output_cov=variances.output_covs(weights) if self.outputs.shape else None,
            output_names=self.outputs.names,
            **{name: self.shaped(draws) for name, draws in fields.items()},
        )

    def _draw_fields(
        self, points: Floats, covariates: Floats, beta: Floats, seed: int, names: tuple[str, ...]
    ) -> dict[str, Floats]:
        """Return those of ``w``, ``mean`` and ``y`` that are named, one for each beta."""
        covariance, design = self.model.covariance, self.terms.design(points, covariates)
        fields: dict[str, Floats] = {
            name: np.empty((len(beta), len(points), len(self.scales))) for name in names
        }
        draw, noise_root = self.model.sampler(points), np.linalg.cholesky(covariance.noise_cov)
        known = self.incomplete and self.incomplete.find(points, design, covariance.noise_cov)

        def fill(block: slice) -> None:
            rng = np.random.Generator(np.random.SFC64([seed, 1 + block.start]))
            flat = beta[block].reshape(block.stop - block.start, self.beta.size)
            w = draw(rng, np.column_stack([-flat, np.ones(len(flat))])) @ covariance.loadings.T
            drawn = {"w": w, "mean": w + design @ beta[block].mT}
            if "y" in names:
                y = drawn["y"] = drawn["mean"] + rng.standard_normal(w.shape) @ noise_root.T
                if known:
                    rows, maps, shifts = known
                    y[:, rows] = np.einsum("nab,knb->kna", maps, y[:, rows]) + shifts
            for name in names:
                fields[name][block] = self.scales * drawn[name] + self.terms.offset * (name != "w")

        map_tasks(fill, chunks(len(beta), LANES), "Drawing")
        return fields
