"""The optimal hedge and its back-test."""

from .backtest import Backtest, backtest
from .hedge import Hedge, hedge

__all__ = ["Backtest", "Hedge", "backtest", "hedge"]
