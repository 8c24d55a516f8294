"""A y of several columns, under the matrix-normal model."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skspatial_bayes as sb
from skspatial_bayes import metrics
from skspatial_bayes._estimators.ensembles.candidates import log_density
from skspatial_bayes._inference.tuning.search_space import SearchSpace
from skspatial_bayes.model_selection import column_importances, loo_predict, suggest_param_grid
from tests import oracle
from tests.estimators import zoo

SIGMA = np.array([[1.0, 1.2, -0.15], [1.2, 4.0, 0.1], [-0.15, 0.1, 0.25]])
B = np.array([[1.0, -2.0, 0.5], [2.0, 0.0, -1.0]])
PHI, DELTA2 = 5.0, 0.2
NAMES = ["zinc", "lead", "phi"]


def simulate(n_rows, seed=0, sigma=SIGMA):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.random((n_rows, 2)), rng.standard_normal(n_rows)])
    noise = np.linalg.cholesky(covariance(X)) @ rng.standard_normal((n_rows, len(sigma)))
    return X, oracle.design(X) @ B + noise @ np.linalg.cholesky(sigma).T


def covariance(X):
    return oracle.kernel(PHI)(X[:, :2], X[:, :2]) + DELTA2 * np.eye(len(X))


class MatrixNormal:
    """Y ~ MN(design @ B, V, Sigma), B ~ MN(mu, Vb, Sigma) and Sigma ~ IW(Psi, v), densely."""

    def __init__(self, V, design, Y):
        n, q = Y.shape
        self.marginal = V + design @ VB @ design.T
        self.deviations = Y - design @ MU.T
        self.psi = PSI + self.deviations.T @ np.linalg.solve(self.marginal, self.deviations)
        self.v = V_PRIOR + n
        self.beta = MU.T + VB @ design.T @ np.linalg.solve(self.marginal, self.deviations)
        self.sigma = self.psi / (self.v - q - 1)
        self.log_evidence = (
            -q / 2 * np.linalg.slogdet(np.pi * self.marginal)[1]
            + special.multigammaln(self.v / 2, q)
            - special.multigammaln(V_PRIOR / 2, q)
            + V_PRIOR / 2 * np.linalg.slogdet(PSI)[1]
            - self.v / 2 * np.linalg.slogdet(self.psi)[1]
        )


MU, VB = np.array([[0.5, 1.0], [-1.0, 0.0], [0.0, 0.3]]), np.array([[4.0, 0.5], [0.5, 2.0]])
PSI, V_PRIOR = 2 * np.array([[2.0, 0.5, 0.0], [0.5, 3.0, 0.2], [0.0, 0.2, 1.0]]), 2 * 3.0 + 3 - 1
PRIORS = {"beta_prior": (MU, VB), "sigma2_prior": (3.0, PSI / 2)}
FIXED = {"phi": PHI, "delta2": DELTA2, "anisotropy": None}


def predict_densely(X, Y, new):
    """Return the posterior, and the new rows' means and covariance between rows."""
    both, n = np.vstack([X, new]), len(X)
    V, design = covariance(both), oracle.design(both)
    posterior, marginal = MatrixNormal(V[:n, :n], design[:n], Y), V + design @ VB @ design.T
    weights = np.linalg.solve(posterior.marginal, marginal[:n, n:]).T
    mean = design[n:] @ MU.T + weights @ posterior.deviations
    return posterior, mean, marginal[n:, n:] - weights @ marginal[:n, n:]


def joint_density(X, Y, row, values):
    posterior, mean, variance = predict_densely(X, Y, row[np.newaxis])
    df = posterior.v - len(values) + 1
    return stats.multivariate_t(mean[0], variance.item() * posterior.psi / df, df).logpdf(values)


X, Y = simulate(40)
NEW, Y_NEW = simulate(4, seed=1)
EXACT = {
    "response": sb.ConjugateNNGPRegressor(n_neighbors=40, **FIXED, **PRIORS),
    "latent": sb.ConjugateNNGPRegressor(n_neighbors=40, model="latent", **FIXED, **PRIORS),
    "exact": sb.ConjugateGPRegressor(**FIXED, **PRIORS),
    "low_rank": sb.LowRankGPRegressor(knots=np.vstack([X, NEW])[:, :2], **FIXED, **PRIORS),
    "full_scale": sb.LowRankGPRegressor(n_knots=9, residual="taper", taper=1e6, **FIXED, **PRIORS),
    "multiresolution": sb.LowRankGPRegressor(
        n_knots=9, residual="multiresolution", **FIXED, **PRIORS
    ),
}
EXACT["stacking"] = sb.PredictiveStackingRegressor(EXACT["exact"])
EXACT["meta_kriging"] = sb.SpatialMetaKriging(EXACT["exact"], n_subsets=1, combine="pooled")
SEVERAL = zoo.GAUSSIAN | zoo.LINEAR
pytestmark = pytest.mark.filterwarnings("ignore:The .* knots outnumber")
SURVEY = simulate(300, seed=2)


