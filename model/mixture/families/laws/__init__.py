"""Frailty laws."""

from .base import Law, NoFrailty
from .gamma import Gamma
from .inverse_gaussian import InverseGaussian
from .lognormal import Lognormal
from .positive_stable import PositiveStable

LAWS: dict[str, Law] = {
    "none": NoFrailty(),
    "gamma": Gamma(),
    "inverse-gaussian": InverseGaussian(),
    "positive-stable": PositiveStable(),
    "lognormal": Lognormal(),
}
