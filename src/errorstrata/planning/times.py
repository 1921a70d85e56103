"""Whether a factor looks like time, which no plan can put in another order."""

import datetime
import re
import unicodedata

import pandas as pd

from errorstrata.data.factor import Factor

# English, and then German, French, Spanish, Portuguese, Italian and Dutch, without accents.
_WORDS = (
    "time|timepoint|period|occasion|visit|session|phase|order|round|"
    "minute|hour|day|date|week|wk|month|season|year|yr|age|"
    "zeit|zeitpunkt|termin|periode|datum|woche|monat|jahr|"
    "temps|jour|semaine|mois|saison|annee|visite|"
    "tiempo|tempo|periodo|dia|fecha|semana|mes|ano|visita|giorno|settimana|mese|anno|tijd|dag|maand|jaar"
)
_WORD = re.compile(rf"(?:{_WORDS})s?")
# As treatments these are often chosen at random. As units they follow each other.
_SUCCESSIVE = re.compile(r"(?:per|cut|harvest|lactation|parity|schnitt|ernte|coupe|recolte|corte|cosecha)s?")
_PARTS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_NUMBERED = re.compile(rf"({_WORDS}|{_SUCCESSIVE.pattern})[ _-]?\d+", re.IGNORECASE)
_FIRST_YEAR, _LAST_YEAR = 1950, 2100


def looks_like_time(factor: Factor, whole_name: bool) -> bool:
    """By its name or its labels. With `whole_name`, "time" counts, but "cooking_time" and its labels do not."""
    words = [word.lower() for word in _PARTS.findall(_plain(factor.name))]
    named = [bool(_WORD.fullmatch(word)) for word in words]
    if whole_name:
        return named == [True] or words == ["time", "point"]
    if any(named) or (len(words) == 1 and _SUCCESSIVE.fullmatch(words[0])) or factor.levels.dtype.kind in "Mm":
        return True
    if factor.levels.dtype.kind in "iu":
        return bool(factor.levels.min() >= _FIRST_YEAR and factor.levels.max() <= _LAST_YEAR)
    return all(map(_is_time, factor.levels)) or (factor.levels.dtype.kind == "O" and bool(factor.times))


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().strip()


def _is_time(level: object) -> bool:
    return isinstance(level, datetime.date | datetime.time | pd.Period) or bool(_NUMBERED.fullmatch(_plain(str(level))))
