"""The NNGP on Dask, for data beyond one machine. It needs the extra ``dask``."""

try:
    import dask.dataframe
    import dask.distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        "skspatial_bayes.distributed needs Dask: pip install 'skspatial-bayes[dask]'"
    ) from error

from skspatial_bayes.distributed._estimator import DistributedNNGPRegressor

__all__ = ["DistributedNNGPRegressor"]
