"""`allocate`: the designs that it finds, their randomization, and what it refuses."""

import hashlib
from collections import Counter

import dense
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from trials import grid

import errorstrata as es


def efficiency_factors(book, factor, *block_terms):
    """From n x n projectors."""
    mean = dense.projector(np.ones(len(book)))
    contrasts = dense.projector(dense.indicators(book, [factor])) - mean
    blocks = dense.projector(*(dense.indicators(book, term.split(".")) for term in block_terms))
    return np.linalg.eigvalsh(contrasts - contrasts @ blocks @ contrasts)[-dense.rank(contrasts) :]


def efficiency(book, factor, *block_terms):
    return stats.hmean(efficiency_factors(book, factor, *block_terms).clip(0))


def is_complete(book, factor, *within):
    return all(
        (pd.crosstab([book[name] for name in term.split(".")], book[factor]) == 1).all(axis=None) for term in within
    )


def blocks_of(*sizes):
    return pd.DataFrame([(b, p) for b, size in enumerate(sizes) for p in range(size)], columns=["Block", "Plot"])


@pytest.mark.parametrize("size", [2, 5, 6, 12, 20])
@pytest.mark.filterwarnings("ignore:The 4 plots leave no df")
def test_rows_and_columns_of_one_size_give_a_latin_square(size):
    book = es.allocate({"T": size}, {"Row": size, "Col": size}, blocks="Row*Col", seed=size)
    assert is_complete(book, "T", "Row", "Col")


