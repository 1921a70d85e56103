"""What summary rows are called. A word alone condemns no row, but it takes less arithmetic to do so."""

import re

_WORDS = (
    r"(?:sub|zwischen|gesamt|eind)?-?(?:tota(?:l|ls|le|les|is|ux|al|lt)|sum(?:s|a|me|ma)?|som(?:a|me|ma)?|ergebnis)"
    r"|gesamt|insgesamt|razem|celkem|yhteensä|összesen|toplam|jumlah|итого?|всего|сумма"
    r"|σύνολο|合计|总计|小计|合計|小計|총계|합계"
    r"|means?|averages?|avg|mittel(?:wert)?|durchschnitt|moyennes?|m[eé]dias?|promedio|gemiddelde|medel"
    r"|átlag|keskiarvo|gennemsnit|średnia|průměr|ortalama|rata-rata|среднее|平均[值値]?|평균|median"
    r"|s\.?d\.?|st\.? ?dev|std|s\.?e\.?[md]?\.?|l\.?s\.?d\.?|c\.?v\.?|count"
)
HAS_WORD = re.compile(rf"(?<!\w)(?:{_WORDS})(?!\w)", re.I)
IS_WORD = re.compile(rf"(?:grand |overall )?(?:{_WORDS})[\W\d]*", re.I)

# These are also names of treatments, so each counts only alone, and only for its own statistic.
_SHORT_WORDS = {
    "number": r"(?-i:n)|anzahl|nombre|effectif|obs",
    "largest value": r"max|maximum|m[aá]ximo",
    "least value": r"min|minimum|m[ií]nimo",
    "range": r"range|spannweite",
    "variance": r"var|variance|varianz|varianza",
}
_SHORT_WORD = re.compile("|".join(rf"({words})\.?" for words in _SHORT_WORDS.values()), re.I)


def statistic_named(label: str) -> str | None:
    found = _SHORT_WORD.fullmatch(label)
    return list(_SHORT_WORDS)[found.lastindex - 1] if found and found.lastindex else None
