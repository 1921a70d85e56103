"""Levels that were typed as dates, times of day, months or weekdays, read as times."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from errorstrata.arrays import Codes, Floats

# How each month begins in English, French, German, Spanish, Portuguese, Italian and Dutch, without accents.
_MONTHS = (
    "jan janv januar january janvier janeiro januari ene enero gen gennaio",
    "feb febr februar february februari febrero febbraio fev fevr fevrier fevereiro",
    "mar march mars marz marzo marco mrz mrt maart",
    "apr april aprile avr avril abr abril",
    "may mai mayo maio mag maggio mei",
    "jun june juni junio junho juin giu giugno",
    "jul july juli julio julho juil juillet lug luglio",
    "aug august augustus aout ago agosto",
    "sep sept september septembre septiembre set setembro settembre",
    "oct october octobre octubre okt oktober out outubro ott ottobre",
    "nov november novembre noviembre novembro",
    "dec december decembre dez dezember dezembro dic diciembre dicembre",
)
_MONTH = {name: number for number, names in enumerate(_MONTHS, 1) for name in names.split()}
_DAYS = (
    "mon monday",
    "tue tues tuesday",
    "wed wednesday",
    "thu thur thurs thursday",
    "fri friday",
    "sat saturday",
    "sun sunday",
)
_WEEKDAY = {name: number for number, names in enumerate(_DAYS, 1) for name in names.split()}
_CLOCK = re.compile(r"(?:^|[ t])([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?$")
DAY_AND_MONTH = re.compile(r"(?:0?[1-9]|[12][0-9]|3[01])\.(?:0[1-9]|1[0-2])")
_THREE_PAIRS = re.compile(r"[0-9]{2}([-/.])[0-9]{2}\1[0-9]{2}")
_YEAR, _SMALL = "(19[5-9][0-9]|20[0-9][0-9])", "([0-3][0-9])"
# As a number, 08062016 has lost its first digit.
_WITHOUT_SEPARATORS = re.compile(f"{_YEAR}(0[1-9]|1[0-2]){_SMALL}"), re.compile(f"([0-3]?[0-9]){_SMALL}{_YEAR}")
_LEAP_YEAR = 2000
_CLEAR_GAP = 3


def are_days_and_months(labels: Collection[str]) -> bool:
    """Whether labels such as 28.05 and 04.06 are dates, as a day's leading zero shows."""
    return all(map(DAY_AND_MONTH.fullmatch, labels)) and any(label.startswith("0") for label in labels)


def are_run_together(values: Floats) -> bool:
    """Whether numbers are of a size to be dates with no separators, such as 20240528."""
    return bool(len(values) > 1 and values.min() >= 1_000_000 and values.max() < 100_000_000)


def may_be_days_and_months(values: Floats) -> bool:
    """Whether numbers such as 28.05, 11.06 and 16.07 could be dates: their hundredths run on as months do."""
    months = np.unique(np.round(values % 1 * 100, 6))
    are_months = len(months) > 1 and set(months) <= set(range(1, 13)) and bool((np.diff(months) == 1).any())
    return len(values) > 2 and are_months and 1 <= values.min() <= values.max() < 32


def time_readings(labels: Sequence[str], in_given_order: bool, first_seen: Callable[[], Codes]) -> list[Floats]:
    """Each way in which all the labels can be read as distinct times: in days, or in months if that is all they name.

    There are two for dates such as 03/04/2024, and none if the labels are not times. For labels with no year, and
    times of day, see `_seasons`. `first_seen` gives the labels' places in the order in which the rows have them.
    """
    texts = [
        unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode().casefold().strip() for label in labels
    ]
    if are_days_and_months(texts):
        texts = [f"{text}." for text in texts]
    for pattern in _WITHOUT_SEPARATORS:
        if all(found := [pattern.fullmatch(text) for text in texts]):
            texts = ["-".join(match.groups()) for match in found if match]
    for names, period in ((_MONTH, 12), (_WEEKDAY, 7)):
        if all(text.rstrip(".") in names for text in texts):
            return _seasons(np.array([names[text.rstrip(".")] for text in texts], float), period, in_given_order)
    readings: list[Floats] = []
    for order in ("ymd", "dmy", "mdy", "dm", "md", "my", "ym", ""):
        with suppress(ValueError):
            days = _days(texts, order)
            cycles = [days]
            if order in ("dm", "md"):
                cycles = _seasons(days, 366, in_given_order)
            elif not order and days.max() < 1:
                cycles = _times_of_day(days, in_given_order, first_seen())
            for times in cycles:
                is_new = not any(np.array_equal(times - times.min(), other) for other in readings)
                if is_new and len(set(times)) == len(times):
                    readings.append(times - times.min())
    return readings + _with_a_short_year_first(texts, readings)


