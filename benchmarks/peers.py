"""Each method as a function of X, y and new X. It returns a mean, and an sd if it has one."""

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from benchmarks.harness import N_THREADS
from skspatial_bayes import ConjugateNNGPRegressor, metrics
from skspatial_bayes.covariance import Exponential, SameSite


def scores(y, mean, sd) -> dict:
    result = {"rmse": metrics.rmspe(y, mean)}
    if sd is not None:
        ends = np.column_stack([mean - 1.96 * sd, mean + 1.96 * sd])
        result |= {"crps": metrics.crps(y, mean, sd), "coverage": metrics.coverage(y, ends)}
    return result


def accuracy_cells(result: dict) -> list:
    coverage = f"{result['coverage']:.1%}" if "coverage" in result else None
    return [result["rmse"], result.get("crps"), coverage]


def warm_up() -> None:
    """Load the compiled kernels, which a process does once."""
    X = np.random.default_rng(0).random((200, 3))
    nngp(X[:, :2], X[:, 0], 2 * X[:, :2])
    nngp(X, X[:, 0], X, time=2, covariance=Exponential() + SameSite(), anisotropy=None)


def nngp(X, y, X_new, **parameters):
    return ConjugateNNGPRegressor(**parameters).fit(X, y).predict(X_new, return_std=True)


def gpboost(X, y, X_new, fixed=None, anisotropic=False, **options):
    """``fixed`` is (intercept, tau2, sigma2, phi). ``anisotropic`` learns a range for each axis."""
    from gpboost import GPModel

    options = options or {"gp_approx": "vecchia", "num_neighbors": 15}
    family = {"cov_function": "matern_ard", "cov_fct_shape": 0.5}
    options |= family if anisotropic else {"cov_function": "exponential"}
    model = GPModel(gp_coords=X, num_parallel_threads=N_THREADS, **options)
    if fixed is None:
        intercept, given = 0.0, {"X_pred": np.ones((len(X_new), 1))}
        model.fit(y=y, X=np.ones((len(y), 1)))
    else:
        intercept, tau2, sigma2, phi = fixed
        given = {"y": y - intercept, "cov_pars": np.array([tau2, sigma2, 1 / phi])}
    result = model.predict(gp_coords_pred=X_new, predict_var=True, **given)
    return intercept + result["mu"], np.sqrt(result["var"])


def gpboost_trees(X, y, X_new):
    """The first two columns are the GP's coordinates, and the trees get the others."""
    from gpboost import Dataset, GPModel, train

    (sites, covariates), (new_sites, new) = (np.hsplit(np.array(a, float), [2]) for a in (X, X_new))
    options = {"gp_approx": "vecchia", "num_neighbors": 15, "num_parallel_threads": N_THREADS}
    linear, gp = (GPModel(gp_coords=sites, cov_function="exponential", **options) for _ in range(2))
    standard = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    linear.fit(y=y, X=np.column_stack([np.ones(len(y)), standard]))
    gp.set_optim_params({"init_cov_pars": np.asarray(linear.get_cov_pars())[0]})
    trees = {"learning_rate": 0.05, "max_depth": 5, "num_threads": N_THREADS, "verbose": -1}
    data = Dataset(covariates, y)
    booster = train(trees, data, 100, gp_model=gp, train_gp_model_cov_pars=False)
    result = booster.predict(new, gp_coords_pred=new_sites, predict_var=True)
    return result["response_mean"], np.sqrt(result["response_var"])


def pykrige(X, y, X_new):
    from pykrige.ok import OrdinaryKriging

    model = OrdinaryKriging(*X.T, y, variogram_model="exponential")
    mean, variance = model.execute("points", *X_new.T, backend="C", n_closest_points=30)
    return np.asarray(mean), np.sqrt(np.maximum(np.asarray(variance), 0))


def sklearn_gp(X, y, X_new):
    kernel = 1.0 * kernels.Matern(nu=0.5) + kernels.WhiteKernel(0.1)
    model = GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y)
    parts = [model.predict(part, return_std=True) for part in np.array_split(X_new, 10)]
    return np.hstack(parts)


def random_forest(X, y, X_new, max_rows=None, **options):
    options |= {"max_samples": max_rows and min(max_rows, len(y))}
    forest = RandomForestRegressor(n_jobs=N_THREADS, random_state=0, **options)
    return forest.fit(X, y).predict(X_new), None


def boosting(X, y, X_new):
    return HistGradientBoostingRegressor(random_state=0).fit(X, y).predict(X_new), None
