"""Times that were typed as text, and the series in which they run."""

import numpy as np
import pandas as pd
import pytest
from messages import said
from pytest import approx
from trials import grid, with_data

import errorstrata as es


@pytest.mark.parametrize("blocks", ["Subject/Time + Rater", "Rater + Subject"])
def test_a_crossed_term_does_not_cut_a_series(blocks):
    rng, data = np.random.default_rng(2), grid(Subject=12, Time=8)
    data["Rater"] = (data.Time + data.Subject // 3) % 4
    lags = np.abs(np.subtract.outer(range(8), range(8)))
    errors = np.linalg.cholesky(np.kron(np.eye(12), 0.8**lags + 0.3)) @ rng.normal(size=96)
    data["y"] = (errors + rng.normal(size=4)[data.Rater]).round(2)
    assert es.reml("y ~ Time", data, blocks=blocks, ar1="Time").rho == approx(0.786, abs=0.003)  # dense REML


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (["28/05/2024", "11/06/2024", "25/06/2024", "23/07/2024"], [0, 14, 28, 56]),
        (["5/28/24", "6/11/24", "6/25/24", "7/23/24"], [0, 14, 28, 56]),
        (["28.05.", "11.06.", "25.06.", "23.07."], [0, 14, 28, 56]),
        (["28 May", "11 June", "25 June", "23 July"], [0, 14, 28, 56]),
        (["Nov", "Dec", "Jan", "Mar"], [0, 1, 2, 4]),
        (["abril", "mayo", "junio", "agosto"], [0, 1, 2, 4]),
        (["9:00", "10:00", "11:00", "13:00"], [0, 1, 2, 4]),
    ],
)
def test_times_typed_as_text_are_read_as_times(labels, times):
    data = with_data(grid(Plot=15, Visit=4), 1, [("Plot",)])
    typed, plain = (data.assign(T=np.array(values)[data.Visit]) for values in (labels, times))
    for result in (
        lambda d: es.reml("y ~ T", d, blocks="Plot/T", ar1="T").loglik,
        lambda d: es.reml("y ~ T", d, variance="Plot.ar1(T)").loglik,
        lambda d: es.anova("y ~ T", d, blocks="Plot").contrast("T", "poly").F.tolist(),
    ):
        assert result(typed) == approx(result(plain))


def test_times_that_cannot_be_ordered_are_refused_or_doubted():
    data = with_data(grid(Plot=6, Visit=3), 1)
    dates, words = (
        data.assign(T=np.array(labels)[data.Visit])
        for labels in (["01/06/2024", "02/05/2024", "03/07/2024"], ["pre", "mid", "post"])
    )
    assert "more than one way" in said(lambda: es.reml("y ~ T", dates, blocks="Plot/T", ar1="T"))
    assert "more than one way" in said(lambda: es.anova("y ~ T", dates).contrast("T", "poly"))
    assert "mid, post and pre" in said(lambda: es.reml("y ~ T", words, blocks="Plot/T", ar1="T"))


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (["Apr", "May", "Nov"], [4, 5, 11]),
        (["Oct", "Mar", "May"], [0, 5, 7]),
        (["Mon", "Tue", "Sat"], [0, 1, 5]),
        (["20:00", "23:00", "05:00"], [0, 3 / 24, 9 / 24]),
    ],
)
def test_times_that_may_wrap_round_need_their_order(labels, times):
    data = with_data(grid(Plot=6, Visit=3), 1)
    typed, plain = (data.assign(T=np.array(values)[data.Visit]) for values in (labels, times))
    assert "order=" in said(lambda: es.anova("y ~ T", typed).trends("T"))
    typed["T"] = pd.Categorical(typed["T"], labels, ordered=True)
    assert es.anova("y ~ T", typed).trends("T").estimate[1] == approx(np.polyfit(plain["T"], plain.y, 1)[0])


@pytest.mark.parametrize(
    "labels", ["12:00 18:00 00:00 06:00", "08:00 14:00 20:00 02:00", "24-05-28 24-06-11 24-06-25 24-07-09"]
)
def test_times_that_the_rows_or_their_span_put_in_doubt_are_refused(labels):
    data = with_data(grid(Plot=3, Visit=4), 0).assign(T=lambda d: np.array(labels.split())[d.Visit])
    assert "more than one way" in said(lambda: es.anova("y ~ T", data).contrast("T", "poly"))


@pytest.mark.parametrize(
    ("labels", "days"),
    [
        ("15-Sep-98 15-Sep-99 15-Sep-00 15-Sep-01", [0, 365, 731, 1096]),
        ("28/05/24 11/06/24 25/06/24 09/07/24", [0, 14, 28, 42]),
        ("00:00 06:00 12:00 18:00", [0, 0.25, 0.5, 0.75]),
    ],
)
def test_short_years_and_a_whole_day_are_read_in_order(labels, days):
    data = with_data(grid(Plot=3, Visit=4), 0).assign(T=lambda d: np.array(labels.split())[d.Visit])
    slope = np.polyfit(np.array(days)[data.Visit], data.y, 1)[0]
    assert es.anova("y ~ T", data).trends("T").estimate[1] == approx(slope)


def test_ar1_says_when_two_block_terms_could_be_the_series():
    data = with_data(grid(Cow=6, Week=6), 0).assign(Pen=lambda d: (d.Cow + d.Week) % 6)
    assert "Pen/Week or Cow/Week" in said(lambda: es.reml("y ~ Week", data, blocks="Pen + Cow", ar1="Week"))
    assert "a series too" not in said(lambda: es.reml("y ~ Week", data, blocks="Pen + Cow/Week", ar1="Week"))


@pytest.mark.parametrize(
    "labels",
    [
        [20231218, 20240101, 20240115, 20240129],
        ["27042016", "11052016", "25052016", "08062016"],
        [27042016, 11052016, 25052016, 8062016],
    ],
)
def test_dates_with_no_separators_are_dates(labels):
    data = with_data(grid(Plot=8, Visit=4), 0).assign(T=lambda d: np.array(labels)[d.Visit])
    assert es.anova("y ~ T", data).trends("T").estimate[1] == approx(np.polyfit(14 * data.Visit, data.y, 1)[0])
    as_dates, as_visits = (es.reml(f"y ~ {time}", data, blocks=f"Plot/{time}", ar1=time) for time in ("T", "Visit"))
    assert as_dates.rho == approx(as_visits.rho, abs=1e-5)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["12-11-06", "12-12-06", "13-01-06", "13-02-06"], "more than one way"),
        (["8:00", "11:00", "2:00", "5:00"], "more than one way"),
        ([28.05, 11.06, 25.06, 16.07], "look like days and months"),
    ],
)
def test_times_that_would_reverse_a_trend_are_doubted(labels, message):
    data = with_data(grid(Plot=8, Visit=4), 0).assign(T=lambda d: np.array(labels)[d.Visit])
    assert message in said(lambda: es.anova("y ~ T", data).contrast("T", "poly"))
    assert message in said(lambda: es.anova("y ~ T", data).trends("T"))
    assert message in said(lambda: es.reml("y ~ T", data, blocks="Plot/T", ar1="T"))


def test_a_clock_of_twelve_hours_follows_a_declared_order():
    labels = ["8:00", "11:00", "2:00", "5:00"]
    data = with_data(grid(Plot=3, Visit=4), 0).assign(T=lambda d: pd.Categorical.from_codes(d.Visit, labels, True))
    assert es.anova("y ~ T", data).trends("T").estimate[1] == approx(np.polyfit(data.Visit / 8, data.y, 1)[0])
