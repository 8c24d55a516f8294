"""The GLMMs: accuracy on real data, speed beside GPBoost, coverage, and a million rows."""

import numpy as np
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.data import load_data
from benchmarks.harness import N_THREADS, measure, table, timed
from skspatial_bayes import SMBGLMMClassifier, SMBGLMMPoisson
from skspatial_bayes.datasets import make_spatial_classification, make_spatial_counts

PUBLISHED = {
    "n_partitions": 25,
    "partition": "agglomerative",
    "basis": "thin_plate",
    "basis_selection": "lasso",
    "blend": "cutoff",
    "beta_prior": (0, 100),
    "sigma2_prior": (0.5, 1 / 2000),
    "inference": "mcmc",
}
SIZES = [
    ("binary", 10_000, "defaults"),
    ("binary", 100_000, "defaults"),
    ("binary", 1_000_000, "defaults"),
    ("binary", 100_000, "published"),
    ("counts", 100_000, "defaults"),
]
N_TEST = 20_000
GPBOOST_LIMIT = 60


def expected(model, X):
    return model.predict_proba(X)[:, 1] if hasattr(model, "classes_") else model.predict(X)


def simulate(kind, n_rows, seed=0, **options):
    """Return the estimator's class, its loss, X, y, and the true probability or rate."""
    options |= {"coef": [1.0], "intercept": 0.0, "return_field": True, "random_state": seed}
    if kind == "binary":
        X, y, field = make_spatial_classification(n_rows, **options)
        return SMBGLMMClassifier, log_loss, X, y, expit(X[:, 2] + field)
    X, y, field = make_spatial_counts(n_rows, **options)
    return SMBGLMMPoisson, mean_poisson_deviance, X, y, np.exp(X[:, 2] + field)


def warm_up():
    """Load the compiled kernels, which is done once in a process."""
    SMBGLMMPoisson().fit(*make_spatial_counts(200, random_state=0))


def real_data(name):
    X, y, X_test, y_test = load_data(name)
    if name == "trees":
        ours, loss, glm = SMBGLMMPoisson(), mean_poisson_deviance, PoissonRegressor(alpha=1e-6)
        boosting = HistGradientBoostingRegressor(loss="poisson", random_state=0)
    else:
        ours, loss, glm = SMBGLMMClassifier(), log_loss, LogisticRegression()
        boosting = HistGradientBoostingClassifier(random_state=0)
    warm_up()
    predicted, seconds = timed(lambda: expected(ours.fit(X, y), X_test))
    others = {"glm": make_pipeline(StandardScaler(), glm), "boosting": boosting}
    scores = {key: loss(y_test, expected(m.fit(X, y), X_test)) for key, m in others.items()}
    return scores | {"ours": loss(y_test, predicted), "seconds": seconds, "rows": len(y)}


def gpboost_on(name):
    import gpboost

    X, y, X_test, y_test = load_data(name)
    covariates = X.drop(columns=["x", "y"])
    likelihood, loss = (
        ("poisson", mean_poisson_deviance) if name == "trees" else ("bernoulli_logit", log_loss)
    )

    def design(frame):
        scaled = (frame[covariates.columns] - covariates.mean()) / covariates.std(ddof=0)
        return np.c_[np.ones(len(frame)), scaled]

    def fit_and_predict():
        model = gpboost.GPModel(
            gp_coords=X[["x", "y"]].to_numpy(),
            cov_function="exponential",
            gp_approx="vecchia",
            likelihood=likelihood,
            num_parallel_threads=N_THREADS,
        )
        model.fit(y, X=design(X))
        sites = X_test[["x", "y"]].to_numpy()
        return model.predict(gp_coords_pred=sites, X_pred=design(X_test))["mu"]

    predicted, seconds = timed(fit_and_predict)
    return {"seconds": seconds, "loss": loss(y_test, predicted)}


def coverage(kind, nu, phi, n_rows=5000, n_maps=3):
    covered = []
    for seed in range(n_maps):
        Model, _, X, y, truth = simulate(kind, 2 * n_rows, seed, nu=nu, phi=phi)
        model = Model(n_jobs=N_THREADS).fit(X[:n_rows], y[:n_rows])
        lower, upper = model.predict_interval(X[n_rows:]).T
        covered.append((lower < truth[n_rows:]) & (truth[n_rows:] < upper))
    return float(np.mean(covered))


