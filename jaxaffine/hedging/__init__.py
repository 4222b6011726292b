"""The optimal hedge and its back-test."""

from .backtest import Backtest, Performance, backtest
from .hedge import Hedge, hedge

__all__ = ["Backtest", "Hedge", "Performance", "backtest", "hedge"]
