"""Notes and refusals are records, and every remedy that the product can give runs and settles its note."""

import ast
import copy
import io
import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from made_up import class_effects, grid_of

import errorstrata as es
from errorstrata.cli import main
from errorstrata.files.tables import read_by_line
from errorstrata.notes import CODES, Note, WarningNote, announce, collecting, warn

RNG = np.random.default_rng


def noisy(data, *terms, sd=3.0, seed=1):
    rng = RNG(seed)
    return data.assign(y=20 + rng.normal(size=len(data)) + sum(class_effects(rng, data, t, sd) for t in terms))


def plots(*terms):
    return noisy(grid_of(Block=5, A=3, B=4), *terms)


def visits(count=4):
    return noisy(grid_of(Subject=24, Time=count).assign(G=lambda d: d.Subject % 2), "Subject", sd=1)


def spread(data, factor, sizes):
    return data.assign(y=20 + (data.y - 20) * np.array(sizes)[data[factor]])


def noisier_in_one_group(data):
    """Only the errors. The subjects' own effects are equally variable."""
    return data.assign(y=data.y + 9 * data.G * RNG(4).normal(size=len(data)))


def seeds():
    data = grid_of(G=4, Dish=10).assign(sown=RNG(1).integers(5, 60, 40))
    return data.assign(y=RNG(2).binomial(data.sown, np.array([0.02, 0.1, 0.3, 0.6])[data.G]))


def lognormal():
    data = grid_of(G=3, Unit=15)
    return data.assign(y=np.exp(2 * data.G + RNG(1).normal(0, 0.2, 45)))


def growth():
    return visits(6).assign(y=RNG(1).normal(size=(24, 6)).cumsum(axis=1).cumsum(axis=1).ravel())


def with_z(data, values):
    return data.assign(z=values + RNG(3).normal(size=len(data)))


def file_of(data):
    return data.to_csv(index=False)


def incomplete():
    return noisy(grid_of(Block=8, V=4).query("V != Block % 4"), "Block")


def written_once(data, column, keys):
    return data.assign(**{column: data[column].mask(data.duplicated(keys))})


def with_baseline():
    return visits().assign(z=lambda d: d.groupby("Subject").y.transform("first"))


def counts():
    return plots().assign(y=RNG(1).negative_binomial(2, 0.1, 60))


def case(code, data, formula="y ~ A*B", method="anova", **options):
    return pytest.param(code, data, {"method": method, "formula": formula, **options}, id=f"{code} {formula} {options}")


