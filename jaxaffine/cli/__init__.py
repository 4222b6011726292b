"""The `jaxaffine` command."""

import re
import sys
from collections.abc import Sequence

import typer

from ..core.settings import configure
from ..data import DataError
from .calibrate import calibrate
from .curve import curve
from .demo import demo
from .hedge import hedge
from .longevity import longevity

__all__ = ["main"]

_app = typer.Typer(
    help="Price bounds and optimal hedges when parameters are only known to lie in a set.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_app.command()(demo)
_app.command()(hedge)
_app.command()(curve)
_app.command()(calibrate)
_app.command()(longevity)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. Bad input ends in one message and a non-zero exit, not a traceback."""
    configure()
    try:
        _app(args=arguments, prog_name="jaxaffine")
    except DataError as error:
        sys.exit(f"Error: {error.with_flags()}")
    except OSError as error:
        sys.exit(
            f"Error: {error.strerror}: {error.filename}" if error.filename else f"Error: {error}"
        )
    except ValueError as error:
        sys.exit(f"Error: {_with_flags(str(error))}")


def _with_flags(message: str) -> str:
    """A message about Python's keywords, as one about the options that stand for them."""
    message = re.sub(r"\b(start|end|unit|age|year|cohort|window)=", r"--\1 ", message)
    return re.sub(r" \(Element \[.*\]; throw=False keeps the others\.\)", "", message)
