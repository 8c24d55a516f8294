"""Map cadmium in the Swiss Jura with the help of nickel and zinc, which are known at more sites.

Usage: python cokriging.py [output directory]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from skspatial_bayes import CokrigingRegressor, ConjugateNNGPRegressor
from skspatial_bayes.datasets import fetch_jura
from skspatial_bayes.plot import VariogramDisplay

soil = fetch_jura().frame
X, hidden = soil[["x", "y"]], soil["held_out"]
Y = np.log(soil[["Cd", "Ni", "Zn"]])  # concentrations are skewed
Y.loc[hidden, "Cd"] = np.nan  # not measured

model = CokrigingRegressor().fit(X, Y)
alone = ConjugateNNGPRegressor().fit(X[~hidden], Y["Cd"][~hidden])
print(model.summary())

# The exponential of a log's median is the median, which suits the absolute error.
medians = {
    "Cadmium alone": np.exp(alone.predict(X[hidden])),
    "With nickel and zinc": np.exp(model.predict(X[hidden])[:, 0]),
}
truth = soil["Cd"][hidden]

figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
for ax, outputs in zip(axes, ["Cd", ("Cd", "Zn")]):
    VariogramDisplay.from_estimator(model, X, Y, outputs=outputs, ax=ax)
for ax, (name, median) in zip(axes[2:], medians.items()):
    error = np.abs(median - truth).mean()
    print(f"{name}: the mean absolute error is {error:.2f} mg/kg")
    ax.plot(truth, median, ".")
    ax.axline((1, 1), (2, 2), color="grey", linewidth=1)
    ax.set(title=f"{name}: error {error:.2f}", xlim=(0, 4), ylim=(0, 4))
    ax.set(xlabel="Held-out cadmium, mg/kg", ylabel="Predicted")
picture = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "cokriging.png"
figure.savefig(picture)
print(f"Saved {picture}")
