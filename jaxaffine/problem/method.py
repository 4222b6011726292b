"""What the pricing functions ask of a method."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax

from ..core.status import Check
from .dynamics import Derivatives
from .problem import Problem

# JAX keeps a trace for each value of this context, which reaches the solves inside a solve too.
SECOND_TRY = jax.make_user_context(False)


class Valuation(NamedTuple):
    """A method's answer.

    Attributes:
        price: The upper bound at today's state, with its derivatives up to the order asked for.
        error: The numerical error of each of those.
        checks: Conditions under which they can be trusted.
    """

    price: Derivatives
    error: Derivatives
    checks: list[Check]


class AbstractMethod(eqx.Module):
    """A way to compute bounds, such as `PDE`. To write your own, define `refusal` and `solve`."""

    @abc.abstractmethod
    def refusal(self, problem: Problem) -> str | None:
        """Why this method cannot solve the problem, judged by structure and never by numbers.

        Args:
            problem: One element of the batch, whose numbers mean nothing.

        Returns:
            A clause such as "the claim depends on the path", or `None` if it can.
        """

    @abc.abstractmethod
    def solve(self, problem: Problem, order: int) -> Valuation:
        """Find the upper bound, with the payments that are due today. It runs under `jit`.

        Args:
            problem: One element of the batch, on one side.
            order: 0 for the value alone, 1 for delta too, 2 for gamma too.

        Returns:
            The value, its error, and the checks on both.
        """

    @property
    def is_inner(self) -> bool:
        """Whether the result is the value of one admissible control, and so inside the bounds."""
        return False

    @property
    def is_outer(self) -> bool:
        """Whether the result lies outside the true bounds, by more than its error may show."""
        return False

    @property
    def uses_transforms(self) -> bool:
        """Whether it values each leg by `from_transforms`, in arithmetic that works element by
        element and survives any finite input."""
        return False

    @property
    def takes_one_factor(self) -> bool:
        """Whether it may be given just the one factor that a claim depends on."""
        return True

    def batch_size(self, problem: Problem) -> int | None:
        """How many elements of a batch to solve at once; `None` for all."""
        return None


def is_second_try() -> bool:
    """Whether the call is being made again, because a check with `retry=True` failed.

    Returns:
        True if a method should now take its sturdier, slower way.
    """
    return bool(SECOND_TRY.value)
