"""From training rows to a mosaic: partition, pool, fit each partition, choose the blend."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skspatial_bayes._geometry.partitions import balanced_tiles, group_rows
from skspatial_bayes._inference.generalized import count_outliers
from skspatial_bayes._inference.generalized.problem import PseudoData
from skspatial_bayes._inference.generalized.propagation import Cavities
from skspatial_bayes._inference.generalized.rows import Rows, sum_by
from skspatial_bayes._likelihoods.base import Likelihood
from skspatial_bayes._likelihoods.counts import Poisson
from skspatial_bayes._mosaic import pooling
from skspatial_bayes._mosaic.blending import Blend
from skspatial_bayes._mosaic.clustering import agglomerate
from skspatial_bayes._mosaic.glm import fit_glm
from skspatial_bayes._mosaic.kernel import Kernel, guess_dispersion, learn_kernel
from skspatial_bayes._mosaic.mcmc import Schedule
from skspatial_bayes._mosaic.mosaic import Mosaic
from skspatial_bayes._mosaic.patch import (
    FEWEST_KNOTS,
    MOST_KNOTS,
    Job,
    Patch,
    Recipe,
    count_candidates,
    fit_patch,
)
from skspatial_bayes._mosaic.problem import InverseGammaPrior, NormalPrior, Problem
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.checks import check_memory, warn
from skspatial_bayes._runtime.threads import progress, run_jobs

_SITES_PER_TILE = 600  # few enough for dense algebra, and enough to learn a variance
_MARGIN = 0.5  # in units of a partition's size; on an even map it about doubles the sites
_MOST_SITES_WITH_MARGIN = 2.5  # relative to a partition's own
_CUTOFF_RADII = 2.0 ** np.arange(-5, 2)  # in units of the typical partition's size
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 10_000
_VAGUE_BETA_SD = 2.5  # the usual weak prior of a standardised coefficient under a link
_LEAST_EVIDENCE_OF_SIGNAL = 1.0  # in log evidence: less is not worth a mention
_NOTABLE_DISPERSION = 3.0  # from here, a count weighs a third or less, which shows in the map
_WORST_RHAT = 1.05  # the customary bound


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The estimator's parameters, checked and in the model's units. None is automatic."""

    n_partitions: int | None
    agglomerative: bool
    thin_plate: bool
    learn_smoothness: bool
    n_knots: int | None
    lasso: bool
    smooth: bool
    radius: float | None
    beta_prior: NormalPrior | None
    variance_prior: InverseGammaPrior | None
    learn_dispersion: bool
    schedule: Schedule | None
    n_jobs: int | None
    seed: int


def fit_mosaic(
    rows: Rows, likelihood: Likelihood, settings: Settings
) -> tuple[Mosaic, Ints, Cavities]:
    """Return the fitted mosaic, each row's partition, and its posterior there without the row."""
    if settings.learn_dispersion:
        y = count_outliers.screen(
            rows,
            likelihood.dispersion,
            lambda others: fit_glm(_plain_glm(others, likelihood)).beta,
            np.arange(len(rows.y)),
            lower=True,
        )
        rows = replace(rows, y=y)
    given, (rows, group) = rows, rows.merged()
    glm = _plain_glm(rows, likelihood)
    glm_beta = fit_glm(glm).beta
    labels = _partition(rows, glm, glm_beta, settings)
    blend, members = _initial_blend(rows.sites, labels, settings)
    partitions = rows.split(members)
    _check_memory(partitions, settings)

    size = float(np.median(_sizes(blend.sites)))
    with progress("Pilot fit", total=1) as advance:
        vague = replace(glm.beta_prior, mean=glm_beta)
        recipe = _learn_recipe(rows, partitions, likelihood, vague, size, settings)
        advance()
    rng = np.random.default_rng(settings.seed)
    jobs = [Job(*pair) for pair in zip(partitions, rng.integers(2**63, size=len(partitions)))]
    if settings.thin_plate and settings.agglomerative and not settings.smooth:
        # Such partitions were chosen to look flat. Only a margin shows how much the field varies.
        margins = _initial_blend(rows.sites, labels, replace(settings, smooth=True, radius=None))
        jobs = [job._replace(wider=wider) for job, wider in zip(jobs, rows.split(margins[1]))]
    if not settings.smooth and settings.radius is None and len(partitions) > 1:
        blend, jobs = _choose_cutoff(recipe, jobs, blend, size, settings.n_jobs, rng)
    patches = _fit_patches(recipe, jobs, settings.n_jobs, "Fitting partitions")

    _warn_about_fit(recipe, partitions, patches, glm_beta, settings)
    marginals = np.empty((5, len(rows.y)))
    for k, (patch, (positions, _)) in enumerate(zip(patches, rows.locate(members))):
        is_own = labels[rows.site_of_row[positions]] == k
        marginals[:, positions[is_own]] = np.asarray(patch.row_marginals)[:, is_own]
    values, precisions, *moments = marginals[:, group]
    cavities = Cavities.of(
        rows.weights[group] / given.weights, PseudoData(values, precisions), *moments
    )
    patches = [replace(patch, row_marginals=None) for patch in patches]
    return Mosaic(recipe.likelihood, blend, patches), labels[given.site_of_row], cavities


