"""Joint draws from a mixture of conjugate posteriors."""

import numpy as np

from skspatial_bayes._inference.mixture import Component, Mixture, map_components
from skspatial_bayes._inference.samples import PosteriorSamples
from skspatial_bayes._kernels.lanes import LANES
from skspatial_bayes._models.base import Targets
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.threads import chunks, map_tasks

_BLOCK_VALUES = 2**21  # rows times draws in one task, if a task of LANES draws is no larger
_VALUES_IN_FLIGHT = 2**26


def draw_posterior(
    mixture: Mixture,
    n_samples: int,
    seed: int,
    targets: Targets | None = None,
    covariates: Floats | None = None,
    include: tuple[str, ...] = (),
    noise: Floats | float = 1.0,
) -> PosteriorSamples:
    """Draw the parameters, and the fields in ``include`` at the targets.

    Each block of draws has a random stream of its own, so threads do not change the result.
    """
    terms = [component.terms for component in mixture.components]
    chosen = np.random.default_rng(seed).choice(len(terms), n_samples, p=mixture.weights)
    outputs, n_rows = mixture.outputs, 0 if targets is None else len(targets.points)
    coefficients = np.empty((n_samples, len(terms[0].padding()), len(outputs)))
    output_cov = np.empty((n_samples, len(outputs), len(outputs)))
    fields: dict[str, Floats] = {
        name: np.empty((n_samples, n_rows, *outputs.shape)) for name in include
    }

    def draw_component(k: int) -> None:
        component, draws = mixture.components[k], np.flatnonzero(chosen == k)
        stream = np.random.SeedSequence([seed, k + 1])
        roots, beta = component.posterior.draw(np.random.default_rng(stream), len(draws))
        coefficients[draws], output_cov[draws] = component.coefficients(beta), roots @ roots.mT
        if fields and targets is not None and covariates is not None:
            _draw_fields(component, targets, covariates, noise, roots, beta, stream, draws, fields)

    map_components(draw_component, np.unique(chosen).tolist())
    covariances = [component.model.covariance for component in mixture.components]
    phi, delta2 = np.array([(c.value("phi"), c.delta2) for c in covariances], float)[chosen].T
    n_space = terms[0].n_space
    linear = any(term.trend == "linear" for term in terms)
    coefficients = coefficients.reshape(n_samples, -1, *outputs.shape)
    sigma2 = np.einsum("nii->ni", output_cov).reshape(n_samples, *outputs.shape).copy()
    return PosteriorSamples(
        intercept=coefficients[:, 0],
        trend_coef=coefficients[:, 1 : 1 + n_space] if linear else None,
        coef=coefficients[:, 1 + n_space :],
        sigma2=sigma2,
        tau2=(sigma2.T * delta2).T,
        output_cov=output_cov if outputs.shape else None,
        output_names=outputs.names,
        phi=phi if n_space else None,
        delta2=delta2 if n_space else None,
        w=fields.get("w"),
        mean=fields.get("mean"),
        y=fields.get("y"),
    )


def _draw_fields(
    component: Component,
    targets: Targets,
    covariates: Floats,
    noise: Floats | float,
    roots: Floats,
    beta: Floats,
    stream: np.random.SeedSequence,
    draws: Ints,
    fields: dict[str, Floats],
) -> None:
    """Fill the rows ``draws`` of each field, given a root of sigma2 and a beta for each."""
    model, n_rows, q = component.model, len(targets.points), roots.shape[1]
    kriged, draw_errors = model.kriged_values(targets), model.error_sampler(targets)
    design = component.terms.design(targets.points, covariates)
    block_size = max(1, LANES * int(np.clip(_BLOCK_VALUES // (LANES * n_rows), 1, 8)) // q)
    blocks, noise_sd = chunks(len(draws), block_size), np.sqrt(model.covariance.delta2 * noise)
    contrasts = np.concatenate([-beta, np.broadcast_to(np.eye(q), roots.shape)], axis=1)

    def fill(task: tuple[slice, np.random.SeedSequence]) -> None:
        block, rng = task[0], np.random.Generator(np.random.SFC64(task[1]))
        errors = draw_errors(rng, q * (block.stop - block.start)).T.reshape(-1, q, n_rows)
        for j, error in enumerate(errors, block.start):
            mix = roots[j] if q > 1 else roots[j].item()  # a number multiplies faster
            values = {"w": kriged @ contrasts[j] + np.dot(mix, error).T}
            if fields.keys() != {"w"}:
                values["mean"] = component.terms.offset + design @ beta[j] + values["w"]
            if "y" in fields:
                white = noise_sd * rng.standard_normal((q, n_rows))
                values["y"] = values["mean"] + np.dot(mix, white).T
            for name, field in fields.items():
                field[draws[j]] = values[name].reshape(field.shape[1:])

    max_threads = max(2, _VALUES_IN_FLIGHT // (block_size * q * n_rows))
    map_tasks(fill, list(zip(blocks, stream.spawn(len(blocks)))), "Drawing", max_threads)