def coverages():
    fields = {"exponential": (0.5, (2, 12)), "Matern 3/2": (1.5, (5, 25))}
    kinds = ("binary", "counts")
    return {"rows": [[name, *(coverage(k, *fields[name]) for k in kinds)] for name in fields]}


def at_scale(kind, n_rows, settings):
    from psutil import Process

    Model, loss, X, y, truth = simulate(kind, n_rows + N_TEST)
    options = PUBLISHED if settings == "published" else {}
    model = Model(n_jobs=N_THREADS, random_state=0, **options)
    # Start the worker processes, so that the small sizes show the cost of a row.
    Model(n_partitions=4, n_jobs=N_THREADS).fit(X[:1000], y[:1000])
    _, fit_seconds = timed(lambda: model.fit(X[:n_rows], y[:n_rows]))
    predicted, predict_seconds = timed(lambda: expected(model, X[n_rows:]))
    lower, upper = model.predict_interval(X[n_rows:]).T
    return {
        "coverage": float(np.mean((lower < truth[n_rows:]) & (truth[n_rows:] < upper))),
        "fit": fit_seconds,
        "predict": predict_seconds,
        "loss": loss(y[n_rows:], predicted),
        "floor": loss(y[n_rows:], truth[n_rows:]),
        "workers_gb": sum(child.memory_info().rss for child in Process().children()) / 1e9,
        "chains": None if model.ess_ is None else (model.ess_, model.rhat_),
    }


def _accuracy():
    results = {name: measure(real_data, name) for name in ("cloud", "gambia", "trees")}
    keys = ("rows", "ours", "glm", "boosting", "seconds")
    rows = [[name, *(result[key] for key in keys)] for name, result in results.items()]
    ours, rival = results["trees"]["seconds"], measure(gpboost_on, "trees", limit=GPBOOST_LIMIT + 5)
    if rival is None:
        outcome = (
            f"was stopped after {GPBOOST_LIMIT} s: over {GPBOOST_LIMIT // ours:.0f} times as long"
        )
    else:
        outcome = (
            f"took {rival['seconds']:.0f} s, {rival['seconds'] / ours:.0f} times as long, "
            f"for a deviance of {rival['loss']:.3f}"
        )
    return [
        "Held-out log loss (mean Poisson deviance for trees), with every model at its defaults. "
        "The time is ours to fit, with one job, and predict.",
        table(["data", "rows", "ours", "plain GLM", "gradient boosting", "seconds"], rows),
        f"On trees, GPBoost's Vecchia-Laplace with {N_THREADS} threads {outcome}.",
    ]


def _scale():
    rows, notes = [], []
    for kind, n_rows, settings in SIZES:
        result = measure(at_scale, kind, n_rows, settings)
        memory = result["peak_gb"] + result["workers_gb"]
        times = result["fit"], result["predict"]
        scores = result["loss"], result["floor"], result["coverage"]
        rows.append([kind, n_rows, settings, *times, memory, *scores])
        if result["chains"] is not None:
            ess, rhat = result["chains"]
            notes.append(
                f"With the published settings, a partition's worst parameter has a median "
                f"effective sample size of {np.median(ess):.0f} (least {ess.min():.0f}) and a "
                f"median R-hat of {np.median(rhat):.3f} (greatest {rhat.max():.3f})."
            )
    header = ["data", "rows", "settings", "fit, s", "predict, s", "GB", "loss", "loss of the truth"]
    return [
        f"Simulated non-stationary maps, {N_THREADS} jobs, {N_TEST:,} rows predicted. Memory is "
        "the main process's peak plus what the workers hold at the end. Lee and Park report 8.65 "
        "minutes for 100,000 binary rows and 3.9 hours for a million, on other data and hardware "
        "and with another sampler.",
        table([*header, "truth in 95% interval"], rows),
        *notes,
    ]


def run():
    return "\n\n".join(
        [
            "## Binary and count maps",
            *_accuracy(),
            *_scale(),
            "Share of true probabilities and rates inside the 95% intervals, over three simulated "
            "maps of 5,000 rows:",
            table(["true field", "binary", "counts"], measure(coverages)["rows"]),
        ]
    )


if __name__ == "__main__":
    print(run())