@zoo.each(EXACT)
def test_the_posterior_and_predictions_equal_dense_algebra(model):
    model, (posterior, mean, rows) = clone(model).fit(X, Y), predict_densely(X, Y, NEW)
    assert_allclose(np.vstack([model.intercept_, model.coef_.T]), posterior.beta, atol=1e-6)
    assert_allclose(model.output_cov_, posterior.sigma, rtol=1e-6)
    assert_allclose([model.sigma2_, model.tau2_ / DELTA2], 2 * [posterior.sigma.diagonal()], 1e-6)
    if hasattr(model, "log_evidence_"):
        assert_allclose(model.log_evidence_, posterior.log_evidence, rtol=1e-7)
    df = posterior.v - 2
    law = stats.t(df, mean, np.sqrt(np.outer(rows.diagonal(), posterior.psi.diagonal()) / df))
    assert_allclose(model.predict(NEW, return_std=True), [mean, law.std()], atol=1e-6)
    assert_allclose(model.predict_interval(NEW), np.stack(law.interval(0.95), axis=1), atol=1e-6)
    assert_allclose(model.predict_distribution(NEW).logpdf(Y_NEW), law.logpdf(Y_NEW), atol=1e-5)


@zoo.each({name: EXACT[name] for name in zoo.GPS})
def test_draws_are_joint_across_rows_and_outputs(model):
    posterior, mean, rows = predict_densely(X, Y, NEW)
    draws = clone(model).fit(X, Y).sample_posterior(NEW, 6000, random_state=0)
    oracle.assert_draws_have(
        draws.y.reshape(6000, -1), mean.ravel(), np.kron(rows, posterior.sigma)
    )
    for values, exact in [(draws.output_cov, posterior.sigma), (draws.coef, posterior.beta[1:])]:
        oracle.assert_within_error(values.mean(axis=0), exact, stats.sem(values))
    assert_allclose(draws.tau2, DELTA2 * np.einsum("nii->ni", draws.output_cov))


def test_the_output_covariance_passes_simulation_based_calibration():
    rng, n_rows, n_draws, ranks = np.random.default_rng(0), 8, 19, []
    model, root = clone(EXACT["exact"]), np.linalg.cholesky(covariance(X[:n_rows]))

    def features(sigma):
        return np.append(sigma[np.tril_indices(3)], np.linalg.det(sigma))

    for _ in range(500):
        sigma = stats.invwishart(V_PRIOR, PSI).rvs(random_state=rng)
        mix = np.linalg.cholesky(sigma).T
        beta = MU.T + np.linalg.cholesky(VB) @ rng.standard_normal((2, 3)) @ mix
        y = oracle.design(X[:n_rows]) @ beta + root @ rng.standard_normal((n_rows, 3)) @ mix
        draws = model.fit(X[:n_rows], y).sample_posterior(None, n_draws, random_state=rng)
        ranks.append(np.sum([features(d) < features(sigma) for d in draws.output_cov], axis=0))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 2, minlength=10)).pvalue > 0.001


def test_stacking_scores_are_joint_densities():
    model = clone(EXACT["exact"]).fit(X, Y)
    assert model._mixture.typical.prior.n_informative == 3
    left_out = [joint_density(np.delete(X, i, 0), np.delete(Y, i, 0), X[i], Y[i]) for i in range(5)]
    assert_allclose(model._mixture.leave_one_out()[1][:5], left_out)
    held_out = log_density(model, clone(model)._read_rows(NEW, Y_NEW, None))
    assert_allclose(held_out, [joint_density(X, Y, *pair) for pair in zip(NEW, Y_NEW)])


