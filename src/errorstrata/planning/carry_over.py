"""Orders each subject's treatments so that every treatment follows every other equally often.

Where each subject gets every treatment, the start is Williams's (1949) squares; and otherwise a cyclic plan, if its
sets of treatments are as good as those given. Two of a subject's periods then change treatments, by Metropolis's rule,
to lessen two sums of squares: of the counts of each treatment in each block, and then of each treatment after each.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, indicator
from errorstrata.errors import DesignError
from errorstrata.notes import Note, WarningNote
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import combined, members_of
from errorstrata.planning.request import PlanRequest
from errorstrata.planning.tiers import Tier
from errorstrata.planning.times import looks_like_time
from errorstrata.progress import progress

# The search takes so many steps for each unit, within these limits.
_STEPS_A_UNIT, _FEWEST_STEPS, _MOST_STEPS = 1_500, 30_000, 400_000
# Each unit by which a change raises the sums of squares makes it so many times less likely to be kept.
_ODDS = 3
_CYCLIC_STEPS = 4_000


class Sequences(NamedTuple):
    """Each unit's subject, and the unit in the period before it or -1."""

    subjects: Codes
    periods: Codes
    previous: Codes


def sequences_of(request: PlanRequest, period: str) -> Sequences | None:
    """A subject is a combination of the other block factors. None unless each has several periods, and a unit in
    each."""
    layout, periods = request.layout, _in_time(request, period)
    others = [
        name
        for name in layout.factors
        if not layout.nests(layout.bits[period], layout.bits[name])
        and not layout.nests(layout.bits[name], layout.bits[period])
    ]
    subjects = layout.partition(layout.mask(others)).codes
    units = np.full((subjects.max() + 1, periods.max() + 2), -1)
    units[subjects, periods + 1] = np.arange(layout.units)
    previous = units[subjects, periods]
    return (
        Sequences(subjects, periods, previous) if (units >= 0).sum() == layout.units and previous.max() >= 0 else None
    )


def _in_time(request: PlanRequest, period: str) -> Codes:
    """Each unit's period, from 0. Names that neither count nor read as times come in the order of the table."""
    factor = request.layout.factors[period]
    if factor.levels.dtype.kind != "O" or isinstance(request.frame[period].dtype, pd.CategoricalDtype):
        return factor.codes
    if len(factor.times) == 1:
        return np.asarray(np.argsort(np.argsort(factor.times[0]))[factor.codes])
    return factor.codes if factor.is_numbered else np.asarray(pd.factorize(factor.codes)[0])


def balanced_for_carry_over(request: PlanRequest, tier: Tier, levels: Mapping[str, Codes], draws: Draws) -> Codes:
    """For each unit, another whose levels of the tier's factors it should get."""
    assert request.carry_over is not None
    found = sequences_of(request, request.carry_over)
    if found is None or tier.classes.size < request.layout.units:
        raise DesignError(
            f"carry_over needs subjects that have one unit in each {request.carry_over}, with a treatment of its "
            "own, as "
            f"in blocks='Subject*{request.carry_over}'."
        )
    own, settled = ([levels[factor.name] for factor in factors] for factors in (tier.factors, tier.settled))
    plan, groups = (combined(columns, len(found.subjects)) for columns in (own, settled))
    # Each group of subjects needs whole squares of its own, or its interactions would be confounded with the periods.
    found = found._replace(subjects=combined([groups, found.subjects], len(plan)))
    groupings = [codes for codes in [*tier.blocking.groupings, found.periods] if not _holds(codes, found.subjects)]
    groupings += [combined([groups, found.periods], len(plan))] if settled else []
    holders = [codes for codes in [*tier.blocking.groupings, groups] if _holds(codes, found.subjects)]
    # A cyclic plan would pay no regard to a factorial's main effects.
    by_rule = [*_williams(found, plan)] or ([*_cyclic(found, int(plan.max()) + 1, draws)] if len(own) == 1 else [])
    starts = [start for start in by_rule if _concurrences(holders, start) <= _concurrences(holders, plan)]
    members = members_of(plan)
    views = [plan[members], *(column[members] for column in own if len(own) > 1)]
    searches = [_Search(found, groupings, start, views) for start in (*starts, plan)]
    return members[min(searches, key=lambda search: search.score).improved(draws)]


