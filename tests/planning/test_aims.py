"""Plans for a model, for carry-over, for covariates and for spread; and sample sizes."""

import json
import shlex
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from scipy.spatial.distance import pdist
from trials import grid

import errorstrata as es
from errorstrata.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
STORED = json.loads((Path(__file__).parents[1] / "stored" / "allocate_seeds.json").read_text("utf-8"))
QUADRATIC = "(A + B + D)^2 + I(A**2) + I(B**2) + I(D**2)"
THREE_LEVELS = dict.fromkeys("ABD", [-1, 0, 1])


@pytest.mark.parametrize("stored", STORED, ids=lambda stored: str(stored["request"]["seed"]))
def test_a_released_request_keeps_its_plan(stored):
    book = es.allocate(**stored["request"])
    assert {name: book[name].tolist() for name in stored["plan"]} == stored["plan"]


def factors(*sizes):
    return {f"F{at}": size for at, size in enumerate(sizes)}


def has_strength(book, names, strength):
    tables = (book.groupby(list(chosen)).size().unstack().to_numpy() for chosen in combinations(names, strength))
    return all(np.ptp(counts) == 0 for counts in tables)


@pytest.mark.parametrize(
    ("sizes", "runs", "order", "strength"),
    [
        ([2] * 7, 8, 1, 2),
        ([2] * 8, 16, 1, 3),
        ([2] * 11, 12, 1, 2),
        ([2] * 19, 20, 1, 2),
        ([2] + [3] * 7, 18, 1, 2),
        ([4] * 5, 16, 1, 2),
        ([2] * 8, 64, 2, 4),
        ([3] * 5, 81, 2, 4),
    ],
)
def test_the_classical_orthogonal_arrays_are_found(sizes, runs, order, strength):
    treatments = factors(*sizes)
    book = es.allocate(treatments, {"Run": runs}, model=f"({' + '.join(treatments)})^{order}", seed=1)
    assert has_strength(book, treatments, strength)
    assert book.attrs["quality"]["d_efficiency"] == pytest.approx(1)


def test_a_half_of_four_factors_reports_its_aliases():
    book = es.allocate(factors(2, 2, 2, 2), {"Run": 8}, model="F0*F1 + F2 + F3", seed=1)
    signs = 2 * book.filter(like="F") - 3
    for row in book.attrs["quality"]["aliases"]:
        one, other = (signs[row[key].split(".")].prod(axis=1) for key in ("source", "alias"))
        assert abs(one @ other) / 8 == pytest.approx(row["correlation"])
    assert {"source": "F0.F1", "alias": "F2.F3", "correlation": 1} in book.attrs["quality"]["aliases"]


def quadratic_columns(runs):
    x = runs[list("ABD")].to_numpy(float).T
    return np.column_stack([np.ones(len(runs)), *x, *(a * b for a, b in combinations(x, 2)), *x**2])


def test_no_change_of_one_level_improves_a_split_plot_for_a_surface():
    book = es.allocate(
        THREE_LEVELS, {"Whole": 6, "Run": 4}, blocks="Whole/Run", applied_to={"A": "Whole"}, model=QUADRATIC, seed=1
    )
    weights = np.linalg.inv(np.eye(24) + (book.Whole.to_numpy()[:, None] == book.Whole.to_numpy()))

    def determinant(runs):
        return np.linalg.det(quadratic_columns(runs).T @ weights @ quadratic_columns(runs))

    changes = [("A", book.Whole == whole) for whole in range(1, 7)]
    changes += [(name, book.index == run) for name in "BD" for run in range(24)]
    others = [book.assign(**{name: book[name].mask(rows, level)}) for name, rows in changes for level in (-1, 0, 1)]
    assert max(map(determinant, others)) <= determinant(book) * (1 + 1e-6)
    quality, whole = book.attrs["quality"], quadratic_columns(grid(A=3, B=3, D=3) - 1)
    ratio = np.linalg.det(quadratic_columns(book).T @ quadratic_columns(book) / 24) / np.linalg.det(
        whole.T @ whole / 27
    )
    assert quality["d_efficiency"] == pytest.approx(ratio**0.1)
    assert [row["source"] for row in quality["terms"] if row["stratum"] == "Whole"] == ["A", "I(A**2)"]


