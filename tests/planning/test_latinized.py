"""Plans whose blocks cross, and fields that are ragged."""

import pytest
from made_up import grid_of, warned

import errorstrata as es


@pytest.mark.parametrize(
    ("units", "blocks"),
    [
        ({"Rep": 3, "Row": 4, "Long": 3, "Col": 4}, "(Rep/Row)*(Long/Col)"),
        ({"Rep": 3, "Row": 4, "Col": 3, "Plot": 4}, "((Rep/Row)*Col)/Plot"),
    ],
)
def test_replicates_of_a_latinized_plan_stay_complete(units: dict[str, int], blocks: str) -> None:
    book = es.allocate({"Entry": 48}, units, blocks=blocks, seed=1)
    assert book.groupby("Rep")["Entry"].nunique().tolist() == [48, 48, 48]


def test_a_latinized_plan_that_exists_is_not_refused() -> None:
    units = {"Rep": 3, "Row": 6, "Long": 3, "Col": 2}
    book = es.allocate({"Entry": 36}, units, blocks="(Rep/Row)*(Long/Col)", seed=1)
    assert not book.duplicated(["Rep", "Entry"]).any()


def test_a_latinized_factorial_keeps_its_replicates_too():
    book = es.allocate(
        {"A": 3, "B": 4}, {"Rep": 3, "Row": 3, "Long": 2, "Col": 2}, blocks="(Rep/Row)*(Long/Col)", seed=1
    )
    assert not book.duplicated(["Rep", "A", "B"]).any()


def test_checks_on_a_ragged_field_get_a_warning():
    field = grid_of(Row=6, Col=6).query("Row + Col < 8")
    request = {"blocks": "Row*Col", "replicates": {1: 8}, "seed": 1}
    assert "field is irregular" in warned(lambda: es.allocate({"Entry": 12}, field, **request))[1]
    assert not warned(lambda: es.allocate({"Entry": 15}, grid_of(Row=6, Col=6), **request))[1]