@zoo.each(zoo.GPS | zoo.LINEAR)
def test_each_output_is_as_it_would_be_alone(model):
    model = clone(model).set_params(**(FIXED if hasattr(model, "phi") else {}))
    rows, y = np.vstack([X, X[:5]]), np.vstack([Y, Y[:5] + 0.3])  # with repeated sites
    weights = np.linspace(0.5, 2, len(rows))
    together = clone(model).fit(rows, y, weights)
    for j, column in enumerate(y.T):
        alone = clone(model).fit(rows, column, weights)
        for ask in (loo_predict, lambda one: one.predict_distribution(NEW, "mean")):
            assert_allclose(ask(together)[:, j].interval(), ask(alone).interval(), atol=1e-5)
        assert_allclose(together.summary()[f"x2[{j}]"][1:5], alone.summary()["x2"][1:5], atol=1e-5)


def test_gradients_equal_differences():
    model = sb.ConjugateNNGPRegressor()
    for y in (Y, np.column_stack([Y, Y[:, 0] - Y[:, 1]])):
        training = model._read_rows(X, y, None)
        evidence = model._evidence(training, model._recipe(training))
        space = SearchSpace(model._specifications(training.layout)[0], evidence.rows)
        point, steps = space.usual + 0.1, 1e-5 * np.eye(space.size)
        selector = space.decode(point)
        up, down = (evidence.score(space, point + s, selector) for s in (steps, -steps))
        gradient = evidence.expand(space, point, np.arange(space.size), selector)[1]
        assert_allclose(gradient, (up - down) / 2e-5, rtol=1e-3, atol=1e-3)


def test_tuning_recovers_the_truth():
    rows, y = simulate(1500, seed=3)
    model = sb.ConjugateNNGPRegressor().fit(rows, y)
    assert_allclose(model.output_cov_ * model.phi_, SIGMA * PHI, rtol=0.25, atol=0.2)
    assert_allclose(model.tau2_, DELTA2 * SIGMA.diagonal(), rtol=0.15)
    row = model.summary()["corr[0, 1]"]
    assert row.lower < 0.6 < row.upper < row.lower + 0.1


@zoo.each(SEVERAL)
def test_names_shapes_and_saving(model):
    model = clone(model).fit(SURVEY[0], pd.DataFrame(SURVEY[1], columns=NAMES))
    assert (model.n_outputs_, list(model.output_names_)) == (3, NAMES)
    n_covariates = 1 if hasattr(model, "phi_") else 3
    assert model.coef_.shape == (3, n_covariates)
    assert model.predict_interval(NEW).shape == (4, 2, 3)
    draws = model.sample_posterior(NEW, 7)
    assert (draws.y.shape, draws.coef.shape) == ((7, 4, 3), (7, n_covariates, 3))
    assert draws.output_names == NAMES
    assert 0.4 < model.summary()["corr[zinc, lead]"].mean < 0.8
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(NEW), model.predict(NEW))
    assert not hasattr(model.fit(SURVEY[0], SURVEY[1][:, 0]), "output_names_")


def test_arviz_names_the_outputs():
    pytest.importorskip("arviz")
    model = clone(EXACT["exact"]).fit(X, pd.DataFrame(Y, columns=NAMES))
    posterior = model.sample_posterior(NEW, 5).to_arviz().posterior
    assert posterior["w"].dims[2:] == ("row", "output")
    assert list(posterior["output_cov"].other_output) == NAMES


AWKWARD = {
    "constant": lambda y: np.full(len(y), 7.0),
    "zero": lambda y: np.zeros(len(y)),
    "copied": lambda y: 1e6 * y[:, 0],
    "sum": lambda y: 100 - y.sum(axis=1),
    "rounded_sum": lambda y: (100 - y.sum(axis=1)).round(1),
    "covariate": lambda y: 3 * SURVEY[0][:, 2],
}


@cache
def predicted_from_the_survey(model):
    return clone(model).fit(*SURVEY).predict(NEW, return_std=True)


@pytest.mark.parametrize("extra", AWKWARD.values(), ids=AWKWARD)
@zoo.each(
    {
        "response": zoo.GPS["response"],
        "full": sb.ConjugateNNGPRegressor(inference="full"),
        "stacking": zoo.METAS["stacking"],
    }
)
def test_a_redundant_output_leaves_the_others_as_they_were(model, extra):
    rows, y = SURVEY
    mean, sd = predicted_from_the_survey(model)
    model = clone(model).fit(rows, np.column_stack([y, extra(y)]))
    found = model.predict(NEW, return_std=True)
    assert_allclose((found[0][:, :3] - mean) / sd, 0, atol=0.05)
    assert_allclose(found[1][:, :3], sd, rtol=0.03)
    assert np.isfinite(model.sample_posterior(NEW, 5).y).all()
    assert np.isfinite(model.summary()["corr[0, 3]"].mean)