def _plain_glm(rows: Rows, likelihood: Likelihood) -> Problem:
    """The non-spatial model, with just enough prior to survive separation and collinearity."""
    mean = np.zeros(rows.fixed.shape[1])
    mean[0] = likelihood.constant_fit(rows.y, rows.offset, rows.weights)
    prior = NormalPrior(mean, np.eye(len(mean)) / _VAGUE_BETA_SD**2)
    return Problem.of(rows, None, likelihood, prior)


def _partition(rows: Rows, glm: Problem, glm_beta: Floats, settings: Settings) -> Ints:
    """Label the sites."""
    n_sites = len(rows.sites)
    automatic = n_sites / _SITES_PER_TILE
    if settings.agglomerative:
        automatic = min(automatic, np.sqrt(n_sites) / 10)
    count = min(settings.n_partitions or max(1, round(automatic)), n_sites)
    if count == 1 or not settings.agglomerative:
        return balanced_tiles(rows.sites, count)
    residuals = glm.derivatives(glm.eta(glm_beta))[0]
    totals, counts = (sum_by(rows.site_of_row, v) for v in (residuals, rows.weights))
    return agglomerate(rows.sites, totals, counts, count)


def _sizes(site_sets: list[Floats]) -> Floats:
    """Each set's root mean square distance from its centre; a lone site gets a typical one."""
    sizes = np.array([np.sqrt(sites.var(axis=0).sum()) for sites in site_sets])
    return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 0.1)


def _initial_blend(sites: Floats, labels: Ints, settings: Settings) -> tuple[Blend, list[Ints]]:
    """Return the blend, and the sites that each partition is fitted on."""
    members = group_rows(labels)
    own = [sites[indices] for indices in members]
    automatic = settings.radius is None
    radii = _MARGIN * _sizes(own) if automatic else np.full(len(own), settings.radius)
    if settings.smooth:
        widest = Blend(own, radii.copy(), smooth=True)
        for partition, near, distance in widest.within(sites, np.zeros(len(sites))):
            most = int(_MOST_SITES_WITH_MARGIN * len(own[partition]))
            if automatic and len(near) > most:  # or a sparse partition might swallow a city
                radii[partition] = np.partition(distance, most)[most] or radii[partition]
            members[partition] = near[distance <= radii[partition]]
    return Blend(own, radii, settings.smooth), members


def _check_memory(partitions: list[Rows], settings: Settings) -> None:
    n_sites = max(len(rows.sites) for rows in partitions)
    automatic = count_candidates(n_sites) if settings.thin_plate or settings.lasso else None
    n_knots = min(settings.n_knots or automatic or MOST_KNOTS, n_sites)
    check_memory(
        8.0 * n_knots * (4 * n_sites + 8 * n_knots),
        f"Fitting a partition of {n_sites:,} sites with {n_knots:,} knots",
        "Raise n_partitions, or lower n_knots or radius.",
    )
    kept = n_knots if settings.n_knots and not settings.lasso else min(n_knots, FEWEST_KNOTS)
    n_draws = settings.schedule.n_draws * settings.schedule.n_chains if settings.schedule else 0
    check_memory(
        4.0 * kept * (len(partitions) * (kept + n_draws) + 20 * n_draws),
        f"Keeping the posteriors of {len(partitions):,} partitions",
        "Lower n_knots, n_partitions or n_draws.",
    )


def _learn_recipe(
    rows: Rows,
    partitions: list[Rows],
    likelihood: Likelihood,
    vague: NormalPrior,
    size: float,
    settings: Settings,
) -> Recipe:
    """Fill in from pilot runs what the settings leave open."""
    pilot, length = pooling.Pilot(partitions, settings.n_jobs), size / 2
    recipe = Recipe(
        likelihood=likelihood,
        beta_prior=settings.beta_prior or vague,
        variance_prior=None if settings.thin_plate else settings.variance_prior,
        kernel=Kernel(length),
        n_knots=settings.n_knots,
        lasso=settings.lasso,
        schedule=settings.schedule,
    )
    if settings.learn_dispersion and isinstance(likelihood, Poisson):
        rough, start = guess_dispersion(rows, likelihood, length)
        likelihood = pilot.learn_dispersion(replace(recipe, kernel=rough), likelihood, start)
    kernel = learn_kernel(rows, likelihood, length, settings.learn_smoothness)
    recipe = replace(recipe, likelihood=likelihood, kernel=kernel)

    pool_beta = settings.beta_prior is None
    pool_variance = settings.variance_prior is None and not settings.thin_plate
    if len(partitions) > 1 and (pool_beta or pool_variance):
        trials = pilot.run(recipe)
        if pool_beta:
            recipe = replace(recipe, beta_prior=pooling.pool_beta(trials, vague))
        if pool_variance:
            prior = pooling.pool_variance(trials)
            recipe = replace(recipe, variance_prior=prior).starting_at(np.exp(prior.centre))
    if settings.thin_plate:
        recipe = replace(recipe, thin_plate=True, variance_prior=settings.variance_prior)
    return recipe