def _holds(codes: Codes, subjects: Codes) -> bool:
    return bool(combined([codes, subjects], len(codes)).max() == subjects.max())


def _williams(found: Sequences, plan: Codes) -> Iterator[Codes]:
    """The order 0, 1, t - 1, 2, t - 2, ..., with a constant added for each subject. An odd t also needs it
    backwards."""
    count = int(plan.max()) + 1
    is_complete = len(np.unique(found.subjects * count + plan)) == len(plan) == count * (found.subjects.max() + 1)
    if is_complete and found.periods.max() == count - 1:
        places = np.where(found.subjects // count % 2 * count % 2, count - 1 - found.periods, found.periods)
        yield (np.where(places % 2, (places + 1) // 2, -(places // 2)) + found.subjects) % count


def _cyclic(found: Sequences, count: int, draws: Draws) -> Iterator[Codes]:
    """A few sequences, each with every constant added. Their differences should all be equally common, both between
    neighbouring periods and between any two."""
    sequences, left = divmod(int(found.subjects.max()) + 1, count)
    periods = int(found.periods.max()) + 1
    if left or periods >= count:
        return

    def unevenness(bases: Codes) -> int:
        differences = (np.diff(bases) % count, (bases[:, :periods, None] - bases[:, None, :periods]) % count)
        neighbours, all_pairs = (np.bincount(own.ravel()) for own in differences)
        return int(2 * neighbours @ neighbours + all_pairs @ all_pairs)

    orders = np.array([draws.order(count) for _ in range(sequences)])
    best = current = unevenness(orders[:, :periods]), orders
    for _ in range(_CYCLIC_STEPS):
        trial, row, places = current[1].copy(), draws.below(sequences), [draws.below(periods), draws.below(count)]
        trial[row, places] = trial[row, places[::-1]]
        score = unevenness(trial[:, :periods])
        if draws.below(2**31) * _ODDS ** (max(score - current[0], 0) // 2) <= 2**31:
            current = score, trial
            best = min(best, current, key=lambda pair: pair[0])
    yield (best[1][found.subjects // count, found.periods] + found.subjects) % count


def _concurrences(groupings: list[Codes], plan: Codes) -> list[int]:
    """For each grouping, the sum of squares of how often two treatments meet in a class. Less is more efficient."""
    incidences = (
        indicator(codes, int(codes.max()) + 1).T @ indicator(plan, int(plan.max()) + 1) for codes in groupings
    )
    return [int((incidence.T @ incidence).power(2).sum()) for incidence in incidences]


class _Search:
    """`sums` are the two sums of squares, and `counts` what is squared in each.

    Each of the `views` gives every treatment a level, and those levels should be even in the blocks.
    """

    def __init__(self, found: Sequences, groupings: list[Codes], plan: Codes, views: list[Codes]) -> None:
        self.levels = [list(enumerate(row)) for row in np.column_stack(views).tolist()]
        self.found, self.plan, self.previous = found, plan.tolist(), found.previous.tolist()
        self.classes = [list(enumerate(row)) for row in np.column_stack(groupings).tolist()]
        self.following = [-1] * len(plan)
        for unit in np.flatnonzero(found.previous >= 0).tolist():
            self.following[self.previous[unit]] = unit
        self.counts: tuple[Counter[Hashable], ...] = (Counter(), Counter())
        self.sums = [0, 0]
        self._count(range(len(plan)), 1)
        treatments, pairs = int(plan.max()) + 1, int((found.previous >= 0).sum())
        can_repeat = len(np.unique(found.subjects * treatments + plan)) < len(plan)
        self.ideal = (
            sum(
                _least_squares(size, int(view.max()) + 1)
                for codes in groupings
                for size in np.bincount(codes).tolist()
                for view in views
            ),
            _least_squares(pairs, treatments * (treatments - (not can_repeat))),
        )

    @property
    def score(self) -> tuple[int, int]:
        return self.sums[0], self.sums[1]

    def _count(self, units: range | tuple[int, int], change: int) -> None:
        """Adds what some units contribute, or takes it away."""
        plan, ends = self.plan, {*units, *(self.following[unit] for unit in units)} - {-1}
        in_blocks = [
            (place, level) for unit in units for place in self.classes[unit] for level in self.levels[plan[unit]]
        ]
        pairs = [(plan[self.previous[unit]], plan[unit]) for unit in ends if self.previous[unit] >= 0]
        for which, keys in enumerate((in_blocks, pairs)):
            counts = self.counts[which]
            for key in keys:
                self.sums[which] += 2 * change * counts[key] + 1
                counts[key] += change

    def _swap(self, one: int, other: int) -> None:
        self._count((one, other), -1)
        self.plan[one], self.plan[other] = self.plan[other], self.plan[one]
        self._count((one, other), 1)

    def improved(self, draws: Draws) -> Codes:
        subjects, units = self.found.subjects, len(self.plan)
        steps = int(np.clip(_STEPS_A_UNIT * units, _FEWEST_STEPS, _MOST_STEPS))
        order, sizes = np.argsort(subjects, kind="stable"), np.bincount(subjects)
        firsts = draws.several_below(units, steps)
        seconds = order[
            (sizes.cumsum() - sizes)[subjects[firsts]] + draws.several_below(2**31, steps) % sizes[subjects[firsts]]
        ]
        best, record, slack = list(self.plan), self.score, draws.several_below(2**31, steps).tolist()
        with progress("Balancing for carry-over", "steps", steps) as advance:
            for one, other, chance in zip(firsts.tolist(), seconds.tolist(), slack, strict=True):
                if record == self.ideal:
                    break
                advance(1)
                if self.plan[one] != self.plan[other]:
                    before = sum(self.sums)
                    self._swap(one, other)
                    if chance * _ODDS ** max(sum(self.sums) - before, 0) > 2**31:
                        self._swap(one, other)
                    elif self.score < record:
                        best, record = list(self.plan), self.score
        return np.array(best)


def _least_squares(total: int, cells: int) -> int:
    share, extra = divmod(total, cells)
    return extra * (share + 1) ** 2 + (cells - extra) * share**2


def carry_over_counts(found: Sequences, plan: Codes) -> tuple[int, int]:
    """The least and the most times that one treatment follows another."""
    count, later = int(plan.max()) + 1, np.flatnonzero(found.previous >= 0)
    pairs = Counter(pair for pair in zip(plan[found.previous[later]], plan[later], strict=True) if pair[0] != pair[1])
    return min(pairs.values()) if len(pairs) == count * (count - 1) else 0, max(pairs.values(), default=0)


def carry_over_notes(request: PlanRequest, plan: Codes) -> Iterator[Note]:
    """For the factor that was named; or else for any that looks like time, and that subjects pass through."""
    layout = request.layout
    for name, factor in layout.factors.items():
        is_asked, is_crossed = name == request.carry_over, any(name not in term for term in request.blocks)
        if not is_asked and (request.carry_over or not is_crossed or not looks_like_time(factor, False)):
            continue
        if (found := sequences_of(request, name)) is None:
            continue
        least, most = carry_over_counts(found, plan)
        text = f"From one {name} to the next, a treatment follows another from {least} to {most} times"
        if is_asked and most > least + 1:
            yield WarningNote(
                "carry-over", f"{text}. No more even plan was found; another number of subjects may have one."
            )
        elif not is_asked and most > least + 1:
            yield WarningNote(
                "carry-over",
                f"{text}, so the plan is not balanced for carry-over. That matters if a treatment's effect can last "
                f"into the next {name}.",
                *([] if request.model else [{"carry_over": name}]),
                advice="" if request.model else f"To balance it, give carry_over={name!r} (--carry-over).",
            )
