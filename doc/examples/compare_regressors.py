"""Compare with scikit-learn's regressors on real rainfall, in random and in spatial folds.

Usage: python compare_regressors.py [output directory]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from skspatial_bayes import ConjugateNNGPRegressor, SpatialBoostingRegressor, WarpedTargetRegressor
from skspatial_bayes.datasets import fetch_rainfall
from skspatial_bayes.metrics import neg_rmspe_scorer
from skspatial_bayes.model_selection import SpatialBlockKFold
from skspatial_bayes.plot import PartitionDisplay

threadpool_limits(1, "openmp")  # on so few rows, the boosting loses time to its threads

X, tenths = fetch_rainfall(return_X_y=True)  # lon, lat and elevation
X, y = X[::2], tenths[::2] / 10  # every second station, in millimetres

gp = ConjugateNNGPRegressor(metric="sphere")
places = make_column_transformer(("passthrough", ["lon", "lat"]))
models = {
    "ConjugateNNGPRegressor": gp,
    "SpatialBoostingRegressor": SpatialBoostingRegressor(gp),
    "WarpedTargetRegressor": WarpedTargetRegressor(gp),
    "KNeighborsRegressor": make_pipeline(places, KNeighborsRegressor(weights="distance")),
    "RandomForestRegressor": RandomForestRegressor(50, random_state=0),
    "HistGradientBoostingRegressor": HistGradientBoostingRegressor(random_state=0),
    "LinearRegression": LinearRegression(),
}
splitters = {
    "Random folds": KFold(5, shuffle=True, random_state=0),
    "Spatial folds": SpatialBlockKFold(5, block_size=800, metric="sphere", random_state=0),
}

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 3.6), layout="constrained", width_ratios=[4, 3]
)
for offset, (scheme, cv) in zip([-0.2, 0.2], splitters.items()):
    errors = [
        -cross_val_score(model, X, y, scoring=neg_rmspe_scorer, cv=cv).mean()
        for model in models.values()
    ]
    print(
        scheme, *(f"  {name:30} {error:6.1f} mm" for name, error in zip(models, errors)), sep="\n"
    )
    bars = right.barh(np.arange(len(models)) + offset, errors, height=0.4, label=scheme)
    right.bar_label(bars, fmt="%.0f", padding=3)
right.set_yticks(range(len(models)), models)
right.set(xlabel="Cross-validated RMSPE, mm", xmargin=0.12)
right.invert_yaxis()
right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)

fold_of_row = np.empty(len(y), dtype=int)
for fold, (_, test) in enumerate(splitters["Spatial folds"].split(X)):
    fold_of_row[test] = fold
frame = {"axis_names": ["Longitude", "Latitude"], "metric": "sphere"}
PartitionDisplay(X[["lon", "lat"]], fold_of_row, **frame).plot(left, s=12)
left.set_title("The five spatial folds")
figure.savefig(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "compare_regressors.png")
