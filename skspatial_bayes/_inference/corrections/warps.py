"""Increasing maps from y to the scale on which a GP models it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import boxcox1p, inv_boxcox1p

from skspatial_bayes._runtime.arrays import Floats
from skspatial_bayes._runtime.persistence import saved

_REACH = 20.0  # how far an answer may lie beyond the data, in units of their range


@dataclass(frozen=True)
class Warp(ABC):
    """Nothing is mapped back below ``low`` or above ``high``."""

    power: float
    low: float
    high: float

    @abstractmethod
    def __call__(self, y: Floats) -> Floats:
        """Warp values between ``low`` and ``high``."""

    @abstractmethod
    def log_slope(self, y: Floats) -> Floats:
        """Return the log of the derivative."""

    @abstractmethod
    def _unwarp(self, z: Floats) -> Floats:
        """Invert the warp, inside its range."""

    @property
    def ends(self) -> Floats:
        """``low`` and ``high`` on the warped scale."""
        return self(np.array([self.low, self.high]))

    def inverse(self, z: Floats) -> Floats:
        floor, ceiling = self.ends
        inside = np.clip(self._unwarp(np.clip(z, floor, ceiling)), self.low, self.high)
        return np.where(z <= floor, self.low, inside)  # a zero must not round to something else


def _room(y: Floats) -> float:
    return _REACH * float(np.ptp(y) or np.abs(y).max() or 1.0)


@saved("power_warp")
@dataclass(frozen=True)
class PowerWarp(Warp):
    """``(y + shift) ** power``, or the log for a power of 0: Box-Cox, up to unit and origin."""

    shift: float = 0.0

    @classmethod
    def around(cls, y: Floats, power: float, shifted: bool) -> Self:
        """If ``shifted``, zeros get a finite slope: the more of them, the larger the shift."""
        positive, shift = y[y > 0], 0.0
        if shifted and len(positive) < len(y):
            shift = float(np.quantile(positive, np.mean(y == 0))) if len(positive) else 1.0
        return cls(power, 0.0, float(y.max()) + _room(y), shift)

    def __call__(self, y: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return (y + self.shift) ** self.power if self.power else np.log(y + self.shift)

    def log_slope(self, y: Floats) -> Floats:
        return np.log(self.power or 1.0) + (self.power - 1) * np.log(y + self.shift)

    def _unwarp(self, z: Floats) -> Floats:
        return (z ** (1 / self.power) if self.power else np.exp(z)) - self.shift


@saved("yeo_johnson_warp")
@dataclass(frozen=True)
class YeoJohnsonWarp(Warp):
    """Yeo and Johnson's warp of ``(y - centre) / unit``, for a power from 0 to 2."""

    centre: float
    unit: float

    @classmethod
    def around(cls, y: Floats, power: float) -> Self:
        centre, room = float(np.median(y)), _room(y)
        unit = float(np.abs(y - centre).mean()) or room
        return cls(power, float(y.min()) - room, float(y.max()) + room, centre, unit)

    def _powers(self, sides: Floats) -> Floats:
        return np.where(sides < 0, 2 - self.power, self.power)

    def __call__(self, y: Floats) -> Floats:
        x = (y - self.centre) / self.unit
        return np.sign(x) * boxcox1p(np.abs(x), self._powers(x))

    def log_slope(self, y: Floats) -> Floats:
        x = (y - self.centre) / self.unit
        return (self._powers(x) - 1) * np.log1p(np.abs(x)) - np.log(self.unit)

    def _unwarp(self, z: Floats) -> Floats:
        return self.centre + self.unit * np.sign(z) * inv_boxcox1p(np.abs(z), self._powers(z))
