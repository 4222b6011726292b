"""Maturities as tables name them: "3 Mo", "1Y6M", "10 Jahre", or a number beside its unit."""

import re
from collections.abc import Sequence

from .errors import check_choice

PERIODS_IN_YEAR = {"days": 365, "weeks": 365 / 7, "months": 12, "years": 1}

_WORDS = {
    "days": r"days?|tage?n?|jours?|d[ií]as?|giorn[oi]|dagen",
    "weeks": r"wks?|weeks?|wochen?|semaines?|semanas?|settiman[ae]|weken",
    "months": r"mos?|mths?|months?|monate?n?|mois|mes|meses|mes[ei]|maand(?:en)?|mesi|ヶ月|个月",
    "years": r"yrs?|years?|jahre?n?|ans?|ann[ée]es?|a[ñn]os?|ann[oi]|jaar|年",
}
_LETTERS = {"days": "d", "weeks": "w", "months": "m", "years": "[yj]"}
_UNIT = "|".join(f"(?P<{unit}>{_WORDS[unit]}|{_LETTERS[unit]})" for unit in _WORDS)
# A count is not the end of a longer number, nor of a range such as 1-3. Where names allow no point,
# 1.5 is written 1_5.
_COUNT = r"(?<!\d)(?<!\d[.,/–-])(?<!(?<!\w)\.)"
_COUNT += r"(?:(?P<whole>\d\d?) (?=\d/))?(?P<count>\d{1,3}(?:[.,]\d+|_5|/[1-9]\d?)?)"
_TENOR = re.compile(rf"{_COUNT}[\s_-]*(?:{_UNIT})(?![^\W\d_])")
_UNIT_FIRST = re.compile(r"(?:year|yr|y)[\s_-]*(\d{1,3})")
_PERIOD = re.compile("|".join(rf"(?P<{u}>(?<![^\W_])(?:{w})(?![^\W_]))" for u, w in _WORDS.items()))
_ENDS_CODE = re.compile(r"[A-Za-z]{2}\d+[A-Za-z]$")
_OVERNIGHT = re.compile(r"o/?n|overnight")


def tenor(label: str) -> float | None:
    """The years that a label names, if it names any."""
    label = label.casefold()
    if _OVERNIGHT.fullmatch(label):
        return 1 / PERIODS_IN_YEAR["days"]
    if found := _UNIT_FIRST.fullmatch(label):
        return float(found[1])
    years, end, last = 0.0, None, 0.0
    for found in _TENOR.finditer(label):
        periods = PERIODS_IN_YEAR[str(found.lastgroup)]
        # Only a smaller unit that follows at once adds to it, as in "1 year 6 months".
        if end is not None and (label[end : found.start()].strip() or periods <= last):
            break
        count, _, parts = re.sub("[,_]", ".", found["count"]).partition("/")
        years += (int(found["whole"] or 0) + float(count) / int(parts or 1)) / periods
        end, last = found.end(), periods
    return years or None


def first_tenor(labels: Sequence[str]) -> float | None:
    """From the first label that has one. The end of a code, as in FCMYGBAG2D, may mean anything, so
    it comes last."""
    plain = (label for label in labels if not _ENDS_CODE.search(label))
    return next(filter(None, map(tenor, (*plain, *labels))), None)


def period_of(label: str) -> str | None:
    """The unit that a heading such as "Maturity (months)" gives to bare numbers."""
    found = None if any(map(str.isdigit, label)) else _PERIOD.search(label.casefold())
    return found.lastgroup if found else None


def check_period(maturity_unit: str | None) -> None:
    check_choice("maturity_unit", maturity_unit, PERIODS_IN_YEAR, "unit of time")
