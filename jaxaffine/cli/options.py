"""Options that several commands share."""

import math
from pathlib import Path
from typing import Annotated

from typer import Option

from ..fitting.local_vol.calibrate import BAND

Json = Annotated[bool, Option("--json", help="Print only one JSON object.")]
Plot = Annotated[Path | None, Option(help="Write a chart to this file: png, pdf or svg.")]
Rate = Annotated[float, Option(help="The interest rate, continuously compounded; 0.04 is 4%.")]
Start = Annotated[str | None, Option(metavar="DATE", help="The first date to use, as 2021-01-31.")]
End = Annotated[str | None, Option(metavar="DATE", help="The last date to use.")]
Dayfirst = Annotated[bool | None, Option(help="Whether 01/02/2024 is the first of February.")]
DecimalMark = Annotated[str | None, Option(help="'.' or ',', where a file leaves it open.")]
MaturityUnit = Annotated[
    str | None, Option(help="'days', 'weeks', 'months' or 'years', for maturities in bare numbers.")
]
Sheet = Annotated[str | None, Option(help="The sheet to read, in a workbook with several.")]


def as_band(band: tuple[float, float] | None) -> tuple[float, float]:
    """What `--band` gave, or the default."""
    low, high = band or BAND
    if not 0 <= low <= 1 <= high < math.inf:
        raise ValueError(f"--band is two multiples around one, as 0.8 1.2; got {low:g} {high:g}.")
    return low, high
