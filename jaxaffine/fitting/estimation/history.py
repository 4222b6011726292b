"""Observations and their times, from pandas objects or arrays."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped

from ..errors import RemedyError

DAYS_A_YEAR = 365.25
WEEKDAYS_A_YEAR = DAYS_A_YEAR * 5 / 7
# More rolling windows come closer to the extreme estimates, and each costs a fit.
_FEWEST_WINDOWS = 40
# As a share of the history, so that rounding does not drop a date on a window's edge.
_WINDOW_SLACK = 1e-9
# Dates are daily if their median gap is below so many days: above a long weekend, below a week.
_DAILY_GAP = 5


@dataclasses.dataclass(frozen=True)
class History:
    """Finite values at rising times in years. `labels` are those times as the user wrote them."""

    values: Float[np.ndarray, "dates columns"]
    times: Float[np.ndarray, " dates"]
    labels: Shaped[np.ndarray, " dates"]
    names: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @property
    def gaps(self) -> Float[np.ndarray, " steps"]:
        return np.diff(self.times)

    @property
    def years(self) -> float:
        return float(self.times[-1] - self.times[0])

    def noting(self, *notes: str) -> Self:
        return dataclasses.replace(self, notes=(*self.notes, *notes))

    def rows(self, keep: Bool[np.ndarray, " dates"]) -> Self:
        return dataclasses.replace(
            self, values=self.values[keep], times=self.times[keep], labels=self.labels[keep]
        )

    def columns(self, keep: Bool[np.ndarray, " columns"]) -> Self:
        names = tuple(name for name, kept in zip(self.names, keep, strict=True) if kept)
        return dataclasses.replace(self, values=self.values[:, keep], names=names)

    def require_dates(self, least: int) -> None:
        if len(self.times) < least:
            raise ValueError(
                f"Too few dates: the history has {len(self.times)} with every value, where "
                f"{least} are needed. Give a longer history."
            )

    def require_one_column(self, kind: str) -> None:
        if len(self.names) != 1:
            raise ValueError(
                f"{kind} is fitted to one series; the history has {len(self.names)} columns. "
                "Select one of them."
            )

    def require_positive(self, why: str, other_remedy: str = "") -> None:
        rows, columns = np.nonzero(self.values <= 0)
        if not len(rows):
            return
        first, last = rows[0], rows[-1]
        more = f", and at or below zero {len(rows) - 1} more times" if len(rows) > 1 else ""
        problem = (
            f"{self.names[columns[0]]} is {self.values[first, columns[0]]:g} on "
            f"{self.labels[first]}{more}, but {why}."
        )
        cuts = [("start", str(self.labels[last + 1]))] if last + 1 < len(self.times) else []
        cuts += [("end", str(self.labels[first - 1]))] if first else []
        remedy = "Leave that out with " if cuts else "Leave those dates out"
        raise RemedyError(f"{problem} {remedy}", cuts, f". {other_remedy}".rstrip())

    def windows(self, length: float, least: int) -> Iterator[Self]:
        """Evenly spaced stretches of `length` years, from the first date to the last."""
        if not 0 < length < self.years:
            raise ValueError(
                f"window must lie between 0 and the history's {self.years:.4g} years; "
                f"got {length:g}."
            )
        # Each overlaps the next by half or more, so that no episode is only seen in parts.
        count = max(_FEWEST_WINDOWS, int(np.ceil(2 * self.years / length)))
        slack = _WINDOW_SLACK * self.years
        found = False
        for start in np.linspace(self.times[0], self.times[-1] - length, count):
            keep = (start - slack <= self.times) & (self.times <= start + length + slack)
            if keep.sum() >= least:
                found = True
                yield self.rows(keep)
        if not found:
            raise ValueError(f"No window of {length:g} years holds {least} dates; raise window.")


def as_history(
    data: Any, times: Any, step: Any, clock: str | None, start: Any, end: Any, *, rests: bool = True
) -> History:
    """Unless what was observed `rests` on weekends, time runs on calendar days by default."""
    values, names = _values(data)
    labels = _labels(data, times, step, len(values))
    order = np.argsort(labels, kind="stable")
    values, labels = values[order], _shortest(labels[order])
    if len(repeated := labels[1:][labels[1:] == labels[:-1]]):
        raise ValueError(f"The history has {repeated[0]} twice; keep one row for each time.")

    inside = np.ones(len(labels), bool)
    if start is not None:
        inside &= labels >= _as_label(start, labels, "start")
    if end is not None:
        inside &= labels <= _as_label(end, labels, "end")
    values, labels = values[inside], labels[inside]
    if (infinite := np.isinf(values).any(axis=1)).any():
        raise ValueError(f"The history is infinite on {labels[infinite][0]}; leave that row out.")
    missing = np.isnan(values).any(axis=1)
    notes = [f"Dates left out for a missing value: {missing.sum()}."] if missing.any() else []
    values, labels = values[~missing], labels[~missing]

    if labels.dtype.kind != "M":
        if clock is not None:
            raise TypeError("clock turns dates into years, and these times are years already.")
        return History(values, labels, labels, names, tuple(notes))
    years, note = _years(labels, clock or (None if rests else "calendar"))
    return History(values, years, labels, names, (*notes, note))


def _values(data: Any) -> tuple[Float[np.ndarray, "dates columns"], tuple[str, ...]]:
    problem = "history must be a pandas Series or DataFrame, or an array with a row for each date"
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise TypeError(f"{problem}. Read a file with jaxaffine.data.read_series first.")
    try:
        if hasattr(data, "iloc"):
            values = data.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = np.asarray(data, dtype=float)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            "estimate reads its history on the host, so call it outside jit, vmap and grad. "
            "Its result can be passed into them."
        ) from None
    except (TypeError, ValueError) as error:
        raise TypeError(f"{problem}, and hold only numbers: {error}.") from None
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"{problem}; got shape {values.shape}.")
    if values.ndim == 1:
        name = getattr(data, "name", None)
        return values[:, None], ("The history" if name is None else str(name),)
    names = getattr(data, "columns", [f"Column {i}" for i in range(values.shape[1])])
    return values, tuple(map(str, names))


def _labels(data: Any, times: Any, step: Any, count: int) -> Shaped[np.ndarray, " dates"]:
    if step is not None:
        if times is not None:
            raise TypeError("Give times or step, not both.")
        if np.ndim(step) or not 0 < step < np.inf:
            raise ValueError(f"step is the years between rows, such as 1 / 252; got {step!r}.")
        return np.arange(count) * float(step)
    if times is None:
        # Whole numbers in an index are more often row numbers than years.
        if not hasattr(data, "iloc") or data.index.dtype.kind in "iu":
            raise TypeError(
                "The history has no dates. Give it an index of dates, or pass times= (dates or "
                "years) or step= (the years between rows, such as 1 / 252)."
            )
        times = data.index
    if getattr(getattr(times, "dtype", None), "tz", None) is not None:
        times = getattr(times, "dt", times).tz_localize(None)
    if hasattr(times, "to_timestamp") and hasattr(times, "freqstr"):
        times = times.to_timestamp()
    labels = np.asarray(times)
    try:
        labels = labels.astype(float if labels.dtype.kind in "iuf" else "datetime64[us]")
    except (TypeError, ValueError) as error:
        raise TypeError(f"times must be years, or dates such as 2024-01-31: {error}.") from None
    if labels.shape != (count,):
        raise ValueError(f"times must have an entry for each of {count} rows; got {labels.shape}.")
    if not (known := np.isfinite(labels)).all():
        raise ValueError(f"Row {np.argmin(known)} of the history has no time; leave it out.")
    return labels


def _shortest(labels: Shaped[np.ndarray, " dates"]) -> Shaped[np.ndarray, " dates"]:
    """Dates without their time of day, where that is the same throughout."""
    if labels.dtype.kind != "M":
        return labels
    days = labels.astype("datetime64[D]")
    return days if len(np.unique(labels - days)) == 1 else labels


def _as_label(value: Any, labels: Shaped[np.ndarray, " dates"], name: str) -> Any:
    dated = labels.dtype.kind == "M"
    try:
        return np.datetime64(str(value)) if dated else float(value)
    except (TypeError, ValueError):
        example = "a date such as '2024-01-31'" if dated else "a time in years"
        raise ValueError(f"{name} must be {example}; got {value!r}.") from None


def _years(
    dates: Shaped[np.ndarray, " dates"], clock: str | None
) -> tuple[Float[np.ndarray, " dates"], str]:
    days = (dates - dates[:1]) / np.timedelta64(1, "D")
    weekdays = dates.dtype == "datetime64[D]" and np.is_busday(dates).all()
    if clock is None:
        # A weekend moves prices about as much as one weekday. Counting it as three would
        # overstate a daily series' volatility by a tenth.
        daily = len(days) > 1 and np.median(np.diff(days)) < _DAILY_GAP
        clock = "business" if weekdays and daily else "calendar"
    if clock == "calendar":
        return days / DAYS_A_YEAR, "Time runs on calendar days."
    if not weekdays:
        raise ValueError("clock='business' needs whole dates on weekdays; use clock='calendar'.")
    counts = np.busday_count(dates[:1], dates)
    return counts / WEEKDAYS_A_YEAR, "Time runs on weekdays only."
