"""Rows of totals, means and the like among the units.

A label heads summaries if its numbers equal one statistic of their units to within the rounding, and a real treatment
would hardly agree so well. `_luck` is the chance that it would. A word for the statistic, or anything odd about the
label, lowers that chance by a fixed factor. The result is held against two limits: for a warning and for a refusal.
"""

import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import lru_cache
from itertools import combinations, islice, product
from typing import Any, NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.data.table import NUMBER
from errorstrata.errors import listing

# A needless warning costs a glance, so one label in 400 may get one. A refusal stops the work: one in 20,000.
_WARNING, _REFUSAL = 2.5e-3, 5e-5
# About one real level in ten has any given oddity, and one in a thousand is called by the statistic that it equals.
_ODDITY, _WORD = 0.1, 1e-3
# Whole numbers below this are counts or scores, which are exact. Other units may have been rounded after summing.
_EXACT_BELOW = 50
# These only bound the work. A dozen rows or columns settle the matter, and a footer is seldom more than n, mean, s.d.
_SCREENED_ROWS, _TRIED, _GROUPING_COLUMNS, _FOOTER = 10_000, 12, 6, 3
# The screen only saves time, so it is loose: this share of a label's values, each within this share of a statistic.
_SCREEN_SHARE, _SCREEN_TOLERANCE = 0.6, 0.02

_TOTAL = (
    r"(?:sub|zwischen|gesamt|eind|block)?-?(?:tota(?:l|ls|le|les|is|ux|al|lt)|sum(?:s|a|me|ma)?|som(?:a|me|ma)?"
    r"|ergebnis)|(?:ins)?gesamt|razem|celkem|yhteensä|összesen|toplam|jumlah|итого?|всего|сумма|[合总小][计計]|합계"
)
_MEAN = r"means?|avg|\w*mittelwerte?|(?:versuchs|gesamt|block)mittel|promedio|keskiarvo|平均[值値]?|평균"
# These words for a mean also name the middle of a scale, as in low, average, high.
_MIDDLE = r"averages?|mittel|\w*durchschnitt|moyennes?|m[eé]dias?|\w*gemiddelde|medel|średnia|průměr|ortalama|среднее"
_SD = r"s\.?d\.?|st[d.]? ?dev|std|standard deviation|standardabweichung|[eé]cart[- ]type|desviación|desvio"
_SE = r"s\.?e\.?[md]?\.?|l\.?s\.?d\.?|standard error"
_OF_WHAT = r"of|de[rs]|checks?|controls?|t[eé]moins?|testigos?|trial|grand|overall|g[eé]n[eé]rale?|geral"
_IS_WORD = rf"(?i)(?:grand |overall )?(?:{_TOTAL}|{_MEAN}|{_MIDDLE}|{_SD}|{_SE}|count|median|c\.?v)[\W\d]*"
_SAYS_MEAN = rf"(?i)\b(?:{_MEAN}|(?:{_MIDDLE})\W+(?:{_OF_WHAT})|(?:{_OF_WHAT})\W+(?:{_MIDDLE}))\b"


def _deviation(values: Floats) -> float:
    return math.sqrt(np.square(values - values.sum() / len(values)).sum() / (len(values) - 1))


# Each statistic with its words. Those that are also names of treatments count only as the whole label.
_STATISTICS: dict[str, tuple[Callable[[Floats], Any], str]] = {
    "total": (np.add.reduce, _TOTAL),
    # A pivot table calls its last row a total, whatever the cells hold.
    "mean": (lambda values: values.sum() / len(values), f"{_MEAN}|{_MIDDLE}|{_TOTAL}"),
    "standard deviation": (_deviation, _SD),
    "number": (len, "count|^(?:n|anzahl|nombre|effectif|obs)$"),
    "standard deviation (over n)": (np.std, _SD),
    "standard error": (lambda values: _deviation(values) / math.sqrt(len(values)), _SE),
    "median": (np.median, "m[eé]dian[ae]?"),
    "coefficient of variation": (lambda values: 100 * _deviation(values) / values.mean(), r"^c\.?v\W*$"),
    "coefficient of variation (as a share)": (lambda values: _deviation(values) / values.mean(), r"^c\.?v\W*$"),
    "variance": (lambda values: _deviation(values) ** 2, "^var(?:iance)?$"),
    "largest value": (np.max, r"^max(?:imum|\.)?$"),
    "least value": (np.min, r"^min(?:imum|\.)?$"),
}
# These are tried under any label, and the others only under their own words.
_USUAL = ("total", "mean", "standard deviation", "number")