SERIES = {"method": "reml", "formula": "y ~ G*Time", "blocks": "Subject"}
CASES = [
    case("missing-stratum", plots("Block.A"), blocks="Block"),
    case("missing-stratum", plots("Block.A"), "y ~ A*B + Error(Block)"),
    case("missing-stratum", plots("Block.A"), "y ~ Block + A*B", "reml"),
    case("overdispersion", plots().assign(v=0.01), method="reml", unit_variances="v"),
    case("missing-interaction", plots("A.B"), "y ~ A + B", blocks="Block"),
    case("unequal-variances", lognormal(), "y ~ G"),
    case("unequal-variances", spread(plots(), "B", [1, 1, 1, 9]), blocks="Block"),
    case(
        "unequal-variances",
        spread(spread(noisy(grid_of(A=2, B=2, U=25)), "A", [1, 9]), "B", [1, 9]),
        method="reml",
        variance="diag(A)",
    ),
    case("unequal-variances", noisier_in_one_group(visits()), **SERIES, ar1="Time"),
    case("sphericity", growth(), "y ~ G*Time", blocks="Subject"),
    case("sphericity", growth(), **SERIES),
    case("counts", seeds(), "y ~ G"),
    case("counts", seeds().assign(y=lambda d: d.y / d.sown), "y ~ G"),
    case(
        "counts", grid_of(G=3, U=30).assign(y=lambda d: RNG(1).binomial(1, np.array([0.03, 0.5, 0.97])[d.G])), "y ~ G"
    ),
    case("gathered-losses", visits().query("G == 0 or Subject > 16 or Time < 2"), "y ~ G*Time", blocks="Subject"),
    case(
        "unequal-sizes",
        noisy(grid_of(Pen=8, Pig=6).query("Pig <= Pen").assign(G=lambda d: d.Pen % 2)),
        "y ~ G",
        blocks="Pen",
    ),
    case("plots-left-out", plots().assign(y=lambda d: d.y.mask((d.Block == 0) == (d.B < 2))), "y ~ B", blocks="Block"),
    case("several-strata", incomplete(), "y ~ V", blocks="Block"),
    case("no-error", noisy(grid_of(Block=4, V=4).query("V != Block")), "y ~ V", blocks="Block"),
    case("type-matters", plots().iloc[5:].drop(columns="Block")),
    case("order-of-terms", plots().iloc[5:], "y ~ A + B"),
    case("not-orthogonal", plots().assign(Row=RNG(1).integers(5, size=60)), blocks="Block + Row"),
    case("reused-labels", noisy(grid_of(G=2, Subject=5, Time=3)), "y ~ G*Time", blocks="Subject/Time"),
    case("measurement-as-factor", with_z(plots(), 0), "y ~ A*z"),
    case("measurement-as-factor", with_z(plots(), 0).round({"z": 1}), "y ~ A + z"),
    case("unequal-slopes", with_z(plots(), 0).assign(y=lambda d: d.y + 3 * d.A * d.z), covariates="z"),
    case("not-a-power", plots(), "y ~ A*B^2"),
    case("slope-on-a-factor", visits(), "y ~ Time + (Time|Subject)", "reml"),
    case("input", visits(), "y ~ Time + (Time|Subject)", numeric="Time"),
    case("formula", plots().assign(A=lambda d: d.A.map("t{}".format)), covariates="A"),
    case("covariate-affected", with_z(plots(), 9 * plots().B), covariates="z"),
    case("baseline-in-response", with_baseline(), "y ~ G*Time", blocks="Subject", covariates="z"),
    case("unadjusted", with_z(noisy(grid_of(Block=2, A=2, B=5)), 0), blocks="Block/A", covariates="z"),
    case("sequential-tests", visits(), **SERIES, ar1="Time", ss_type=1),
    case("unequal-steps", visits().assign(Time=lambda d: d.Time**2), **SERIES, ar1="Time"),
    case(
        "ambiguous-series",
        noisy(grid_of(Row=5, Col=5).assign(Time=lambda d: (d.Row + d.Col) % 5)),
        "y ~ Time",
        "reml",
        blocks="Row + Col",
        ar1="Time",
    ),
    case(
        "kinship-as-errors",
        noisy(grid_of(gen=30)),
        "y ~ 1",
        "reml",
        variance="known(gen)",
        known={"gen": pd.DataFrame(np.kron(np.eye(10), 0.5 + 0.5 * np.eye(3)))},
    ),
    case("overdispersion", counts(), method="glmm", family="poisson", dispersion="none"),
    case("input", visits(), **SERIES, ar1="Time", variance="Subject.ar1(Time)"),
    case("input", counts(), method="glmm", family="poisson", dispersion="none", variance="diag(A)"),
    case("input", counts().assign(y=lambda d: d.y % 2), method="glmm", family="binomial", dispersion="scale"),
    case("sparse-counts", counts().assign(y=lambda d: d.y // 25), "y ~ A", "glmm", family="poisson", blocks="Block"),
    case("ordered-scores", plots().assign(y=RNG(1).integers(1, 6, 60)), blocks="Block"),
    case("data", counts().assign(y=lambda d: d.y / 3), method="glmm", family="poisson"),
    case("data", counts().assign(y=lambda d: d.y // 9 / 3), method="glmm", family="gamma"),
    case("input", counts(), method="glmm", family="poisson", dispersion="scale", estimation="laplace"),
    case(
        "skewed-errors",
        counts().assign(y=lambda d: d.y + 1),
        method="glmm",
        family="gamma",
        estimation="pseudo-likelihood",
    ),
    case("design", counts().query("Block == 0"), method="glmm", family="poisson"),
    case("missing-value-code", file_of(plots().assign(y=lambda d: d.y.mask(d.index == 3, -999)))),
    case("data", file_of(plots().assign(y=lambda d: d.y.astype(object).mask(d.index == 3, "lodged")))),
    case("data", file_of(written_once(plots().astype({"Block": str}), "Block", "Block")), blocks="Block"),
    case(
        "written-once",
        file_of(written_once(visits().assign(z=lambda d: d.Subject**2), "z", "Subject")),
        "y ~ G",
        blocks="Subject",
        covariates="z",
    ),
    case("decimal-mark", "A;y\n" + "".join(f"{'ab'[at % 2]};{at + 1}.{100 + 7 * at}\n" for at in range(12)), "y ~ A"),
]


def outcome(data, method, formula, read=None, **options):
    """The notes of an analysis, or its refusal alone."""
    try:
        data = read_by_line(io.StringIO(data), **(read or {})) if isinstance(data, str) else data
        return list(getattr(es, method)(formula, data, **options).notes)
    except es.InputError as error:
        return [error]


@pytest.mark.parametrize(("code", "data", "call"), CASES)
def test_each_remedy_runs_and_settles_its_note(code, data, call):
    found = outcome(data, **call)
    assert code in [note.code for note in found if note.remedies], found
    for note in (note for note in found if note.code == code):
        for remedy in map(dict, note.remedies):
            changes = {"read": remedy} if remedy.get("method") == "read_table" and remedy.pop("method") else remedy
            assert all(call.get(key) != value for key, value in changes.items())
            again = outcome(data, **call | changes)
            assert not any(isinstance(one, es.InputError) for one in again), (remedy, again)
            assert code not in [one.code for one in again], (remedy, again)


def calls_that_make_notes():
    for path in Path(es.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_note = isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("Note", "WarningNote", "warn")
            if is_note and isinstance(node.args[0], ast.Constant):
                yield path, node


def notes_in_the_source():
    """The code of each note that is written anywhere, and whether it has remedies."""
    return [(call.args[0].value, len(call.args) > 2) for _, call in calls_that_make_notes()]


PROGRAM_WORDS = re.compile(r"`|NaN|\w=|(?<![\w)-])--?[a-z]|\b[a-z]\w*_\w+|\b(?:anova|reml|glmm)\b")


@pytest.mark.parametrize(("code", "data", "call"), CASES)
def test_a_statement_has_none_of_the_programs_words(code, data, call):
    """No column in these cases has an underscore, so any such name is the program's."""
    for note in (note for note in outcome(data, **call) if isinstance(note, Note)):
        assert not PROGRAM_WORDS.findall(note.statement), note.statement
        assert note == f"{note.statement} {note.advice}".rstrip()


def test_no_statement_in_the_source_has_the_programs_words():
    """This reaches the notes that no case does, if their words stand in the call."""
    for path, call in calls_that_make_notes():
        pieces = [node.value for node in ast.walk(call.args[1]) if isinstance(node, ast.Constant)]
        assert not [piece for piece in pieces if PROGRAM_WORDS.search(str(piece))], f"{path}:{call.lineno}"


def test_statement_and_advice_stay_apart_wherever_a_note_is_rebuilt():
    note = WarningNote("counts", "It is so.", {"method": "glmm"}, advice="Use glmm.")
    assert note == "It is so. Use glmm."
    with pytest.warns(es.AnalysisWarning) as caught:
        announce([note])
    with collecting() as collected:
        warn("counts", "It is so.", {"method": "glmm"}, advice="Use glmm.")
    (accepted,) = announce([note], ["counts"])
    copies = [pickle.loads(pickle.dumps(note)), copy.copy(note), copy.deepcopy(note)]
    for again in [*copies, caught[0].message.args[0], *collected, accepted]:
        assert (again, again.statement, again.advice) == (note, "It is so.", "Use glmm.")
        assert (again.remedies, again.is_warning) == (note.remedies, again is not accepted)
    assert (note.prefixed("y: ").statement, note.prefixed("y: ")) == ("y: It is so.", "y: It is so. Use glmm.")
    assert note.reworded(f"{note} [counts]") == "It is so. Use glmm. [counts]"


@pytest.mark.parametrize("accept", [[], ["missing-stratum"]])
def test_an_analysis_of_many_responses_keeps_the_advice_apart(accept):
    (note,) = es.anova_many(["y"], "A*B", plots("Block.A"), blocks="Block", accept=accept).attrs["notes"]
    assert note.statement.endswith("This was seen in y.") and "blocks='Block/A'" in note.advice


def test_every_note_that_has_a_remedy_is_followed_here():
    followed = {one.values[0] for one in CASES} | {"unequal-precision", "times-permuted", "partly-tested", "carry-over"}
    assert {code for code, has_remedies in notes_in_the_source() if has_remedies} <= followed


def test_remedies_of_tables_and_plans_change_their_own_arguments(oats_fit):
    periods = es.Design(
        "T", grid_of(Subject=4, Period=4).assign(T=lambda d: (d.Subject + d.Period) % 4), blocks="Subject*Period"
    )
    uneven = es.anova("y ~ A*B", plots("Block.A"), blocks="Block/A")
    asked = [
        (lambda **k: es.randomize(periods, seed=1, **k), {}),
        (lambda **k: uneven.letters("A.B", **k), {"adjust": "scott-knott"}),
    ]
    for work, options in asked:
        with pytest.warns(es.AnalysisWarning) as caught:
            work(**options)
        (remedy,) = caught[0].message.args[0].remedies
        with warnings.catch_warnings(action="error"):
            work(**options | remedy)


def test_the_manual_has_a_paragraph_on_every_code():
    manual = (Path(__file__).parents[2] / "docs" / "notes.md").read_text("utf-8")
    assert {code for code, _ in notes_in_the_source()} == set(CODES)
    assert set(CODES) <= set(re.findall(r"^- \*\*`([a-z-]+)`", manual, re.M))


def test_an_accepted_warning_is_a_plain_note_in_every_analysis():
    data, accept = plots("Block.A"), {"blocks": "Block", "accept": ["missing-stratum"]}
    with warnings.catch_warnings(action="error"):
        found = [method("y ~ A*B", data, **accept).notes for method in (es.anova, es.reml)]
        found.append(es.anova_many(["y"], "A*B", data, **accept).attrs["notes"])
    assert all([(note.code, note.is_warning) for note in notes] == [("missing-stratum", False)] for notes in found)
    assert "randomized" in found[0][0]
    with pytest.raises(es.InputError, match="Did you mean 'missing-stratum'"):
        es.anova("y ~ A*B", data, accept="missing stratum")


def test_a_fit_accepts_the_warnings_of_its_tables_too():
    fit = es.anova("y ~ A*B", noisy(grid_of(Block=2, A=2, B=4)), blocks="Block/A", accept="few-df")
    with warnings.catch_warnings(action="error"):
        assert len(fit.compare("A", by="B")) == 4


def test_notes_and_refusals_keep_their_records_when_pickled():
    for data, call in (
        one.values[1:] for one in (CASES[0], next(one for one in CASES if one.values[0] == "not-orthogonal"))
    ):
        (note,) = outcome(data, **call)
        again = pickle.loads(pickle.dumps(note))
        assert (type(again), str(again), again.code, again.remedies) == (
            type(note),
            str(note),
            note.code,
            note.remedies,
        )


def test_fits_in_threads_keep_their_own_notes():
    trials = [plots("Block.A"), plots()] * 4
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda data: es.anova("y ~ A*B", data, blocks="Block"), trials))
    assert [len(fit.notes) for fit in fits] == [1, 0] * 4


def test_the_command_writes_a_remedy_as_flags(tmp_path):
    plots("Block.A").to_csv(tmp_path / "trial.csv", index=False)
    words = ["anova", str(tmp_path / "trial.csv"), "y ~ A*B", "-b", "Block"]
    printed = " ".join(CliRunner().invoke(main, words).stdout.split())
    assert "give --blocks Block/A" in printed and "[missing-stratum]" in printed
    assert "To follow this" not in CliRunner().invoke(main, [*words, "--accept", "missing-stratum"]).stdout