def test_the_units_of_a_numeric_factor_change_nothing():
    years = {"A": [2019, 2020, 2021], "B": [0, 1e-6, 2e-6], "D": [1e6, 2e6, 3e6]}
    found = [
        es.allocate(levels, {"Run": 14}, model=QUADRATIC, seed=2).attrs["quality"] for levels in (THREE_LEVELS, years)
    ]
    assert found[1]["d_efficiency"] == pytest.approx(found[0]["d_efficiency"], rel=1e-5)


def test_variance_inflation_is_that_of_regression():
    book = es.allocate(factors(2, 2, 2, 2), {"Run": 7}, model="F0 + F1 + F2 + F3", seed=1)
    expected = np.linalg.inv(book.filter(like="F").corr()).diagonal()
    assert [row["variance_inflation"] for row in book.attrs["quality"]["terms"]] == pytest.approx(expected)


def test_runs_come_only_from_a_table_of_allowed_ones():
    allowed = (grid(A=5, B=5, D=3) - 1).query("A + B <= 3")
    book = es.allocate(
        allowed, {"Whole": 6, "Run": 3}, blocks="Whole/Run", applied_to={"A": "Whole"}, model=QUADRATIC, seed=1
    )
    assert len(book.merge(allowed)) == 18 and (book.groupby("Whole").A.nunique() == 1).all()
    assert np.linalg.matrix_rank(quadratic_columns(book)) == 10


def test_a_control_in_a_table_can_have_more_plots():
    table = pd.DataFrame({"Form": ["none", "urea", "urea"], "Rate": [0, 50, 100]})
    book = es.allocate(table, {"Block": 3, "Plot": 4}, blocks="Block/Plot", replicates={"none": 6}, seed=1)
    assert book.groupby(["Block", "Rate"]).size().tolist() == [2, 1, 1] * 3
    assert ((book.Form == "none") == (book.Rate == 0)).all()


@pytest.mark.parametrize(
    ("units", "options", "message"),
    [
        ({"Run": 9}, {}, "10 parameters, but there are only 9 runs"),
        (
            {"Whole": 2, "Run": 9},
            {"blocks": "Whole/Run", "applied_to": {"A": "Whole"}},
            "only 2 units of Whole. It needs 3",
        ),
        ({"Run": 20}, {"model": "A + B"}, "no term in D"),
        ({"Run": 20}, {"model": "A + B + D + I(A**2) + I(A**3)"}, r"estimate I\(A\*\*3\)"),
        ({"Run": 20}, {"model": "log(A) + B + D"}, "log"),
        ({"Run": 20}, {"replicates": {"A": {0: 8}}}, "one of the two"),
    ],
)
def test_a_model_that_cannot_be_planned_is_refused_with_numbers(units, options, message):
    with pytest.raises(es.InputError, match=message):
        es.allocate(THREE_LEVELS, units, seed=1, **{"model": QUADRATIC, **options})


def test_whole_plots_with_no_df_for_error_get_a_warning():
    with pytest.warns(es.AnalysisWarning, match="3 units of Whole leave no df"):
        es.allocate(
            THREE_LEVELS, {"Whole": 3, "Run": 6}, blocks="Whole/Run", applied_to={"A": "Whole"}, model=QUADRATIC, seed=1
        )