class Labels(NamedTuple):
    """A column that groups the rows. A code of -1 is an empty cell. `is_declared`: the user has listed its levels."""

    codes: Any
    levels: Any
    is_declared: bool = False

    def text(self, code: int) -> str | None:
        """The label, if it is one that a summary could have: a word or nothing, but no number or date."""
        level = "" if code < 0 else self.levels[code]
        return level if isinstance(level, str) and not NUMBER.fullmatch(level) else None

    def counts(self, rows: slice | list[int]) -> Codes:
        """How many of `rows` have each code. Empty cells come last, so that -1 finds them."""
        return np.bincount(self.codes[rows] % np.intp(len(self.levels) + 1), minlength=len(self.levels) + 1)

    def words(self) -> dict[int, tuple[str, ...]]:
        """For each label that is a word for a summary, the statistics that it names."""
        texts = {code: self.text(code) or "" for code in dict.fromkeys(self.codes[-_SCREENED_ROWS:].tolist())}
        named = {code: found for code, text in texts.items() if (found := _statistics_named(text))}
        if len(texts) == 3:
            named = {code: named[code] for code in named if not re.match(rf"(?i)(?:{_MIDDLE})\b", texts[code])}
        # A word in every label, as in "Media A" and "Media B", is part of the treatments' names.
        return {} if len(named) == len(texts) and len(set(named.values())) == 1 else named


# The units of a row are those that share its labels in these columns or, for None, the run of rows above it.
_Scope = Sequence[Labels] | None


class Summary(NamedTuple):
    """Rows that are a statistic of others, with the `chance` that real units would look so."""

    rows: list[int]
    label: str
    statistic: str
    columns: list[str]
    chance: float
    is_certain: bool

    def message(self, place: str) -> str:
        """`place` names the rows, as in 'line 8'."""
        verb = "look like rows" if place.partition(" ")[0].endswith("s") else "looks like a row"
        label = f" ({self.label!r})" if self.label else ""
        message = (
            f"{place[0].upper()}{place[1:]} {verb} of totals or means{label}, not a unit: in {listing(self.columns)} "
            f"it has the {self.statistic} of other rows. Remove every such summary from the table."
        )
        if not self.is_certain:
            return f"{message} If the agreement is by chance, the analysis stands."
        return f"{message} If it is a real level, list its factor's levels with order= (--order)." if label else message


class _Figure(NamedTuple):
    """A number in a suspect row and its units, each with its last decimal. `keys` match units between figures."""

    column: str
    value: float
    step: float
    units: Floats
    unit_step: float
    keys: Codes

    def gap(self, statistic: str) -> float:
        return abs(self.value - float(_STATISTICS[statistic][0](self.units)))

    def agrees(self, statistic: str, is_named: bool) -> bool:
        # Under its own word, a figure may have been cut short and not rounded: it is then out by nearly a whole step.
        allowed, count = self.step * (0.99 if is_named else 0.5), len(self.units)
        if statistic in ("total", "mean") and (self.unit_step < 1 or abs(self.units[0]) > _EXACT_BELOW):
            allowed = max(allowed, self.unit_step * math.sqrt(count) / (count if statistic == "mean" else 1))
        return self.gap(statistic) <= allowed + tolerances.ACCUMULATED * abs(self.value)


