"""Check the GLMMs' parameters, and turn them into the settings of a fit."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from skspatial_bayes._inference.generalized.scaling import Scaling
from skspatial_bayes._mosaic.fitting import Settings
from skspatial_bayes._mosaic.mcmc import Schedule
from skspatial_bayes._mosaic.problem import InverseGammaPrior, NormalPrior
from skspatial_bayes._runtime.checks import check_count, check_number, check_option, draw_seed

_LEAST_DRAWS = 8  # R-hat halves each chain, and needs a variance from each half


def read_settings(params: dict[str, Any], scaling: Scaling) -> Settings:
    """Validate the result of ``get_params``, and convert it to the model's units."""
    check_option("partition", params["partition"], ("balanced", "agglomerative"))
    check_option("basis", params["basis"], ("matern", "exponential", "thin_plate"))
    check_option("basis_selection", params["basis_selection"], ("auto", "lasso", None))
    check_option("blend", params["blend"], ("smooth", "cutoff"))
    check_option("inference", params["inference"], ("ep", "laplace", "mcmc"))
    check_count("n_partitions", params["n_partitions"], also=("auto",))
    check_count("n_knots", params["n_knots"], also=("auto",))
    check_number("radius", params["radius"], also=("auto",))
    check_count("n_draws", params["n_draws"], minimum=_LEAST_DRAWS)
    check_count("n_warmup", params["n_warmup"], minimum=0)
    check_count("n_chains", params["n_chains"])
    n_jobs = params["n_jobs"]
    if n_jobs is not None and not (isinstance(n_jobs, Integral) and n_jobs != 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")

    given = {name: value for name, value in params.items() if not isinstance(value, str)}
    thin_plate, selection = params["basis"] == "thin_plate", params["basis_selection"]
    schedule = Schedule(params["n_draws"], params["n_warmup"], params["n_chains"])
    return Settings(
        n_partitions=given.get("n_partitions"),
        agglomerative=params["partition"] == "agglomerative",
        thin_plate=thin_plate,
        learn_smoothness=params["basis"] != "exponential",
        n_knots=given.get("n_knots"),
        lasso=thin_plate if selection == "auto" else selection == "lasso",
        smooth=params["blend"] == "smooth",
        radius=given["radius"] / scaling.width if "radius" in given else None,
        beta_prior=_read_beta_prior(params["beta_prior"], scaling),
        variance_prior=_read_sigma2_prior(params["sigma2_prior"]),
        learn_dispersion=params.get("dispersion") == "auto",
        schedule=schedule if params["inference"] == "mcmc" else None,
        n_jobs=params["n_jobs"],
        seed=draw_seed(params["random_state"]),
    )


def _read_beta_prior(prior: Any, scaling: Scaling) -> NormalPrior | None:
    if prior is None:
        return None
    size = len(scaling.centre) + 1
    try:
        mean, covariance = (np.asarray(part, dtype=float) for part in prior)
        if covariance.ndim < 2:
            covariance = np.diag(np.broadcast_to(covariance, size))
        if not (np.isfinite(covariance).all() and np.allclose(covariance, covariance.T)):
            raise ValueError("cov is not finite and symmetric")
        root = solve_triangular(np.linalg.cholesky(covariance), scaling.to_user, lower=True)
        centre = solve_triangular(scaling.to_user, np.broadcast_to(mean, size))
        return NormalPrior(centre, root.T @ root)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"beta_prior must be None or (mean, cov) for {size} coefficient(s), the intercept "
            f"first, with cov positive definite; got {prior!r}."
        ) from error


def _read_sigma2_prior(prior: Any) -> InverseGammaPrior | None:
    if prior is None:
        return None
    try:
        shape, scale = prior
    except (TypeError, ValueError):
        raise ValueError(f"sigma2_prior must be None or (shape, scale); got {prior!r}.") from None
    check_number("The shape of sigma2_prior", shape)
    check_number("The scale of sigma2_prior", scale)
    return InverseGammaPrior(float(shape), float(scale))