@pytest.mark.parametrize(("entries", "blocks", "size"), [(7, 7, 3), (6, 10, 3), (9, 12, 3), (13, 13, 4), (11, 11, 5)])
def test_every_pair_meets_equally_often_where_that_is_possible(entries, blocks, size):
    book = es.allocate({"T": entries}, {"Block": blocks, "Plot": size}, blocks="Block/Plot", seed=1)
    incidence = pd.crosstab(book["T"], book.Block).to_numpy()
    meetings = (incidence @ incidence.T)[np.triu_indices(entries, 1)]
    assert set(meetings) == {blocks * size * (size - 1) // (entries * (entries - 1))}


def test_a_youden_square_has_complete_rows_and_balanced_columns():
    book = es.allocate({"T": 7}, {"Row": 3, "Col": 7}, blocks="Row*Col", seed=1)
    assert is_complete(book, "T", "Row")
    assert efficiency_factors(book, "T", "Row", "Col") == approx([7 / 9] * 6)


@pytest.mark.parametrize(("side", "replicates"), [(4, 5), (6, 3), (10, 3)])
def test_a_square_number_of_entries_gets_a_lattices_efficiency(side, replicates):
    book = es.allocate(
        {"T": side**2}, {"Rep": replicates, "Block": side, "Plot": side}, blocks="Rep/Block/Plot", seed=1
    )
    share = (side + 1) * (replicates - 1)
    assert is_complete(book, "T", "Rep")
    assert efficiency(book, "T", "Rep.Block") == approx(share / (share + replicates))


def test_three_squares_of_25_entries_are_a_balanced_lattice_square():
    book = es.allocate({"T": 25}, {"Rep": 3, "Row": 5, "Col": 5}, blocks="Rep/(Row*Col)", seed=1)
    assert efficiency_factors(book, "T", "Rep.Row", "Rep.Col") == approx([2 / 3] * 24)


def test_resolvable_rows_and_columns_beat_the_figure_of_blocksdesign():
    book = es.allocate({"T": 24}, {"Rep": 3, "Row": 4, "Col": 6}, blocks="Rep/(Row*Col)", seed=1)
    assert is_complete(book, "T", "Rep")
    assert efficiency(book, "T", "Rep.Row", "Rep.Col") > 0.592330


def test_crossed_coarse_blocks_stay_complete_while_their_cells_improve():
    book = es.allocate({"T": 10}, {"Row": 5, "Col": 5, "Plot": 2}, blocks="(Row*Col)/Plot", seed=1)
    assert is_complete(book, "T", "Row", "Col")
    # Two orthogonal Latin squares, one on the other: eight contrasts have the factor 1/2, and one has 1.
    assert efficiency(book, "T", "Row.Col") == approx(9 / 17)


def test_split_and_strip_plots_keep_each_factor_to_its_own_units():
    units, applied_to = {"Block": 3, "Row": 2, "Col": 3, "Sub": 2}, {"A": "Block.Row", "B": "Col"}
    blocks = "Block/(Row*Col)/Sub"
    book = es.allocate({"A": 2, "B": 3, "C": 2}, units, blocks=blocks, applied_to=applied_to, seed=1)
    assert is_complete(book.drop_duplicates(["Block", "Row", "A"]), "A", "Block")
    assert is_complete(book.drop_duplicates(["Block", "Col", "B"]), "B", "Block")
    assert is_complete(book, "C", "Block.Row.Col")


def test_incomplete_whole_plots_still_have_every_combination_in_each_block():
    units = {"Block": 3, "Whole": 4, "Sub": 3}
    book = es.allocate({"A": 2, "B": 6}, units, blocks="Block/Whole/Sub", applied_to={"A": "Whole"}, seed=1)
    assert (book.groupby(["Block", "Whole"]).A.nunique() == 1).all()
    assert not book.duplicated(["Block", "A", "B"]).any()


def test_a_factorial_gives_up_its_highest_interactions():
    book = es.allocate(dict.fromkeys("ABCDE", 2), {"Block": 4, "Plot": 8}, blocks="Block/Plot", seed=1)
    lines = es.Design("A*B*C*D*E", book, blocks="Block/Plot").skeleton.query("stratum == 'Block'")
    # Three confounded terms multiply to nothing, so with five factors their orders add up to ten at most.
    assert sorted(lines.source.str.count(r"\.") + 1) == [3, 3, 4]


def test_checks_are_in_every_block_of_an_augmented_trial():
    entries = ["a", "b", *(f"new{n}" for n in range(20))]
    book = es.allocate({"T": entries}, {"Block": 4, "Plot": 7}, blocks="Block", replicates={"a": 4, "b": 4}, seed=1)
    counts = pd.crosstab(book["T"], book.Block)
    assert (counts.loc[["a", "b"]] == 1).all(axis=None) and (counts.iloc[2:].sum(axis=1) == 1).all()


def test_partial_replication_is_even_and_spread_over_the_sites():
    book = es.allocate({"T": 30}, {"Site": 2, "Block": 4, "Plot": 5}, blocks="Site/Block/Plot", seed=1)
    assert Counter(book["T"].value_counts()) == {1: 20, 2: 10}
    assert not book.duplicated(["Site", "T"]).any()
    assert efficiency_factors(book, "T", "Site.Block").min() > 0.05


def test_a_level_of_one_factor_shares_its_plots_among_the_others():
    book = es.allocate({"A": 3, "B": 2}, {"Plot": 16}, replicates={"A": {1: 8}}, seed=1)
    assert pd.crosstab(book.A, book.B).to_numpy().tolist() == [[4, 4], [2, 2], [2, 2]]


def test_a_table_of_units_keeps_its_rows_and_is_not_changed():
    units = blocks_of(3, 4, 4, 5, 4).assign(note=lambda d: np.arange(len(d))).sample(frac=1, random_state=1)
    before = units.copy()
    book = es.allocate({"T": 5}, units, blocks="Block/Plot", seed=1)
    assert units.equals(before)
    assert book[units.columns].equals(units.sort_values("note").reset_index(drop=True))
    assert not book.duplicated(["Block", "T"]).any() and set(book["T"].value_counts()) == {4}


def test_a_field_with_no_corners_gets_a_better_plan_than_chance_finds():
    units = grid(Row=5, Col=6).query("0 < Row + Col < 9")
    book = es.allocate({"T": 7}, units, blocks="Row*Col", seed=1)
    rng = np.random.default_rng(0)
    chance = max(efficiency(book.assign(T=rng.permutation(book["T"])), "T", "Row", "Col") for _ in range(100))
    assert efficiency(book, "T", "Row", "Col") > chance


def test_every_arrangement_of_a_small_split_plot_is_about_equally_likely():
    def arrangement(seed):
        units = {"Block": 2, "Whole": 2, "Sub": 2}
        book = es.allocate({"A": 2, "B": 2}, units, blocks="Block/Whole/Sub", applied_to={"A": "Whole"}, seed=seed)
        return (*book.A, *book.B)

    counts = Counter(map(arrangement, range(640)))
    assert len(counts) == 2**2 * 2**4
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


def test_pens_of_unequal_size_get_every_allocation_of_diets():
    pens = blocks_of(2, 3, 4, 5)
    books = (es.allocate({"T": 2}, pens, blocks="Block/Plot", applied_to={"T": "Block"}, seed=s) for s in range(120))
    counts = Counter(tuple(book.drop_duplicates(["Block", "T"])["T"]) for book in books)
    assert len(counts) == 6
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize(
    ("treatments", "units", "blocks", "digest"),
    [
        ({"T": 12}, {"Rep": 2, "Row": 3, "Col": 4}, "Rep/(Row*Col)", "3544e604b27f"),
        ({"A": 3, "B": 2, "C": 2}, {"Rep": 3, "Block": 2, "Plot": 6}, "Rep/Block/Plot", "af6b117b9475"),
        ({"T": 110}, {"Block": 12, "Plot": 11}, "Block/Plot", "100d270dabb9"),
    ],
)
def test_a_seed_gives_the_same_plan_on_every_machine(treatments, units, blocks, digest):
    # This guards stored seeds. Whether the plans are good is for the other tests.
    book = es.allocate(treatments, units, blocks=blocks, seed=1)
    assert hashlib.sha256(str(book.to_numpy().tolist()).encode()).hexdigest()[:12] == digest


BLOCKS = {"treatments": {"T": 6}, "units": {"Block": 4, "Plot": 6}, "blocks": "Block/Plot", "seed": 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"treatments": {"T": 30}}, "30 levels of T, but only 24 plots. One replicate needs 30"),
        ({"treatments": {"T": 22}}, "disconnected.*at most 21 levels, 25 or more plots"),
        ({"applied_to": {"T": "Block"}}, "6 levels of T, but only 4 units of Block"),
        ({"treatments": {"T": 4}, "units": {"R": 2, "C": 2, "P": 2}, "blocks": "(R*C)/P"}, "disconnected.*12 plots"),
        ({"replicates": {1: 20}}, "Give 25 plots, or make replicates add up to 19"),
        ({"treatments": {"T": 2}, "replicates": {1: 2, 2: 3}}, "add up to 24"),
        ({"treatments": {"T": 2, "U": list("abc")}, "replicates": {1: 2}}, "at least 3 for a level of T"),
        ({"treatments": {"T": 2, "U": 3}, "replicates": {1: 2}}, "a level of T and U"),
        ({"replicates": {7: 2}}, "no level"),
        ({"replicates": {1: 0}}, "1 or more"),
        ({"replicates": 3}, "give more units"),
        ({"applied_to": {"U": "Block"}}, "no treatment"),
        ({"applied_to": {"T": "Blok"}}, "Did you mean 'Block'"),
        ({"blocks": None}, "blocks='Block/Plot'"),
        ({"blocks": "Block/T"}, "applied_to"),
        ({"treatments": {"Plot": 6}}, "both a treatment and a column"),
        ({"treatments": {"T": ["a", "b", "a"]}}, "'a' more than once"),
        ({"treatments": {"T": ["a", None]}}, "empty level"),
        ({"treatments": {"T": {"a", "b"}}}, "a list"),
        ({"treatments": {"T": 1}}, "one level"),
        ({"treatments": ["a", "b"]}, "must map"),
        ({"units": {"Block": 10_000, "Plot": 10_000}}, "not 100,000,000"),
        ({"treatments": {"T": 4_000}, "units": {"Block": 2_000, "Plot": 4}}, "too large to search"),
        ({"responses": ["T"]}, "already a column"),
        ({"order": "snake"}, "'serpentine'"),
        ({"width": 0}, "plots across"),
        ({"blocks": "Block*Plot", "width": 8}, "Give 6, or a multiple"),
        ({"seed": None}, "whole number"),
    ],
)
def test_an_impossible_request_is_refused_with_what_would_work(changes, message):
    with pytest.raises(es.InputError, match=message):
        es.allocate(**BLOCKS | changes)


def test_a_plan_with_no_error_df_is_warned_of():
    with pytest.warns(es.AnalysisWarning, match="no df for error"):
        es.allocate({"T": 5}, {"Block": 2, "Plot": 3}, blocks="Block/Plot", seed=1)