def find_summary(labels: Sequence[Labels], numbers: dict[str, Floats]) -> Summary | None:
    """The most convincing summary among the rows: below its units, among them or above them."""
    numbers = dict(islice(numbers.items(), _TRIED))
    found: list[Summary] = []
    with np.errstate(all="ignore"):
        for column in labels[:_TRIED]:
            if numbers and (column.levels.dtype.kind == "O" or column.codes.min() < 0):
                found += _search(column, [other for other in labels if other is not column], numbers)
    return min(found, key=lambda summary: (not summary.is_certain, summary.chance), default=None)


def _search(column: Labels, others: Sequence[Labels], numbers: dict[str, Floats]) -> Iterator[Summary]:
    """Try each suspect with and without the labels that may be further summaries: later ones, and words."""
    codes, words = column.codes, column.words()
    for rows, prior, scopes in _suspects(column, others[:_GROUPING_COLUMNS], words, next(iter(numbers.values()))):
        named, label = words.get(codes[rows[0]], ()), column.text(codes[rows[0]]) or ""
        is_other = column.counts(rows)[codes] == 0
        choices = [is_other, column.counts(slice(rows[0]))[codes] > 0]
        if words:
            choices.append(is_other & ~np.isin(codes, list(words)))
        for is_unit, by in product({choice.tobytes(): choice for choice in choices}.values(), scopes):
            figures = _figures(rows, codes, is_unit, by, numbers)
            for statistic, columns, chance in _agreements(figures, len(numbers), named):
                if (chance := chance * prior) < _WARNING and not _is_a_remark(rows, is_other, others):
                    yield Summary(rows, label, statistic, columns, chance, chance < _REFUSAL and not column.is_declared)


def _suspects(
    column: Labels, others: Sequence[Labels], words: Collection[int], values: Floats
) -> Iterator[tuple[list[int], float, list[_Scope]]]:
    """The first rows of each label worth trying, a factor for its luck (rivals and oddities), and its scopes."""
    codes, counts = column.codes, column.counts(slice(None))
    groupings = [by for size in sorted({0, 1, 2, len(others)}) for by in combinations(others, size)]
    # Where most rows share their label with others, a label that stands alone is odd.
    is_lone = (counts == 1) & (2 * np.count_nonzero(counts == 1) < len(codes))
    lone = [code for code in [codes[0], *codes[-_FOOTER:], *words] if is_lone[code]]
    screened = list(_screened(codes, counts, groupings, values))
    # The labels that had the same chance to agree: all, those that appear as late, or none but itself.
    rivals = dict.fromkeys(screened, len(column.levels))
    rivals |= zip(reversed(dict.fromkeys(codes[:_SCREENED_ROWS].tolist())), range(1, _FOOTER + 1), strict=False)
    rivals |= dict.fromkeys([*list(words)[-_TRIED:], *lone[:_TRIED], codes[-1], -1], 1)
    for code in (code for code in rivals if counts[code] and column.text(code) is not None):
        rows = (codes == code).nonzero()[0][:_TRIED].tolist()
        is_out_of_kind = code < 0 or column.text(codes[0]) is None or any(other.codes[rows[0]] < 0 for other in others)
        oddities = (code in lone) + int(is_out_of_kind)
        scopes: list[_Scope] = [None] if rows[0] > 1 and (len(rows) == 1 or rows[1] - rows[0] > 2) else []
        if oddities or code in words or code in screened or rows[0] > _SCREENED_ROWS:
            scopes += [
                by for by in groupings if len({tuple(key.codes[row] for key in by) for row in rows}) == len(rows)
            ]
        if scopes:
            yield rows, rivals[code] * _ODDITY**oddities, scopes
    # Each subtotal may have a name of its own.
    if np.count_nonzero(is_lone) > 1 and column.text(codes[is_lone[codes].argmax()]):
        yield is_lone[codes].nonzero()[0][:_TRIED].tolist(), 1, [None]


