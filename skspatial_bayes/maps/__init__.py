"""From a fitted model to rasters, and to results for polygons. They need the ``geo`` extra."""

try:
    import geopandas  # noqa: F401
    import rioxarray  # noqa: F401
except ImportError as error:
    raise ImportError(
        "skspatial_bayes.maps needs GeoPandas and rioxarray: pip install 'skspatial-bayes[geo]'."
    ) from error

from skspatial_bayes.maps._areas import predict_areas
from skspatial_bayes.maps._grid import predict_grid

__all__ = ["predict_areas", "predict_grid"]
