"""The optimal hedge and its back-test."""

from .hedge import Hedge, hedge

__all__ = ["Hedge", "hedge"]
