"""What ``neighbors="auto"`` gains on common sampling designs, and what it costs."""

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.data import load_data
from benchmarks.harness import measure, table, timed
from skspatial_bayes import ConjugateGPRegressor, ConjugateNNGPRegressor
from skspatial_bayes.datasets import make_spatial_regression
from tests import designs

RULES = ("auto", "nearest")
N_SEEDS = 3


def against_exact(design, field: str, additive: bool) -> dict:
    squares = dict.fromkeys([*RULES, "exact", *(f"{rule} gap" for rule in RULES), "claimed"], 0.0)
    for seed in range(N_SEEDS):
        form = designs.form_for(design, field, additive)
        settings, X, y, X_new, y_new, mean, sd = designs.simulate(design, form, 0.01, seed=seed)
        squares["exact"] += np.sum((mean - y_new) ** 2)
        squares["claimed"] += np.sum(sd**2)
        for rule in RULES:
            predicted = ConjugateNNGPRegressor(neighbors=rule, **settings).fit(X, y).predict(X_new)
            squares[rule] += np.sum((predicted - y_new) ** 2)
            squares[f"{rule} gap"] += np.sum((predicted - mean) ** 2)
    seen = {rule: np.sqrt(squares[rule] / squares["exact"]) for rule in RULES}
    expected = {rule: np.sqrt(1 + squares[f"{rule} gap"] / squares["claimed"]) for rule in RULES}
    return {"seen": seen, "expected": expected}


def seams() -> dict:
    X, y, _, _ = load_data("rainfall")
    lon, lat = np.meshgrid(np.linspace(-133, -53, 8000), np.arange(25, 56, 3))
    transects = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "elevation": 0.0})
    models = {rule: ConjugateNNGPRegressor(neighbors=rule) for rule in RULES}
    steps = {}
    for name, model in (models | {"exact": ConjugateGPRegressor()}).items():
        predicted = model.set_params(metric="sphere").fit(X, y).predict(transects)
        steps[name] = float(np.abs(np.diff(predicted.reshape(lon.shape))).max())
    return steps


def in_turns(jobs: dict, repeats: int) -> dict:
    peers.warm_up()
    seconds = np.median([[timed(job)[1] for job in jobs.values()] for _ in range(repeats)], axis=0)
    return dict(zip(jobs, seconds.tolist()))


def scattered() -> dict:
    X, y = make_spatial_regression(2_000_000, phi=6, tau2=0.1, random_state=0)
    (X, X_new), y = np.split(X, 2), y[: len(y) // 2]
    models = {rule: ConjugateNNGPRegressor(neighbors=rule).fit(X, y) for rule in RULES}
    return in_turns(
        {r: lambda m=m: m.predict(X_new, return_std=True) for r, m in models.items()}, 5
    )


def satellite() -> dict:
    X, y, X_new, _ = load_data("modis_temperature")
    return in_turns({r: lambda r=r: peers.nngp(X, y, X_new, neighbors=r) for r in RULES}, 7)


def run() -> str:
    rows = []
    for design, additive in [
        *((one, False) for one in designs.DESIGNS),
        (designs.at_stations, True),
    ]:
        name = design.__name__.replace("_", " ") + ", a sum of four terms" * additive
        for field in designs.FIELDS:
            result = measure(against_exact, design, field, additive)
            cells = (f"{result['seen'][r]:.3f} ({result['expected'][r]:.3f})" for r in RULES)
            rows.append([name, field, *cells])
    steps = measure(seams)
    jobs = {"predict a million points among a million": scattered, "the satellite job": satellite}
    costs = [(name, measure(job)) for name, job in jobs.items()]
    costs = [[name, *(r[rule] for rule in RULES), r["auto"] / r["nearest"]] for name, r in costs]
    return f"""## Neighbours

The RMSE of 1,000 new observations, over the exact GP's at the same
parameters, pooled over {N_SEEDS} fields of 3,000 rows. The rough field is exponential, the smooth one
Matern 5/2, and the noise variance is a hundredth of the field's. A gap holds few independent
errors, so that ratio is noisy; in brackets is its expectation, from the distance between the two
predictions.

{table(["design", "field", '`"auto"`', '`"nearest"`'], rows)}

Along eleven transects of the `rainfall` map, sea included, the largest step between points 0.01
degrees apart is {steps["auto"]:.0f} with `"auto"`, {steps["nearest"]:.0f} with `"nearest"`, and \
{steps["exact"]:.0f} for the exact GP.

{table(["time", '`"auto"`', '`"nearest"`', "ratio"], costs)}
"""
