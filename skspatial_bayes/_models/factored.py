"""What the models share whose predictions need a large factorisation."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from skspatial_bayes._models.base import CovarianceModel

Factor = TypeVar("Factor")


@dataclass(eq=False)
class FactoredModel(CovarianceModel, Generic[Factor]):
    """The factor is never saved. It is kept between predictions only if ``keeps_factor``."""

    keeps_factor: bool = field(default=True, kw_only=True)
    _cached: Factor | None = field(init=False, default=None)

    @abstractmethod
    def _factorize(self) -> Factor:
        """Compute all that depends on the training rows alone."""

    def _factor(self) -> Factor:
        factor = self._cached or self._factorize()
        if self.keeps_factor:
            self._cached = factor
        return factor


def drop_factor(model: CovarianceModel) -> None:
    """Make a model that is one of many compute its factor for each prediction, if it has one."""
    if isinstance(model, FactoredModel):
        model.keeps_factor, model._cached = False, None
