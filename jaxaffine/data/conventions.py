"""What a file says about how its rates are quoted, in words or by a publisher's code."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from ..core.rates import KINDS, TIMES_A_YEAR, Convention
from .errors import DataError, check_choice
from .tenors import PERIODS_IN_YEAR, first_tenor

# What a column may hold besides `KINDS`. Forward rates and spreads are never read as a curve.
FACTORS, FORWARDS = "discount factors", "forward rates or spreads"
# The kinds that are quoted for at most a year, and a week more for bills.
SHORT_KINDS, LONGEST_SHORT = ("discount", "coupon-equivalent", "money-market"), 53 / 52

_ECB_TENOR = r"(?=\d)(?:(?P<years>\d+)y)?(?:(?P<months>\d+)m)?"
# Each pattern's groups are named for the unit of the maturity. A code outranks all words, since
# the Federal Reserve's files explain every code above every column.
_CODES = {
    r"(?:sveny|tipsy|threefy)(?P<years>\d\d?)": Convention("zero", "continuous"),
    r"(?:svenpy|tipspy)(?P<years>\d\d)": Convention("par", "semiannual"),
    r"(?:sven|tips|threef)1?f(?P<years>\d\d?)": Convention(FORWARDS),
    r"t\d+y(?:\d+[my]|iem?|ifr|ff)m?": Convention(FORWARDS),
    rf"(?:\S*\.)?sr_{_ECB_TENOR}": Convention("zero", "continuous"),
    rf"(?:\S*\.)?if_{_ECB_TENOR}": Convention(FORWARDS),
    r"zc(?P<hundredths>\d{3,4})yr": Convention("zero", "continuous"),
    r"riflgfc(?:m(?P<months>\d\d)|y(?P<years>\d\d))_n\S*": Convention("par", "semiannual"),
    r"[dw]?gs(?:(?P<months>\d)mo?|(?P<years>\d\d?)(?:yr)?)": Convention("par", "semiannual"),
    r"rifsgfs(?:w(?P<weeks>\d\d)|m(?P<months>\d\d)|y(?P<years>\d\d))_n\S*": Convention("discount"),
    r"[dw]?tb(?:(?P<weeks>\d)wk|(?P<months>\d)(?:ms)?|(?P<years>1)yr)": Convention("discount"),
    r"dff|effr|fedfunds|sofr|rifspff_n\S*": Convention("money-market"),
}
_PERIODS = PERIODS_IN_YEAR | {"hundredths": 100}
# In order of precedence: a "zero-coupon forward" is a forward.
_KIND_WORDS = {
    FORWARDS: r"forwards?|fwds?|termin(?:zins|satz)\w*|spreads?|minus|break ?even|\d+ ?[ym] \d+ ?y",
    FACTORS: r"discount factors?|df",
    "discount": r"bank discount|discount basis",
    "coupon-equivalent": r"(?:coupon|bond) equivalent",
    "zero": r"zeros?|z[ée]ro|spot|nullkupon\w*|kassa\w*|cup[oó]n cero",
    "par": r"par|constant maturity|swaps?|ois",
    "money-market": r"euribor",
}
_COMPOUNDING_WORDS = {
    "continuous": r"continuous(?:ly)?",
    "semiannual": r"semi ?annual(?:ly)?|half yearly",
    "quarterly": r"quarterly",
    "yearly": r"annual(?:ly)?|yearly",
}
# Without one of these beside it, "annual" or "quarterly" says how often the data were taken.
_COMPOUNDS = r"compound\w*|coupons?"
_REAL = re.compile(r"\b(?:real|tips\w*|indexed|index linked|xii)\b")
_ACTUAL_360 = re.compile(r"\bact(?:ual)?/360\b")
# Bills run for whole weeks, so their "3 months" are 91 days and their year 364.
_BILL_YEAR = 364 / 365


class Statement(NamedTuple):
    """What labels say, with None for what they do not."""

    yields: str | None = None
    compounding: str | None = None
    years: float | None = None
    by_code: bool = False
    # Whether the rate is net of inflation, and whether its year has 360 days.
    is_real: bool = False
    is_over_360: bool = False


def statement(own: Iterable[str], shared: Iterable[str] = ()) -> Statement:
    """From a column's `own` labels, nearest first, and failing those from what columns share."""
    own = list(own)
    texts = [_words(label) for label in (*own, *shared)]
    is_real = any(map(_REAL.search, texts[: len(own)]))
    if coded := next(filter(None, map(_by_code, own)), None):
        return coded._replace(is_real=is_real)
    return Statement(
        next(filter(None, map(_kind, texts)), None),
        next(filter(None, map(_compounding, texts)), None),
        first_tenor(own),
        is_real=is_real,
        is_over_360=any(map(_ACTUAL_360.search, texts)),
    )


def _words(label: str) -> str:
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)
    return " ".join(re.split(r"[\s_-]+", apart.casefold()))


def term(years: float, convention: Convention) -> float:
    """The years that a rate runs for, given those that its name says."""
    is_bill = convention.yields in ("discount", "coupon-equivalent")
    return years * _BILL_YEAR if is_bill and years in (0.25, 0.5, 1) else years


def check_convention(yields: str | None, compounding: str | None) -> None:
    check_choice("yields", yields, KINDS, "kind of yield")
    check_choice("compounding", compounding, TIMES_A_YEAR, "kind of compounding")


def check_compounding(compounding: str | None, conventions: Iterable[Convention]) -> None:
    if compounding and not any(each.completed().compounding for each in conventions):
        raise DataError("Only par and zero yields have a compounding to choose; leave it out.")


def _by_code(label: str) -> Statement | None:
    for pattern, convention in _CODES.items():
        if found := re.fullmatch(pattern, label.casefold()):
            years = sum(int(n) / _PERIODS[unit] for unit, n in found.groupdict().items() if n)
            return Statement(*convention, years or 1 / _PERIODS["days"], by_code=True)
    return None


def _kind(text: str) -> str | None:
    # French titles have "par" for "by", and a title may cover a whole publication.
    text = re.sub(r"\bpar (?:an|mois|maturité|échéance)\b|\band forward|forwards? and\b", "", text)
    found = (kind for kind, words in _KIND_WORDS.items() if re.search(rf"\b(?:{words})\b", text))
    return next(found, None)


def _compounding(text: str) -> str | None:
    for name, words in _COMPOUNDING_WORDS.items():
        if re.search(rf"\b(?:{words}) (?:{_COMPOUNDS})|(?:{_COMPOUNDS}):? (?:{words})\b", text):
            return name
    return None