@zoo.each(SEVERAL | {"auto": sb.ConjugateNNGPRegressor(covariance="auto")})
def test_units_and_the_order_of_outputs_do_not_matter(model):
    (rows, y), units = SURVEY, np.array([1e8, 1.0, 1e-8])
    expected = clone(model).fit(rows, y).predict_interval(NEW)
    found = clone(model).fit(rows, (units * (y + 5))[:, ::-1]).predict_interval(NEW)
    assert_allclose(found[..., ::-1] / units - 5, expected, atol=0.05)


def test_more_outputs_than_rows():
    y = np.hstack([simulate(40, seed)[1] for seed in range(20)])
    model = sb.ConjugateNNGPRegressor()
    model.fit(X, y)
    assert np.isfinite(model.sample_posterior(NEW, 3).y).all()
    assert np.linalg.eigvalsh(model.output_cov_).min() > 0
    assert "see output_cov_" in str(model.summary())


@pytest.mark.filterwarnings("error")
def test_many_outputs_do_not_shorten_the_range():
    rng = np.random.default_rng(0)
    rows = rng.random((200, 2))
    y = np.linalg.cholesky(covariance(rows)) @ rng.standard_normal((200, 60))
    model = sb.ConjugateNNGPRegressor(anisotropy=None).fit(rows, y)
    assert_allclose([model.phi_, model.delta2_], [PHI, DELTA2], rtol=0.25)


def test_scores_refuse_other_columns_and_skip_gaps():
    frame = pd.DataFrame(Y, columns=NAMES)
    model = make_pipeline(FunctionTransformer(), clone(EXACT["exact"])).fit(X, frame)
    for score in (type(model).score, metrics.neg_rmspe_scorer, metrics.log_score_scorer):
        with pytest.raises(ValueError, match="y has the columns"):
            score(model, X, frame[NAMES[::-1]])
    assert_allclose(model.score(X, frame), r2_score(Y, model.predict(X)))
    assert_allclose(
        model.score(X, frame.assign(phi=np.nan)), r2_score(Y[:, :2], model.predict(X)[:, :2])
    )
    assert metrics.neg_rmspe_scorer(LinearRegression().fit(X, frame), X, frame) < 0


def test_columns_that_are_no_outputs_are_refused():
    frame, model = pd.DataFrame(Y, columns=NAMES), sb.ConjugateLinearRegressor()
    with pytest.raises(ValueError, match="'lead' of y holds dates"):
        model.fit(X, frame.assign(lead=pd.date_range("2020", periods=len(Y))))
    with pytest.raises(ValueError, match="different names"):
        model.fit(X, frame[["zinc", "zinc"]])


def test_the_suggested_grid_is_the_median_of_the_outputs():
    rows, y = SURVEY
    grids = [suggest_param_grid(rows, column)["phi"] for column in y.T]
    found = suggest_param_grid(rows, np.column_stack([y, np.ones(len(y))]))
    assert_allclose(found["phi"], np.median(grids, axis=0))


def test_a_smooth_difference_between_outputs_is_warned_of():
    X, Y = simulate(1000)
    Y[:, 1] = 0.5 * Y[:, 0] + np.sin(9 * X[:, 0]) * np.cos(7 * X[:, 1])
    with pytest.warns(UserWarning, match="share one range"):
        sb.ConjugateNNGPRegressor(coords=[0, 1]).fit(X, Y[:, :2])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_rows", [60, 200, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_outputs_that_share_a_range_get_no_warning(n_rows, seed):
    model = sb.ConjugateNNGPRegressor(coords=[0, 1]).fit(*simulate(n_rows, seed))
    assert model.n_outputs_ == 3


def test_an_output_with_another_range_is_named():
    rows, y = SURVEY
    smooth = np.sin(3 * rows[:, 0]) + np.cos(4 * rows[:, 1])
    Y = pd.DataFrame(y, columns=NAMES).assign(smooth=smooth)
    with pytest.warns(UserWarning, match="badly.*CokrigingRegressor") as caught:
        shared = sb.ConjugateNNGPRegressor().fit(rows, Y)
    name = str(caught.pop().message).split("suit output ")[1].split()[0]
    alone = loo_predict(sb.ConjugateNNGPRegressor().fit(rows, Y[name]))
    together = loo_predict(shared)[:, list(Y).index(name)]
    assert alone.logpdf(Y[name]).mean() > together.logpdf(Y[name]).mean() + 0.03