def _with_a_short_year_first(texts: Sequence[str], others: Sequence[Floats]) -> list[Floats]:
    """Most dates such as 28/05/24 can be read so, which counts only if it brings them closer together."""
    if all(map(_THREE_PAIRS.fullmatch, texts)):
        with suppress(ValueError):
            days = _days([f"20{text}" for text in texts], "ymd")
            if len(set(days)) == len(days) and all(np.ptp(days) < 0.9 * np.ptp(other) for other in others):
                return [days - days.min()]
    return []


def _days(texts: Sequence[str], order: str) -> Floats:
    """Years of two digits are taken to lie close together, so 99 comes before 00."""
    choices = (np.array([_day(text, order, earliest) for text in texts]) for earliest in (2000, 1950))
    return min(choices, key=lambda days: round(np.ptp(days) / 100))


def _day(text: str, order: str, earliest_year: int) -> float:
    """Raises ValueError unless the text holds a year, month and day in this order, and perhaps a time of day."""
    share = 0.0
    if clock := _CLOCK.search(text):
        hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        text, share = text[: clock.start()], (hours + minutes / 60 + seconds / 3600) / 24
    words = re.findall(r"[0-9]+|[a-z]+", re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", text))
    fields = dict(zip(order, words, strict=True))
    if not order:
        if not clock:
            raise ValueError(text)
        return share
    year, month = fields.get("y", str(_LEAP_YEAR)), fields["m"]
    # Pairs of small numbers, such as 1-2, are more often doses or plots than dates.
    is_plain = (
        month in _MONTH
        or len(fields.get("y", "")) == 4
        or re.fullmatch(r"\d\d/\d\d|\d+\.\d+\.(\d\d)?|\d+/\d+/\d\d|\d\d(\W\d\d){2}", text)
    )
    has_short_year = len(year) == 2 and order in ("dmy", "mdy", "my")
    if not is_plain or not (len(year) == 4 or has_short_year):
        raise ValueError(text)
    full_year = earliest_year + (int(year) - earliest_year) % 100 if has_short_year else int(year)
    day = date(full_year, _MONTH.get(month) or int(month), int(fields.get("d", 1)))
    return 12.0 * day.year + day.month if "d" not in order else day.toordinal() + share


def _seasons(times: Floats, period: int, in_given_order: bool, clear: float = _CLEAR_GAP) -> list[Floats]:
    """Times on a cycle, counted from each likely start.

    If they are `in_given_order`, that is the first. Otherwise it is the one after the longest gap, so November to
    February is one season. The calendar's own order is likely too, unless that gap is `clear` times the one at its end.
    """
    if len(set(times)) < len(times):
        return []
    from_first = (times - times[0]) % period
    if in_given_order and (np.diff(from_first) > 0).all():
        return [from_first]
    ordered = np.sort(times)
    gaps = np.diff(ordered, prepend=ordered[-1] - period)
    likely = np.isclose(gaps, gaps.max())
    likely[0] = gaps[0] * clear > gaps.max()
    return [(times - start) % period for start in ordered[likely]]


def _times_of_day(times: Floats, in_given_order: bool, first_seen: Codes) -> list[Floats]:
    """Labels such as 0:30 may be times elapsed, so only a given order takes them past midnight.

    They read two ways if their longest gap is not the night's, or if the rows run on through midnight, or
    through noon on a clock of twelve hours.
    """
    readings = _seasons(times, 1, in_given_order, np.inf)
    is_half_day = times.min() >= 1 / 24 and times.max() < 13 / 24
    from_first = (times - times[first_seen[0]]) % (0.5 if is_half_day else 1)
    runs_on = len(times) > 2 and times[first_seen[0]] > times.min() and (np.diff(from_first[first_seen]) > 0).all()
    if runs_on and not in_given_order and from_first.max() <= np.ptp(times) + 1e-9:
        return [times, from_first]
    if in_given_order and is_half_day and len(times) > 2 and (np.diff((times - times[0]) % 0.5) > 0).all():
        return [(times - times[0]) % 0.5]
    gaps = np.diff(np.sort(times))
    return readings[:1] if len(gaps) and gaps.max() <= 1 - np.ptp(times) + 1e-9 else readings
