"""Simulated spatial data with a known truth, and real data to download.

The ``make_*`` functions put sites in the unit interval, square or cube. Their ``X`` holds the
coordinates first, then independent standard normal covariates. The ``fetch_*`` functions need the
``geo`` extra. Their data have licences of their own, which ``DESCR`` states.
"""

from skspatial_bayes.datasets._published import (
    fetch_house,
    fetch_jura,
    fetch_loaloa,
    fetch_modis_temperature,
    fetch_pcod,
    fetch_pm10,
    fetch_rainfall,
)
from skspatial_bayes.datasets._simulated import (
    make_spatial_classification,
    make_spatial_counts,
    make_spatial_regression,
)

__all__ = [
    "fetch_house",
    "fetch_jura",
    "fetch_loaloa",
    "fetch_modis_temperature",
    "fetch_pcod",
    "fetch_pm10",
    "fetch_rainfall",
    "make_spatial_classification",
    "make_spatial_counts",
    "make_spatial_regression",
]