@pytest.mark.parametrize("more", ["-u Run=16", "-u Whole=6 -u Run=4 -b Whole/Run --applied-to A=Whole"])
def test_the_line_that_is_printed_analyses_the_plan_with_its_model(more, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = (
        f"allocate -t A=-1,0,1 -t B=-1,0,1 -t D=1,2,4 {more} --model 'A*B + D + I(A**2) + I(B**2)' --numeric D -o b.csv"
    )
    printed = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False).stdout
    assert "D-efficiency" in printed and "variance inflation" in printed
    book = pd.read_csv("b.csv")
    book.assign(**{"yield": np.random.default_rng(0).normal(size=len(book))}).to_csv("b.csv", index=False)
    found = CliRunner().invoke(
        main, [*shlex.split(printed.splitlines()[-1])[1:], "--format", "json"], catch_exceptions=False
    )
    rows = [row for row in json.loads(found.stdout)["table"] if row["source"] != "Residual"]
    assert [row["df"] for row in rows] == [1] * 6 and all(row["p"] for row in rows)


def following(book):
    ordered = book.sort_values("Period")
    return pd.crosstab(ordered.groupby("Subject")["T"].shift(), ordered["T"]).to_numpy()


@pytest.mark.parametrize(("count", "subjects", "periods"), [(4, 12, 4), (5, 10, 5), (8, 8, 8), (5, 20, 3), (4, 12, 2)])
def test_each_treatment_follows_each_other_equally_often(count, subjects, periods):
    book = es.allocate(
        {"T": count}, {"Subject": subjects, "Period": periods}, blocks="Subject*Period", carry_over="Period", seed=3
    )
    assert (following(book) == subjects * (periods - 1) // (count * (count - 1)) * (1 - np.eye(count))).all()
    assert np.ptp(pd.crosstab(book.Period, book["T"]).to_numpy()) == 0


def test_a_cross_over_that_is_not_balanced_says_so_and_its_remedy_settles_that():
    request = {"treatments": {"T": 4}, "units": {"Subject": 12, "Period": 4}, "blocks": "Subject*Period", "seed": 1}
    with pytest.warns(es.AnalysisWarning, match="not balanced for carry-over") as caught:
        book = es.allocate(**request)
    note, counts = caught[0].message.args[0], following(book)[~np.eye(4, dtype=bool)]
    assert f"from {counts.min()} to {counts.max()} times" in note
    assert es.allocate(**request, **note.remedies[0]).attrs["quality"]["carry_over"] == [3, 3]


def test_covariates_are_balanced_within_blocks_with_the_efficiency_that_is_reported():
    units = grid(Block=4, Plot=5).assign(weight=np.random.default_rng(0).normal(30, 4, 20))
    books = [es.allocate({"T": 5}, units, blocks="Block/Plot", covariates="weight", seed=seed) for seed in range(4)]
    for book in books:
        treatments, error = es.anova("weight ~ T", book, blocks="Block").table.iloc[-2:].itertuples()
        assert book.attrs["quality"]["covariates"][0]["cov_ef"] == pytest.approx(1 / (1 + treatments.ms / error.ss))
        assert treatments.F < 0.25 and not book.duplicated(["Block", "T"]).any()
    assert len({tuple(pd.factorize(book["T"])[0]) for book in books}) == 4


def test_whole_plots_are_balanced_too():
    units = grid(Whole=12, Sub=2).assign(soil=lambda d: np.sin(d.Whole**2.0) + 0.1 * np.cos(np.arange(24.0) ** 2))
    book = es.allocate(
        {"A": 2, "B": 2}, units, blocks="Whole/Sub", applied_to={"A": "Whole"}, covariates="soil", seed=1
    )
    assert es.anova("soil ~ A", book, blocks="Whole").table.F[0] < 0.2


@pytest.mark.parametrize("blocks", ["Row/Col", "Row*Col"])
def test_spread_moves_an_entrys_plots_apart_and_keeps_the_efficiency(blocks):
    plain, apart = (
        es.allocate({"T": 48}, {"Row": 8, "Col": 8}, blocks=blocks, spread=spread, seed=1) for spread in (False, True)
    )

    def distances(book):
        return np.concatenate([pdist(own[["field_row", "field_col"]]) for _, own in book.groupby("T")])

    assert distances(apart).min() > 2 > distances(plain).min()
    pd.testing.assert_frame_equal(*(es.Design("T", book, blocks=blocks).skeleton for book in (plain, apart)))


def test_spread_keeps_checks_from_being_neighbours():
    book = es.allocate(
        {"T": 50}, {"Block": 6, "Plot": 10}, blocks="Block/Plot", replicates={1: 6, 2: 6}, spread=True, seed=1
    )
    assert pdist(book.query("T < 3")[["field_row", "field_col"]]).min() > 1
    assert book.query("T < 3").groupby(["Block", "T"]).size().tolist() == [1] * 12


def fewest(df, den_df, shift, step=1):
    def power(r):
        return stats.ncf.sf(stats.f.isf(0.05, df, den_df(r)), df, den_df(r), shift(r))

    return next((r, power(r)) for r in range(2 * step, 999, step) if power(r) >= 0.8)


def test_sample_sizes_are_those_of_the_non_central_f():
    data = grid(Block=3, A=3, B=4).assign(Whole=lambda d: 3 * d.Block + d.A)
    design, components = es.Design("A*B", data, blocks="Block/Whole"), {"Block": 1, "Block.Whole": 0.5, "Units": 1}
    table = es.sample_size(design, components, means={"A": [0, 0, 1], "B": [0, 0, 0, 1]}, replicate="Block")
    expected = [
        fewest(2, lambda r: 2 * (r - 1), lambda r: 4 * r * (2 / 3) / 3),
        fewest(3, lambda r: 9 * (r - 1), lambda r: 3 * r * 0.75),
    ]
    assert table[["replicates", "power"]].to_numpy() == pytest.approx(np.array(expected))
    curve = es.plot_power(table).axes[0].lines[0]
    assert (np.diff(curve.get_ydata()) > 0).all() and curve.get_xdata().max() > table.replicates.max()


def test_subjects_in_groups_are_added_a_group_at_a_time_and_so_are_units_without_blocks():
    data = grid(Subject=6, Time=2).assign(G=lambda d: d.Subject // 3)
    design, means = es.Design("G*Time", data, blocks="Subject"), {"G": [0, 1]}
    found = es.sample_size(design, {"Subject": 1, "Units": 1}, means=means, replicate="Subject")
    assert found.replicates[0] == fewest(1, lambda r: r - 2, lambda r: r / 4 / 1.5, 2)[0]
    assert es.sample_size(es.Design("G", grid(G=2)), {"Units": 1}, means=means).replicates[0] == 17


def test_more_blocks_cannot_make_up_for_too_few_sites():
    design = es.Design("V", grid(Site=3, Block=2, V=2), blocks="Site/Block + Site.V")
    components = {"Site": 1, "Site.Block": 1, "Site.V": 1, "Units": 1}
    with pytest.warns(es.AnalysisWarning, match="No number of replicates"):
        assert es.sample_size(design, components, means={"V": [0, 1]}, replicate="Block").replicates.isna().all()


def test_the_command_gives_sample_sizes_and_draws_their_curve(tmp_path):
    command = shlex.split(
        "design T -b Block -f Block=3 -f T=2 --component Block=1 --component Units=1 --effect T=0,1 --sample-size Block"
    )
    found = json.loads(CliRunner().invoke(main, [*command, "--format", "json"]).stdout)
    assert found["sample_size"][0]["replicates"] == fewest(1, lambda r: r - 1, lambda r: r / 2)[0]
    CliRunner().invoke(main, [*command, "-o", str(tmp_path / "size.html")], catch_exceptions=False)
    assert "Power against replication" in (tmp_path / "size.html").read_text("utf-8")


def test_a_long_search_tells_the_time_that_is_left_even_off_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr("errorstrata.progress.LINE_SECONDS", 0.0)
    monkeypatch.setattr("errorstrata.progress.DELAY_SECONDS", -1.0)
    es.allocate(factors(2, 2, 2), {"Run": 4}, model="F0 + F1 + F2", seed=1)
    assert "s left" in capsys.readouterr().err


@pytest.mark.parametrize("names", [["Jan", "Feb", "Mar", "Apr"], ["Spring", "Summer", "Autumn", "Winter"]])
def test_named_periods_follow_each_other_in_their_own_order(names):
    units = grid(Subject=4, Place=4).assign(Period=lambda d: np.array(names)[d.Place])
    book = es.allocate({"T": 4}, units, blocks="Subject*Period", carry_over="Period", seed=1)
    assert (following(book.assign(Period=book.Place)) == 1 - np.eye(4)).all()


@pytest.mark.parametrize(
    ("treatments", "subjects", "periods", "applied_to"),
    [
        ({"G": 2, "T": 2}, 8, 2, {"G": "Subject"}),
        ({"G": 2, "T": 3}, 12, 3, {"G": "Subject"}),
        ({"G": 2, "T": 3}, 6, 3, None),
    ],
)
def test_balance_for_carry_over_costs_a_factorial_no_efficiency(treatments, subjects, periods, applied_to):
    units, blocks = {"Subject": subjects, "Period": periods}, "Subject*Period"
    books = (
        es.allocate(treatments, units, blocks=blocks, applied_to=applied_to, carry_over=way, seed=1)
        for way in (None, "Period")
    )
    pd.testing.assert_frame_equal(*(es.Design("G*T", book, blocks=blocks).skeleton for book in books))


def test_pens_of_different_sizes_are_balanced():
    units = pd.DataFrame({"Pen": np.repeat(range(8), range(3, 11))}).assign(weight=lambda d: np.sqrt(d.Pen))
    book = es.allocate({"T": 2}, units, blocks="Pen", applied_to={"T": "Pen"}, covariates="weight", seed=6)
    (found,) = book.attrs["quality"]["covariates"]
    assert found["cov_ef"] >= found["by_chance"] and (book.groupby("Pen")["T"].nunique() == 1).all()
    assert es.anova("weight ~ T", book.drop_duplicates("Pen")).table.F[0] < 0.7


def test_in_a_constrained_region_each_term_is_reported_as_it_was_written():
    region = grid(A=11, B=11).query("-1 <= A - B <= 1")
    book = es.allocate(region, {"Run": 8}, model="A + B", numeric=["A", "B"], seed=1)
    found = [row["variance_inflation"] for row in book.attrs["quality"]["terms"]]
    assert found == pytest.approx([1 / (1 - book.A.corr(book.B) ** 2)] * 2)
    blends = (grid(A=3, B=3, D=3) / 2).query("A + B + D == 1")
    quality = es.allocate(blends, {"Run": 9}, model="0 + A + B + D", numeric=list("ABD"), seed=1).attrs["quality"]
    assert [row["variance_inflation"] for row in quality["terms"]] == [1] * 3 and not quality["aliases"]


def test_the_analysis_of_a_table_with_a_control_tests_the_control(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text("N,S\nnone,none\nlow,a\nlow,b\nhigh,a\nhigh,b\n")
    printed = CliRunner().invoke(main, shlex.split("allocate --combinations t.csv -u Run=10 --model N*S")).stdout
    assert printed.splitlines()[-1].split() == ["errorstrata", "anova", "book.csv", '"yield', "~", 'N*S"']


def test_sample_sizes_count_what_a_user_would():
    assert es.sample_size(es.Design("T", grid(T=3, Unit=5)), {"Units": 1}, means={"T": [0, 0, 1]}).replicates[0] == 16
    data = grid(Site=3, Place=2, V=2).assign(Block=lambda d: 10 * d.Site + d.Place)
    design, components = es.Design("V", data, blocks="Site/Block"), {"Site": 1, "Site.Block": 1, "Units": 1}
    found = es.sample_size(design, components, means={"V": [0, 1]}, replicate="Block")
    assert found.replicates[0] == fewest(1, lambda r: r - 1, lambda r: r / 2, 3)[0]