def _screened(codes: Codes, counts: Codes, groupings: Sequence[Sequence[Labels]], values: Floats) -> Iterator[int]:
    """Labels whose values are mostly about the total, mean, s.d. or number of the rest of their group."""
    fewest = counts[counts > 0].min()
    for by in groupings if len(values) <= _SCREENED_ROWS else []:
        if math.prod(len(key.levels) + 1 for key in by) < fewest:  # A summary has one row in each group.
            continue
        groups, is_present = _crossing(by, len(values)), np.isfinite(values)
        sizes, known = np.bincount(groups, is_present), np.where(is_present, values, 0)
        number, total = sizes[groups] - 1, np.bincount(groups, known)[groups] - values
        squares = np.bincount(groups, known**2)[groups] - values**2 - total**2 / number
        gaps = np.abs(np.array([total, total / number, np.sqrt(squares / (number - 1)), number]) - values)
        is_near = gaps <= np.maximum(_SCREEN_TOLERANCE * np.abs(values), _last_digit(*values[:_TRIED].tolist()) / 2)
        is_near &= (number > 1) & (codes >= 0) & (counts[codes] <= np.count_nonzero(sizes))
        shares = np.max([np.bincount(codes[near], minlength=len(counts)) for near in is_near], axis=0) / counts
        yield from (code for code in np.argsort(-shares)[:_FOOTER].tolist() if shares[code] > _SCREEN_SHARE)


def _figures(
    rows: list[int], codes: Codes, is_unit: Flags, by: _Scope, numbers: dict[str, Floats]
) -> Iterator[_Figure]:
    """The numbers in `rows` that have two units or more."""
    sample = is_unit[: _TRIED**2].nonzero()[0][:_TRIED]
    for start, row in zip([0, *rows], rows, strict=False):
        if by is None:
            group = start + is_unit[start:row].nonzero()[0]
        else:
            group = np.logical_and.reduce([is_unit, *(other.codes == other.codes[row] for other in by)]).nonzero()[0]
        for name, values in numbers.items() if len(group) > 1 else ():
            units = group[np.isfinite(values[group])]
            if math.isfinite(values[row]) and len(units) > 1:
                step, unit_step = _last_digit(*values[rows].tolist()), _last_digit(*values[sample].tolist())
                yield _Figure(name, values[row], step, values[units], unit_step, codes[units] if rows[1:] else units)


def _agreements(source: Iterator[_Figure], width: int, named: Sequence[str]) -> Iterator[tuple[str, list[str], float]]:
    """Each statistic that half of the figures equal, with its columns and chance. The others may be out of date."""
    # A look at two rows, each `width` figures, spares a sound table nearly all the work.
    figures = list(islice(source, 2 * width))
    for statistic in dict.fromkeys([*_USUAL, *named]):
        if any(figure.agrees(statistic, statistic in named) for figure in figures[: 2 * width]):
            figures += source
            agreeing = [figure for figure in figures if figure.agrees(statistic, statistic in named)]
            if (misses := len(figures) - len(agreeing)) <= len(agreeing):
                # A figure with more decimals than its units is odd, and a figure that disagrees cancels an oddity.
                oddities = any(figure.step < figure.unit_step for figure in agreeing) - bool(misses)
                word = 1 if statistic not in named else _ODDITY if misses else _WORD
                chance = _luck(agreeing, statistic, word < 1) * math.comb(len(figures), misses) * _ODDITY**oddities
                yield statistic, list(dict.fromkeys(figure.column for figure in agreeing)), chance * word


