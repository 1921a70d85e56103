"""Plain questions on how a trial was done, and the block structure that their answers give.

The labels can show that one column is nested in another, but not how treatments were allotted: a split plot and
a factorial in randomized blocks have the same table. So whatever the labels leave open is asked, in four rounds:

1. Is a grouping column's label one real thing wherever it appears? That gives the kinds of unit that have a column.
2. Was each unit measured more than once? That adds the unit itself, and the times within it.
3. Which treatments went on larger plots, and how did those plots lie? That adds the plots that have no column.
4. Are the conclusions meant for these sites only, or for others too? That gives the random factors.

Nothing has a default, and there is no formula until every question has its answer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple, NoReturn

from errorstrata.app.nesting import Kind, formula_of
from errorstrata.app.relations import Relations
from errorstrata.errors import listing

_NEEDS_COLUMN = (
    "Then the analysis must know which rows belong together. Mark the column that names each block, plot or subject "
    "as “Groups the units”. If there is none, add it to the file."
)
_SAME_LABELS = (
    "Some rows have all the same labels. If they are samples of one unit, tick that too. If they are different "
    "units, mark the column that tells them apart as “Groups the units”."
)


class Question(NamedTuple):
    """`options` maps each answer to its words. If `several`, any but "none" can be ticked together.

    A new answer `clears` some places among the choices, which would otherwise overrule it.
    """

    key: str
    text: str
    hint: str
    options: dict[str, str]
    several: bool = True
    clears: Sequence[list[str]] = ()


class Unanswered(Exception):
    """The interview can go no further yet."""


@dataclass
class Interview:
    """The questions so far, each of which depends on the answers before it."""

    relations: Relations
    groups: Sequence[str]
    treatments: Sequence[str]
    answers: Mapping[str, list[str]]
    offered: Mapping[str, list[str]] = field(default_factory=dict)
    questions: list[Question] = field(default_factory=list)
    advice: str = ""

    def block_formula(self) -> str | None:
        """None until the last question is answered."""
        try:
            return formula_of(self.kinds(), self.relations.names)
        except Unanswered:
            return None

    def sampled(self) -> list[str] | None:
        """The factors whose levels stand for many others. None until that is known."""
        try:
            return [name for name in self.candidates_for_sampling() if self._is_sample(name)]
        except Unanswered:
            return None

    def candidates_for_sampling(self) -> list[str]:
        """Columns that hold smaller groups, and at each of whose levels the treatments are replicated, as at sites."""
        relations, found = self.relations, []
        restarted, times = self._ticked_in("restarts "), self._ticked_in("repeated")
        for name in [*self.groups, *self.treatments]:
            inner = [group for group in self.groups if group != name and not relations.tells_rows_apart([group])]
            holds_groups = name in restarted or any(relations.is_constant([name], [group]) for group in inner)
            compared = [
                other for other in self.treatments if other not in times and not relations.is_constant([other], [name])
            ]
            is_blocked = any(not relations.is_constant([other], [name, *inner]) for other in compared)
            if holds_groups and compared and is_blocked and not relations.tells_rows_apart([name, *self.treatments]):
                found.append(name)
        return found

    def _ticked_in(self, opening: str) -> set[str]:
        """The columns in the answers to those questions so far whose keys start so."""
        keys = (question.key for question in self.questions if question.key.startswith(opening))
        return {name for key in keys for name in _columns(self.answers[key])}

    def _is_sample(self, name: str) -> bool:
        levels = f"{self.relations.size([name]):,} levels of {name}"
        question = Question(
            f"sampled {name}",
            f"Are the conclusions meant only for these {levels}, or for others too?",
            "Sites may stand for a region, and years for a climate. A treatment must then be better consistently from "
            "one to the next, which is a much harder test.",
            {
                "these": "Only for these",
                "others": f"For others too: these are a sample of many possible levels of {name}",
            },
            several=False,
        )
        return self.ask(question) == ["others"]

    def stop(self, advice: str) -> NoReturn:
        self.advice = advice
        raise Unanswered

    def is_outdated(self, question: Question) -> bool:
        """An answer says nothing about an option that came later, as when one more treatment is marked."""
        return not set(question.options) <= set(self.offered.get(question.key, question.options))

    def ask(self, question: Question) -> list[str]:
        self.questions.append(question)
        ticked = [option for option in question.options if option in self.answers.get(question.key, [])]
        if not ticked or self.is_outdated(question):
            raise Unanswered
        return ticked

    def kinds(self) -> list[Kind]:
        relations = self.relations
        labelled = self._labelled_kinds()
        single_rows = [kind for kind in labelled if relations.tells_rows_apart(kind)]
        kinds = [kind for kind in labelled if kind not in single_rows]
        if not kinds:
            self._require_separate_units()
            return []
        grouped = frozenset().union(*kinds)
        times, repeated = self._repeats(kinds)
        applied = [name for name in self.treatments if name not in times]
        unit = grouped.union(applied)
        plots = self._larger_plots(kinds, applied, unit)
        # A kind that has a column may itself lie in the larger plots.
        kinds = [kind.union(*(plot for plot in plots if relations.is_constant(plot, kind))) for kind in kinds] + plots
        known = frozenset().union(*kinds)
        if repeated or (plots and not single_rows and relations.tells_rows_apart(unit)):
            known = known.union(name for name in applied if not relations.is_constant([name], known))
            kinds.append(known)
        kinds += [known | {time} for time in times if not relations.is_constant([time], known)]
        known = frozenset().union(*kinds)
        if single_rows and not relations.tells_rows_apart(known):
            kinds.append(known | single_rows[0])
        return kinds

    def _labelled_kinds(self) -> list[Kind]:
        relations = self.relations
        holders = {
            name: {other for other in self.groups if relations.is_constant([other], [name])} for name in self.groups
        }
        for name in self.groups:
            known = _closed(name, holders)
            varying = [
                other
                for other in [*self.groups, *self.treatments]
                if not relations.is_constant([other], known) and name not in _closed(other, holders)
            ]
            if varying:
                label = relations.first_label(name)
                question = Question(
                    f"restarts {name}",
                    f"In the experiment, was {name} “{label}” one real thing, such as a piece of land, a batch or "
                    "a subject?",
                    "Think of the field or the people, not of the order of the file. A block that held several "
                    "treatments is one thing. Block 1 at one site and block 1 at another are two.",
                    {
                        "none": f"Yes, it is one and the same {name}",
                        **{
                            f"column {other}": (
                                f"No, each {other} had a {name} “{label}” of its own, unrelated to the others"
                            )
                            for other in varying
                        },
                    },
                )
                holders[name].update(_columns(self.ask(question)))
        return [_closed(name, holders) for name in self.groups]

    def _require_separate_units(self) -> None:
        text = "Is each row a separate unit, which got its treatment independently of the others?"
        hint = (
            "Say no if there were blocks, if a treatment went on a larger plot, pen or batch that holds several rows, "
            "or if a unit was measured more than once."
        )
        options, advice = {"yes": "Yes, each row stands alone", "no": "No, some rows belong together"}, _NEEDS_COLUMN
        if blocks := listing(name for name in self.groups if not self.relations.tells_rows_apart([name])):
            text = (
                f"By your answer no two rows share a {blocks}, so it drops out of the analysis. Is that how it "
                "was done?"
            )
            hint = "Leaving out real blocks can hide real differences."
            options = {
                "yes": "Yes, there were no blocks: the treatments were allotted at random over the whole trial",
                "no": f"No, a {blocks} held several treatments side by side",
            }
            advice = f"Then each {blocks} is one real thing. Change your answer above."
        if self.ask(Question(f"separate {blocks}".strip(), text, hint, options, several=False)) != ["yes"]:
            self.stop(advice)

    def _repeats(self, kinds: list[Kind]) -> tuple[list[str], bool]:
        """The treatments that change between the measurements of a unit, and whether there were several."""
        grouped = frozenset().union(*kinds)
        changing = [name for name in self.treatments if not self.relations.is_constant([name], grouped)]
        options = _options("Yes, the same unit at each {}", changing)
        if not self.relations.tells_rows_apart(grouped.union(self.treatments)):
            options["samples"] = "Yes, several samples or readings, each in a row of its own"
        if not options:
            return [], False
        question = Question(
            "repeated",
            "Was each unit measured more than once?",
            "A unit is the smallest plot, pot, animal or person that got a treatment of its own.",
            {"none": "No, each row is a different unit", **options},
        )
        ticked = self.ask(question)
        if _columns(ticked) and "samples" in options and "samples" not in ticked:
            self.stop(_SAME_LABELS)
        return _columns(ticked), ticked != ["none"]

    def _larger_plots(self, kinds: list[Kind], applied: list[str], unit: Kind) -> list[Kind]:
        relations = self.relations
        possible = {}
        for name in applied:
            around = frozenset().union(*(kind for kind in kinds if not relations.is_constant([name], kind)))
            plot = around | {name}
            if around and not any(relations.are_same(plot, kind) for kind in [*kinds, around, unit]):
                possible[name] = plot
        if not possible:
            return []
        question = Question(
            "larger",
            "Which treatments were applied to larger plots?",
            "A larger plot is a whole plot, strip, pen or batch that got one level, and was then divided for another "
            "treatment. The table looks the same either way, so only you can tell.",
            {"none": "None: all were allotted unit by unit", **_options("{}", list(possible))},
        )
        chosen = [name for name in _columns(self.ask(question)) if self._has_unlabelled_plots(name, kinds)]
        holders = self._plots_within_plots(chosen)
        plots = [frozenset().union(*(possible[other] for other in _closed(name, holders))) for name in chosen]
        return [plot for plot in plots if not any(relations.are_same(plot, kind) for kind in kinds)]

    def _has_unlabelled_plots(self, treatment: str, kinds: list[Kind]) -> bool:
        """A treatment's larger plots may be ones that a column already names."""
        homes = [kind for kind in kinds if self.relations.is_constant([treatment], kind)]
        if not homes:
            return True
        home = formula_of([min(homes, key=self.relations.size)], self.relations.names)
        options = {"these": f"Each {home} got its level separately", "larger": "Several got it together, as one plot"}
        text = f"Each {home} has one level of {treatment}. How did it get it?"
        return self.ask(Question(f"plots of {treatment}", text, "", options, several=False)) == ["larger"]

    def _plots_within_plots(self, names: list[str]) -> dict[str, set[str]]:
        """For each treatment, those whose plots hold its plots."""
        holders: dict[str, set[str]] = {name: set() for name in names}
        for first, second in combinations(names, 2):
            if first in _closed(second, holders) and second in _closed(first, holders):
                continue
            options = {
                "same": "They were the same plots",
                "first": f"Each plot of {first} was divided for {second}",
                "second": f"Each plot of {second} was divided for {first}",
                "strips": "They were strips that ran across each other",
            }
            text = f"How did the plots of {first} and of {second} lie?"
            answer = self.ask(Question(f"lie {first} and {second}", text, "", options, several=False))[0]
            if answer in ("same", "first"):
                holders[second].add(first)
            if answer in ("same", "second"):
                holders[first].add(second)
        return holders


def treatment_formula(relations: Relations, treatments: Sequence[str]) -> str:
    """Every interaction, with a slash where one factor's levels only divide those of another."""
    holders: dict[str, set[str]] = {name: set() for name in treatments}
    for outer, inner in product(treatments, repeat=2):
        if relations.size([outer]) < relations.size([inner]) and relations.is_constant([outer], [inner]):
            holders[inner].add(outer)
    return formula_of([_closed(name, holders) for name in treatments], relations.names)


def _closed(name: str, holders: Mapping[str, set[str]]) -> Kind:
    """A column with those that hold it, and those that hold them."""
    found = frozenset([name])
    while (wider := found.union(*(holders.get(member, ()) for member in found))) != found:
        found = wider
    return found


def _options(words: str, columns: Sequence[str]) -> dict[str, str]:
    return {f"column {name}": words.format(name) for name in columns}


def _columns(ticked: list[str]) -> list[str]:
    return [option.removeprefix("column ") for option in ticked if option.startswith("column ")]
