"""Actuarial values that are market-consistent and time-consistent.

Pelsser and Stadje, "Time-consistent and market-consistent evaluations".
"""

from ..models.loadings import Risk
from .base import AbstractContinuousPrinciple, AbstractPrinciple
from .cohort import UnitLinked, cohort_value
from .drivers import GExpectation, is_market_consistent
from .hedges import HedgedValue, optimal_hedge, superhedge
from .lattice import brownian_lattice
from .margins import Split, cost_of_capital, split
from .nested import NestedValue, nested_two_step
from .periods import multi_period
from .principles import (
    AverageValueAtRisk,
    BestEstimate,
    Exponential,
    MaximumLoss,
    MeanVariance,
    SemiDeviation,
    StandardDeviation,
)
from .simulation import market_two_step
from .tables import change_numeraire, two_step

__all__ = [
    "AbstractContinuousPrinciple",
    "AbstractPrinciple",
    "AverageValueAtRisk",
    "BestEstimate",
    "Exponential",
    "GExpectation",
    "HedgedValue",
    "MaximumLoss",
    "MeanVariance",
    "NestedValue",
    "Risk",
    "SemiDeviation",
    "Split",
    "StandardDeviation",
    "UnitLinked",
    "brownian_lattice",
    "change_numeraire",
    "cohort_value",
    "cost_of_capital",
    "is_market_consistent",
    "market_two_step",
    "multi_period",
    "nested_two_step",
    "optimal_hedge",
    "split",
    "superhedge",
    "two_step",
]