def _luck(figures: Sequence[_Figure], statistic: str, is_named: bool) -> float:
    """The chance that a real treatment would come as near to the statistic as all these figures do.

    For each figure it is the width of the rounding times a density. The treatment's effect may lie anywhere, so the
    first has a long-tailed density on the scale of the units' spread. The treatment then keeps its distance to within
    the trial's error, so the others have the peak of a normal density. But none keeps up with a total of three units.
    """
    spreads = {
        name: math.sqrt(np.mean([_deviation(figure.units) ** 2 for figure in figures if figure.column == name]))
        for name in {figure.column for figure in figures}
    }
    # The error is the share of the spread that does not recur from figure to figure.
    scaled = np.concatenate(
        [(figure.units - figure.units.mean()) / (spreads[figure.column] or 1) for figure in figures]
    )
    _, keys = np.unique(np.concatenate([figure.keys for figure in figures]), return_inverse=True)
    errors, df = scaled - (np.bincount(keys, scaled) / np.bincount(keys))[keys], len(keys) - keys.max() - len(figures)
    chance, error_share = 1.0, min(1.0, math.sqrt(errors @ errors / df)) if df > 0 else 1.0
    for place, figure in enumerate(figures):
        # An untreated control may score exactly 5 beside five products, whatever decimals they have.
        step = figure.step if statistic == "number" and not is_named else min(figure.step, figure.unit_step)
        width, scale = max(step, 2 * figure.gap(statistic)), spreads[figure.column] * error_share
        if place == 0 or (statistic == "total" and len(figure.units) > 2):
            spread = max(spreads[figure.column], figure.unit_step)
            scale = spread + np.square(figure.value - figure.units.mean()) / spread
        # In a column that is mostly zeros, a zero is no surprise.
        ties = (np.count_nonzero(figure.units == figure.value) - (statistic != "total")) / len(figure.units)
        chance *= float(max(ties, width / max(width, math.sqrt(2 * math.pi) * scale)))
    return chance


def _is_a_remark(rows: list[int], is_other: Flags, others: Sequence[Labels]) -> bool:
    """Whether the other columns alone give each row a place of its own in the design."""
    filled = [other for other in others if other.codes[rows].min() >= 0]
    usual = [other for other in filled if np.isin(other.codes[rows], other.codes[is_other]).all()]
    return int(np.bincount(_crossing(usual, len(is_other))).max()) == 1


def named_summary(column: Labels, values: Floats) -> list[int]:
    """The rows of a label that is a summary by its name, though no arithmetic bears it out.

    Most such names could be a treatment's, and count only in a single row where other labels have several, or with
    values over twice or under a third of all the rest.
    """
    for code in list(column.words())[-_TRIED:]:
        rows, text = np.flatnonzero((column.codes == code) & np.isfinite(values)), column.text(code) or ""
        own, rest = values[rows], values[(column.codes != code) & np.isfinite(values)]
        if len(own) and len(rest):
            is_word, is_alone = re.fullmatch(_IS_WORD, text), len(own) == 1 and len(rest) >= 2 * len(column.levels) - 2
            is_apart = own.min() > 2 * rest.max() > 0 or 0 < own.max() < rest.min() / 3
            is_likely = (is_word and is_apart) or re.search(_SAYS_MEAN, text)
            if (is_word and is_alone) or (is_likely and not column.is_declared):
                return rows.tolist()
    return []


def _crossing(columns: Sequence[Labels], length: int) -> Codes:
    """A number for each combination of the columns' labels."""
    groups = np.zeros(length, np.intp)
    for column in columns:
        groups = groups * (len(column.levels) + 1) + column.codes + 1
        if groups.max() > 4 * length:  # Few of the combinations occur, and their numbers must not overflow.
            groups = np.unique(groups, return_inverse=True)[1]
    return groups


@lru_cache(maxsize=1024)
def _statistics_named(label: str) -> tuple[str, ...]:
    return tuple(name for name, (_, words) in _STATISTICS.items() if re.search(rf"(?i)(?<!\w)(?:{words})(?!\w)", label))


@lru_cache(maxsize=256)
def _last_digit(*values: float) -> float:
    """The place of the last decimal that the values are written to: 0.01 for 6.44, and 1 for whole numbers."""
    written = (f"{value:.11e}".partition("e") for value in values if math.isfinite(value))
    places = [int(exponent) - len(digits.partition(".")[2].rstrip("0")) for digits, _, exponent in written]
    return 10.0 ** max(-300, min([0, *places]))