@zoo.each({"low_rank": EXACT["low_rank"], "linear": sb.ConjugateLinearRegressor()})
def test_batches_equal_one_fit(model):
    frame = pd.DataFrame(Y, columns=NAMES)
    whole, parts = clone(model).fit(X, frame), clone(model).partial_fit(X[:25], frame[:25])
    parts.partial_fit(X[25:], frame[25:])
    assert_allclose(parts.predict_interval(NEW), whole.predict_interval(NEW), atol=1e-7)
    assert_allclose(parts.output_cov_, whole.output_cov_)
    assert_allclose(parts.log_evidence_, whole.log_evidence_)
    with pytest.raises(ValueError, match="2 outputs, but the model has 3"):
        parts.partial_fit(X, Y[:, :2])
    with pytest.raises(ValueError, match="y has the columns"):
        parts.partial_fit(X, frame[NAMES[::-1]])


@pytest.mark.parametrize(
    "scoring", [None, metrics.neg_rmspe_scorer, metrics.neg_crps_scorer, metrics.log_score_scorer]
)
def test_searches_find_the_range(scoring):
    pipeline = make_pipeline(FunctionTransformer(), sb.ConjugateNNGPRegressor(**FIXED))
    grid = {"conjugatenngpregressor__phi": [0.02, PHI, 200.0]}
    search = GridSearchCV(pipeline, grid, scoring=scoring, cv=3, error_score="raise").fit(*SURVEY)
    assert search.best_index_ == 1


def test_a_covariate_that_matters_to_one_output_is_important():
    rows = np.column_stack([SURVEY[0], np.random.default_rng(0).standard_normal(300)])
    importances = column_importances(sb.ConjugateNNGPRegressor(**FIXED).fit(rows, SURVEY[1]))
    assert importances[2] > 10 > 3 > importances[3]


@pytest.mark.parametrize(
    "score",
    [metrics.rmspe, metrics.crps, metrics.log_score, metrics.interval_score, metrics.coverage],
)
def test_scores_are_for_each_output_and_skip_gaps(score):
    rng = np.random.default_rng(0)
    loc, scale = rng.standard_normal((2, 40, 3)), rng.uniform(1, 2, (2, 40, 3))
    forecast, gaps = sb.PredictiveDistribution(loc, scale, [5, 9], [0.3, 0.7]), Y > 1
    expected = [score(y[~gap], forecast[~gap, j]) for j, (y, gap) in enumerate(zip(Y.T, gaps.T))]
    y = np.where(gaps, np.nan, Y)
    assert_allclose(score(y, forecast, multioutput="raw_values"), expected)
    y[:, 2] = np.nan
    assert_allclose(score(pd.DataFrame(y), forecast), np.mean(expected[:2]))
    with pytest.raises(ValueError, match="y_true has shape"):
        score(Y[:, 0], forecast)


@zoo.each(SEVERAL)
def test_a_gap_points_to_cokriging(model):
    frame = pd.DataFrame(Y, columns=NAMES).astype("Float64")
    frame.loc[3, "lead"] = pd.NA
    with pytest.raises(ValueError, match=r"'lead' of y contains NaN.*position 3.*Cokriging"):
        clone(model).fit(X, frame)
    with pytest.raises(ValueError, match="'phi' of y holds text"):
        clone(model).fit(X, frame.fillna(0).assign(phi="high"))


@zoo.each(zoo.GLMMS | zoo.GENERALIZED | zoo.WRAPPERS)
def test_an_estimator_of_one_output_says_so(model):
    with pytest.raises(ValueError, match=r"one output only.*MultiOutput"):
        zoo.fit(model, X, Y)


def test_copies_and_outliers_are_found_in_any_output():
    rows, y = SURVEY
    model = sb.ConjugateNNGPRegressor(**FIXED)
    with pytest.warns(UserWarning, match="50 of the 350 rows are exact copies"):
        twice = clone(model).fit(np.vstack([rows, rows[:50]]), np.vstack([y, y[:50]]))
    assert_allclose(twice.output_cov_, clone(model).fit(rows, y).output_cov_)
    outlying = pd.DataFrame(y.copy(), columns=NAMES)
    outlying.loc[7, "lead"] = 9999
    with pytest.warns(UserWarning, match="Output lead is 9999 at position 7"):
        model.fit(rows, outlying)