def _fit_patches(recipe: Recipe, jobs: list[Job], n_jobs: int | None, label: str) -> list[Patch]:
    # Processes, not threads: SciPy's LAPACK wrappers and the sampler's small steps hold the GIL.
    return run_jobs(partial(fit_patch, recipe), jobs, n_jobs, label, prefer=None)


def _choose_cutoff(
    recipe: Recipe,
    jobs: list[Job],
    blend: Blend,
    size: float,
    n_jobs: int | None,
    rng: np.random.Generator,
) -> tuple[Blend, list[Job]]:
    """Take the radius that best predicts held-out sites.

    The radius plays no part in the fit, so one fit without MCMC serves every candidate. The
    returned jobs keep that fit's bases, which spares the final fit a second lasso.
    """
    share = min(_HELD_OUT_SHARE, _MOST_HELD_OUT / sum(len(job.rows.sites) for job in jobs))
    training, held_out = [], []
    for job in jobs:
        order = rng.permutation(len(job.rows.sites))
        out, kept = job.rows.split(np.split(order, [int(share * len(order))]))
        training.append(job._replace(rows=kept))
        held_out.append(out)
    points = np.concatenate([rows.sites[rows.site_of_row] for rows in held_out])
    if len(points) == 0:
        return blend, jobs
    columns = ((r.fixed, r.y, r.offset, r.weights) for r in held_out)
    fixed, y, offset, weights = map(np.concatenate, zip(*columns))

    patches = _fit_patches(replace(recipe, schedule=None), training, n_jobs, "Choosing the radius")
    likelihood = recipe.likelihood

    def held_out_score(radius: float) -> float:
        candidate = replace(blend, radii=np.full(len(jobs), radius))
        predicted = Mosaic(likelihood, candidate, patches).average(points, fixed)
        return float(likelihood.log_density(y, likelihood.link(predicted) + offset) @ weights)

    radii = np.full(len(jobs), max(size * _CUTOFF_RADII, key=held_out_score))
    jobs = [job._replace(like=patch) for job, patch in zip(jobs, patches)]
    return replace(blend, radii=radii), jobs


def _warn_about_fit(
    recipe: Recipe,
    partitions: list[Rows],
    patches: list[Patch],
    glm_beta: Floats,
    settings: Settings,
) -> None:
    if settings.learn_dispersion and recipe.likelihood.dispersion > _NOTABLE_DISPERSION:
        warn(
            "The counts show overdispersion: around the fitted map their variance is "
            f"{recipe.likelihood.dispersion:.3g} times their mean. Each count is given that much "
            "less weight, which smooths the map and widens the intervals. Set dispersion=1 for a "
            "pure Poisson model, or to another number to silence this warning."
        )
    if failures := sum(not patch.converged for patch in patches):
        warn(
            f"Expectation propagation did not converge in {failures} of {len(patches)} "
            "partitions. Look for extreme counts or covariates.",
            ConvergenceWarning,
        )
    if (rhat := max(patch.rhat or 1.0 for patch in patches)) > _WORST_RHAT:
        warn(
            f"The Markov chains did not converge: R-hat reaches {rhat:.2f}. "
            "Raise n_draws and n_warmup.",
            ConvergenceWarning,
        )
    if not _has_spatial_signal(recipe, partitions, patches, glm_beta):
        warn("The data show no spatial signal: a plain GLM explains them as well.")


def _has_spatial_signal(
    recipe: Recipe, partitions: list[Rows], patches: list[Patch], glm_beta: Floats
) -> bool:
    """Tell whether the mosaic beats one GLM for the whole map, or else one for each partition."""
    plain = [Problem.of(rows, None, recipe.likelihood, recipe.beta_prior) for rows in partitions]
    to_beat = sum(patch.log_evidence for patch in patches) - _LEAST_EVIDENCE_OF_SIGNAL
    if sum(glm.log_likelihood(glm.eta(glm_beta)) for glm in plain) < to_beat:
        return True
    return sum(fit_glm(glm).log_evidence for glm in plain) < to_beat
