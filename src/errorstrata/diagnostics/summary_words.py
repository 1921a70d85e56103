"""What summary rows are called. A word alone condemns no row, but it takes less arithmetic to do so."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

_TOTAL = (
    r"(?:sub|zwischen|gesamt|eind|block)?-?(?:tota(?:l|ls|le|les|is|ux|al|lt)|sum(?:s|a|me|ma)?|som(?:a|me|ma)?"
    r"|ergebnis)|gesamt|insgesamt|razem|celkem|yhteensä|összesen|toplam|jumlah|итого?|всего|сумма"
    r"|σύνολο|合计|总计|小计|合計|小計|총계|합계"
)
# These words for a mean are hardly ever a treatment's name. The others can also stand for a middle level.
_ONLY_MEAN = (
    r"means?|avg|\w*mittelwerte?|(?:versuchs|gesamt|block|orts|sorten|jahres)mittel|promedio|keskiarvo|平均[值値]?"
)
_MEAN = (
    rf"{_ONLY_MEAN}|averages?|mittel|\w*durchschnitt|moyennes?|m[eé]dias?|\w*gemiddelde|medel"
    r"|átlag|gennemsnit|średnia|průměr|ortalama|rata-rata|среднее|평균"
)
# The statistics that each word may head. A pivot table calls its last row a total, whatever the cells hold.
_WORDS = {
    _TOTAL: ("total", "mean"),
    _MEAN: ("mean",),
    "m[eé]dian[ae]?": ("median",),
    r"s\.?d\.?|st\.? ?dev|std|standard deviation|standardabweichung|[eé]cart[- ]type|desviación|desvio": (
        "standard deviation",
        "standard deviation (over n)",
        "standard error",
    ),
    r"s\.?e\.?[md]?\.?|l\.?s\.?d\.?|standard error|standardfehler|erreur[- ]type|error estándar": ("standard error",),
    r"c\.?v\.?|coefficient of variation": ("coefficient of variation", "coefficient of variation (as a share)"),
    "count": ("number",),
}
# These are also names of treatments, so each counts only alone.
_SHORT_WORDS = {
    r"n|anzahl|nombre|effectif|obs": ("number",),
    r"max|maximum|m[aá]ximo": ("largest value",),
    r"min|minimum|m[ií]nimo": ("least value",),
    r"mw|moy|gem|x̄": ("mean",),
    r"range|spannweite": ("range",),
    r"var|variance|varianz|varianza": ("variance",),
}
_PATTERNS = {
    **{re.compile(rf"(?<!\w)(?:{words})(?!\w)", re.I): statistics for words, statistics in _WORDS.items()},
    **{re.compile(rf"^(?:{words})\.?$", re.I): statistics for words, statistics in _SHORT_WORDS.items()},
}
IS_WORD = re.compile(rf"(?:grand |overall )?(?:{'|'.join(_WORDS)})[\W\d]*", re.I)
_OF_WHAT = (
    r"of|der|des|dos|das|dei|van|checks?|controls?|standards?|t[eé]moins?|testigos?|testemunhas?|vrs"
    r"|trial|grand|overall|g[eé]n[eé]rale?|geral"
)
_SURELY_MEAN = re.compile(
    rf"(?<!\w)(?:{_ONLY_MEAN}|(?:{_MEAN})\W+(?:{_OF_WHAT})|(?:{_OF_WHAT})\W+(?:{_MEAN}))(?!\w)", re.I
)
# Where most levels are such as these, "average" or "media" is the middle of a scale.
_DEGREE = re.compile(
    r"(?<!\w)(?:low|high|poor|good|small|large|baj[ao]|baix[ao]|bass[ao]|alt[ao]|faible|basse|forte?|haute|élevée"
    r"|niedrig|gering|hoch|schwach|stark|klein|groß|früh|spät|l[aå]a?g|h[oö]o?g|niska|wysoka)(?!\w)",
    re.I,
)


def summary_words(labels: Mapping[int, str]) -> dict[int, tuple[str, ...]]:
    """For each label of a column that may be the name of a summary, the statistics that it names."""
    named = {code: found for code, label in labels.items() if (found := _statistics_named(label))}
    if not named:
        return named
    # A word in most of the labels, as in "cv. Apollo" or "Media A", is part of the treatments' names.
    counts = Counter(named.values())
    usual = {statistics for statistics, count in counts.items() if count > 0.7 * len(labels) and count > 1}
    degrees = sum(bool(_DEGREE.search(label)) for label in labels.values())
    if degrees and 2 * (degrees + 1) > len(labels):
        named = {code: found for code, found in named.items() if found != ("mean",) or is_surely_a_mean(labels[code])}
    return {code: found for code, found in named.items() if found not in usual}


def is_surely_a_mean(label: str) -> bool:
    return bool(_SURELY_MEAN.search(label))


@lru_cache(maxsize=1024)
def _statistics_named(label: str) -> tuple[str, ...]:
    return tuple(name for pattern, statistics in _PATTERNS.items() if pattern.search(label) for name in statistics)
