"""A fitted mosaic: predictions and draws, blended over its patches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._mosaic.blending import Blend, Share
from skspatial_bayes._mosaic.patch import Patch
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.persistence import saved
from skspatial_bayes._runtime.threads import chunks

_ROWS_PER_BLOCK = 1024
_VALUES_PER_CHUNK = 2**22


class Moments(NamedTuple):
    """The linear predictor's posterior at some points.

    ``unresolved_sd`` is the part that the knots miss. ``inflation`` is the ratio of ``sd`` to
    what independent patches would give.
    """

    mean: Floats
    sd: Floats
    unresolved_sd: Floats
    inflation: Floats


class _Block(NamedTuple):
    """Some points' weighted rows of one patch's ``[Phi, X]``, and the variance left over."""

    partition: int
    rows: Ints
    features: Floats
    unresolved: Floats


@saved("mosaic")
@dataclass(frozen=True)
class Mosaic:
    """Works in the model's units, on one chunk of rows at a time, and without the offset."""

    likelihood: Likelihood
    territories: Blend  # the saved format fixes this name
    patches: list[Patch]

    @property
    def blend(self) -> Blend:
        return self.territories

    @property
    def n_draws(self) -> int:
        """The number of MCMC draws kept; 0 without MCMC."""
        draws = self.patches[0].theta_draws
        return 0 if draws is None else len(draws)

    def chunk_size(self, n_draws: int = 0) -> int:
        """Rows to work on at once: enough to repay setting up each patch, if memory allows."""
        enough = int(np.clip(256 * len(self.patches), 2**13, 2**18))
        return max(1, min(enough, _VALUES_PER_CHUNK // max(n_draws, 1)))

    def average(self, points: Floats, fixed: Floats) -> Floats:
        """Posterior mean of the probability or rate."""
        if self.n_draws:
            return self._sampled_responses(points, fixed).mean(axis=1)
        moments = self.moments(points, fixed)
        return self.likelihood.average(moments.mean, moments.sd)

    def quantiles(self, points: Floats, fixed: Floats, levels: Floats) -> Floats:
        """The quantiles of MCMC's draws of the probability or rate, one column a level."""
        return np.quantile(self._sampled_responses(points, fixed), levels, axis=1).T

    def moments(self, points: Floats, fixed: Floats) -> Moments:
        """Blend the patches' means and variances.

        Patches fitted with margins have seen the same rows where they overlap, and err together:
        their sds add. Without margins they are independent, and their variances add.
        """
        mean, sd_sum, variance_sum, unresolved_sum = np.zeros((4, len(points)))
        for partition, rows, features, unresolved in self._blocks(points, fixed):
            patch = self.patches[partition]
            loadings = features @ patch.factor
            variance = np.einsum("ij,ij->i", loadings, loadings) + unresolved
            mean[rows] += features @ patch.mean
            sd_sum[rows] += np.sqrt(variance)
            variance_sum[rows] += variance
            unresolved_sum[rows] += unresolved
        independent_sd = np.sqrt(variance_sum)
        sd = sd_sum if self.blend.smooth else independent_sd
        self.likelihood.warn_if_capped(mean, sd)
        return Moments(mean, sd, np.sqrt(unresolved_sum), sd / np.maximum(independent_sd, 1e-300))

    def draw(
        self, points: Floats, fixed: Floats, theta: Callable[[int], Floats], noise: Floats
    ) -> tuple[Floats, Floats]:
        """Return draws of the field and of the linear predictor, one row a point.

        ``theta(partition)`` gives a patch's draws, one a row. ``noise`` is standard normal, one
        column a draw, and stands for what the knots miss.
        """
        moments = self.moments(points, fixed)
        field = moments.unresolved_sd[:, None] * noise
        regression, field_mean = np.zeros_like(field), np.zeros(len(points))
        current = None
        for partition, rows, features, _ in self._blocks(points, fixed):
            patch = self.patches[partition]
            if partition != current:
                current, deviations = partition, (theta(partition) - patch.mean).T
            m = patch.n_basis
            field_mean[rows] += features[:, :m] @ patch.mean[:m]
            field[rows] += features[:, :m] @ deviations[:m]
            regression[rows] += features[:, m:] @ deviations[m:]
        inflation = moments.inflation[:, None]
        eta = moments.mean[:, None] + inflation * (field + regression)
        return field_mean[:, None] + inflation * field, eta

    def _sampled_responses(self, points: Floats, fixed: Floats) -> Floats:
        # Fixed normal scores instead of random noise: no row depends on the others asked for.
        scores = special.ndtri((np.arange(self.n_draws) + 0.5) / self.n_draws)
        np.random.default_rng(0).shuffle(scores)  # or they would follow the chains' slow drift
        draws = [np.asarray(patch.theta_draws) for patch in self.patches]
        return self.likelihood.inverse_link(self.draw(points, fixed, draws.__getitem__, scores)[1])

    def _blocks(self, points: Floats, fixed: Floats) -> Iterator[_Block]:
        for share in self.blend.shares(points):
            yield from self._patch_blocks(share, points, fixed)

    def _patch_blocks(self, share: Share, points: Floats, fixed: Floats) -> Iterator[_Block]:
        patch = self.patches[share.partition]
        evaluate = patch.basis.evaluator()
        for block in chunks(len(share.points), _ROWS_PER_BLOCK):
            rows, weight = share.points[block], share.field[block]
            values = evaluate(points[rows])
            unresolved = weight**2 * patch.sigma2 * patch.basis.unresolved(values)
            # All patches' splines miss the same detail, so averaging them does not lessen it.
            unresolved += (weight**2 if self.blend.smooth else weight) * patch.missed
            features = np.hstack([weight[:, None] * values, share.fixed[block, None] * fixed[rows]])
            yield _Block(share.partition, rows, features, unresolved)
