"""What a covariance model must supply. Tuning, draws and predictions follow from it.

Throughout, Z = [X y], V is the rows' covariance over sigma2, and w is the spatial field.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from skspatial_bayes._kernels import lapack
from skspatial_bayes._kernels.gradients import Tangent
from skspatial_bayes._kernels.kriging import MIN_VARIANCE
from skspatial_bayes._models.covariance import Covariance
from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.persistence import saved

if TYPE_CHECKING:
    from skspatial_bayes._models.observations import Observations

Value = TypeVar("Value")

ErrorSampler: TypeAlias = Callable[[np.random.Generator, int], Floats]
"""Given a number of draws, returns an array of shape (targets, draws)."""


class SingularError(np.linalg.LinAlgError):
    """V is not positive definite to working precision."""


def factorize(lower: Floats) -> Floats:
    """Replace the lower triangle of a matrix on the scale of a correlation by its factor."""
    if not lapack.cholesky(lower) or not lower.diagonal().min(initial=1) ** 2 > MIN_VARIANCE:
        raise SingularError
    return lower


@saved("statistics")
@dataclass(frozen=True)
class Statistics:
    """Z' V^-1 Z, log |V| and the number of rows. Those of independent blocks add up."""

    gram: Floats
    log_det: float
    n_rows: int

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.gram + other.gram, self.log_det + other.log_det, self.n_rows + other.n_rows
        )

    @staticmethod
    def of_independent(values: Floats, variances: Floats) -> "Statistics":
        whitened = values / np.sqrt(variances)[:, np.newaxis]
        return Statistics(whitened.T @ whitened, float(np.log(variances).sum()), len(values))

    @staticmethod
    def total(parts: list["Statistics"]) -> "Statistics":
        return sum(parts[1:], start=parts[0])


@dataclass(frozen=True)
class Sensitivity:
    """The statistics, their derivatives by each parameter, and the parameters' information."""

    statistics: Statistics
    gram: Floats
    log_det: Floats
    information: Floats

    def __add__(self, other: "Sensitivity") -> "Sensitivity":
        return Sensitivity(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    @staticmethod
    def total(parts: list["Sensitivity"]) -> "Sensitivity":
        return sum(parts[1:], start=parts[0])


class Kriging(NamedTuple):
    """Cov(w0, rows) V^-1 Z and Var(w0 | rows) at each target, given beta and for sigma2 = 1."""

    values: Floats
    variances: Floats


class Precision(NamedTuple):
    """Z, V^-1 Z and the diagonal of V^-1, in the order of the training rows."""

    values: Floats
    solved: Floats
    diagonal: Floats


@dataclass
class Memo:
    """Remembers the last result of each kind, for the next model that asks the same question."""

    _last: dict[str, tuple[Hashable, Any]] = field(default_factory=dict)

    def get(self, kind: str, key: Hashable, compute: Callable[[], Value]) -> Value:
        known = self._last.get(kind)
        if known is None or known[0] != key:
            known = self._last[kind] = key, compute()
        return known[1]

    def forget(self, kind: str) -> None:
        self._last.pop(kind, None)

    def clear(self) -> None:
        self._last.clear()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()  # trees cannot be pickled, and the rest is quicker to redo than to send


@dataclass
class Targets:
    """New points, with the searches that the components of a mixture can share."""

    points: Floats
    memo: Memo = field(default_factory=Memo)


class CovarianceModel(ABC):
    """An approximation of V for some training data, at fixed parameters."""

    covariance: Covariance
    field_variance = 1.0

    @abstractmethod
    def statistics(self) -> Statistics:
        """Return all that the conjugate posterior needs, or raise ``SingularError``."""

    @abstractmethod
    def krige(self, targets: Targets) -> Kriging:
        """Predict the field. A target's result must not depend on the other targets."""

    @abstractmethod
    def error_sampler(self, targets: Targets) -> ErrorSampler:
        """Return a thread-safe source of joint draws of w0 minus its kriged value."""

    @abstractmethod
    def precision(self) -> Precision:
        """Return the terms of closed-form leave-one-out."""

    @property
    def effective_range(self) -> float:
        """The distance at which the correlation falls to 0.05."""
        return self.covariance.effective_range

    @property
    def training_points(self) -> Floats | None:
        """Where the data lie. None if the model keeps only their sums."""
        sites = getattr(self, "sites", None)
        return None if sites is None else sites.points

    def kriged_values(self, targets: Targets) -> Floats:
        """As ``krige``, for when no variance is needed."""
        return self.krige(targets).values

    def sensitivity(self, tangent: Tangent) -> Sensitivity:
        """Differentiate the statistics. Only a model that tuning explores with needs to."""
        raise TypeError(f"{type(self).__name__} has no derivatives.")

    def extended(self, batch: "Observations") -> "CovarianceModel":
        """Return the model of the rows so far and of ``batch``, if its statistics add up."""
        raise TypeError(f"{type(self).__name__} cannot take rows in batches.")

    def scorer(self) -> "CovarianceModel":
        """Return the model that lends this one what it has no closed form for.

        That is the evidence, leave-one-out, and the variance of a new observation.
        """
        return self

    def check_size(self) -> None:  # noqa: B027
        """Raise ``MemoryError`` at once if the fit would not fit in memory."""

    def release(self) -> None:  # noqa: B027
        """Free what only fitting needs, and other candidates may have shared."""

    def drop_factor(self) -> None:  # noqa: B027
        """Keep no large factor from now on, but compute it for each prediction."""
