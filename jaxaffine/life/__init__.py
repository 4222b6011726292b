"""Life insurance, longevity and credit, when the intensity of death or default is uncertain."""

from .contracts import Annuity, Endowment, LongevityBond, TermInsurance
from .credit import CreditDefaultSwap, DefaultableBond, cds_spread
from .curves import hazard_curve, life_expectancy, survival
from .hedge import LongevityHedge, longevity_hedge
from .later import value_along, value_at
from .linked import EquityLinked, GuaranteedFund
from .model import Life
from .premiums import fair_premium
from .simulation import Deaths, simulate_deaths

__all__ = [
    "Annuity",
    "CreditDefaultSwap",
    "Deaths",
    "DefaultableBond",
    "Endowment",
    "EquityLinked",
    "GuaranteedFund",
    "Life",
    "LongevityBond",
    "LongevityHedge",
    "TermInsurance",
    "cds_spread",
    "fair_premium",
    "hazard_curve",
    "life_expectancy",
    "longevity_hedge",
    "simulate_deaths",
    "survival",
    "value_along",
    "value_at",
]
