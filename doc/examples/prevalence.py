"""Map a disease from village surveys, and the chance that it passes a threshold for action.

Usage: python prevalence.py [output directory]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

from skspatial_bayes import GeneralizedNNGPRegressor
from skspatial_bayes.datasets import fetch_loaloa
from skspatial_bayes.plot import SurfaceDisplay

villages = fetch_loaloa()
X = villages.data[["lon", "lat", "examined"]]
model = GeneralizedNNGPRegressor(likelihood="binomial", trials="examined", metric="sphere")
print(model.fit(X, villages.target).summary())

# The expected number of cases in one person is the prevalence.
shared = {"at": {"examined": 1}, "show_points": True, "max_distance": 60}
figure, (top, bottom) = plt.subplots(2, figsize=(7.4, 7.2), layout="constrained")
SurfaceDisplay.from_estimator(model, X, ax=top, cmap="YlGnBu", vmin=0, **shared)
SurfaceDisplay.from_estimator(model, X, kind="exceedance", threshold=0.2, ax=bottom, **shared)
top.set(title="Prevalence of Loa loa", facecolor="0.88")
bottom.set(title="Chance that over a fifth of the people are infected", facecolor="0.88")
figure.savefig(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "prevalence.png")
