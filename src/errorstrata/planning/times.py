"""Whether a factor looks like time, which no plan can put in another order."""

import datetime
import re

import pandas as pd

from errorstrata.data.factor import Factor

_WORDS = (
    "time|timepoint|period|occasion|visit|session|phase|order|round|"
    "minute|hour|day|date|week|wk|month|season|year|yr|age"
)
_WORD = re.compile(rf"(?:{_WORDS})s?")
_PARTS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_MONTHS = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|"
    "july?|aug(ust)?|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?"
)
_WEEKDAYS = "mon(day)?|tue(s|sday)?|wed(nesday)?|thu(rs|rsday)?|fri(day)?|sat(urday)?|sun(day)?"
_DATE = r"\d{4}-\d\d(-\d\d.*)?|\d\d?[/.]\d\d?[/.]\d{4}|\d\d?:\d\d(:\d\d)?"
_LABEL = re.compile(rf"{_MONTHS}|{_WEEKDAYS}|{_DATE}|({_WORDS})[ _-]?\d+", re.IGNORECASE)


def looks_like_time(factor: Factor, whole_name: bool) -> bool:
    """By its name or its labels. With `whole_name`, "time" counts, but "cooking_time" and its labels do not."""
    words = [word.lower() for word in _PARTS.findall(factor.name)]
    named = [bool(_WORD.fullmatch(word)) for word in words]
    if whole_name:
        return named == [True] or words == ["time", "point"]
    return any(named) or factor.levels.dtype.kind in "Mm" or all(map(_is_time, factor.levels))


def _is_time(level: object) -> bool:
    return isinstance(level, datetime.date | datetime.time | pd.Period) or bool(_LABEL.fullmatch(str(level).strip()))
