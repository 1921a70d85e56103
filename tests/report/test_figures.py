"""What the figures of means, covariates and plans show."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from trials import grid, with_data

import errorstrata as es
from errorstrata.api.reports import subject_of
from errorstrata.report.documents.of_records import REPORTED_MEANS, document_of
from errorstrata.report.pictures.canvas import as_svg
from errorstrata.report.pictures.illustrating import illustrated
from errorstrata.report.pictures.titles import retitled_file, titles_of

both = pytest.mark.parametrize("analyse", [es.anova, es.reml])


def pictures_of(fit):
    subject = subject_of(fit)
    document = illustrated(document_of(subject, None, REPORTED_MEANS), subject, "html")
    return {picture.name.split("-", 2)[2]: picture for picture in document.pictures()}


def heights_of_points(axes):
    return np.sort(
        np.concatenate([drawn.get_offsets()[:, 1] for drawn in axes.collections if hasattr(drawn, "get_sizes")])
    )


def varieties(count):
    data = with_data(grid(Block=3, G=count), 0, [("G",)], spread=3)
    return data.assign(G=data.G.map("Line {}".format))


@both
def test_the_points_of_a_whole_plot_treatment_are_the_means_of_whole_plots(analyse, oats):
    fit = analyse("yield ~ variety*nitrogen", oats, blocks="block/variety")
    whole, sub = (es.plot_means(fit, term, points=True).axes[0] for term in ("variety", "nitrogen"))
    assert_allclose(heights_of_points(whole), np.sort(oats.groupby(["block", "variety"])["yield"].mean()))
    assert_allclose(heights_of_points(sub), np.sort(oats["yield"]))


def test_counts_are_drawn_as_they_were_counted_even_zeros():
    data = grid(Block=4, A=3).assign(y=[0, 3, 9, 1, 4, 12, 0, 2, 7, 2, 5, 15])
    axes = pictures_of(es.glmm("y ~ A", data, blocks="Block", family="poisson"))["means-A"].figure.axes[0]
    assert_allclose(heights_of_points(axes), np.sort(data.y), atol=1e-9)


def test_limits_are_the_tables_and_leave_no_empty_panel(oats_fit):
    (axes,) = es.plot_means(oats_fit, "variety", bars="limits").axes
    ends = [bar[:, 1] for bar in axes.collections[0].get_segments()]
    assert_allclose(ends, oats_fit.means("variety")[["lower", "upper"]])


def test_a_report_has_letters_only_after_a_significant_f_test_and_says_what_it_draws(oats_fit):
    pictures = pictures_of(oats_fit)
    variety, nitrogen = pictures["means-variety"], pictures["means-nitrogen"]
    assert not variety.figure.axes[0].texts and "letter" not in variety.caption
    assert [text.get_text() for text in nitrogen.figure.axes[0].texts] == ["d", "c", "b", "a"]
    assert "not adjusted" in nitrogen.caption and "means of the block.variety units" in variety.caption
    titles = [axes.get_title("left") for axes in pictures["residuals"].figure.axes]
    assert list(filter(None, titles)) == ["block.variety (10 df)", "block.variety.nitrogen (45 df)"]


@pytest.mark.parametrize("random", [None, "G"])
def test_many_varieties_are_ranked_and_no_label_is_lost_or_touches_another(random):
    data = varieties(110)
    fit = es.reml("y ~ G", data, blocks="Block", random=random)
    figure = pictures_of(fit)["predictions-G" if random else "means-G"].figure
    figure.canvas.draw()
    labels = [label for axes in figure.axes for label in axes.get_yticklabels()]
    assert [label.get_text() for label in labels] == list(data.groupby("G").y.mean().sort_values().index[::-1])
    boxes = [label.get_window_extent() for label in labels]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert (figure.get_size_inches() <= [6.7, 8.8]).all()


@both
@pytest.mark.parametrize(("covariate", "mean"), [("z", np.mean), ("log(z)", lambda z: np.exp(np.log(z).mean()))])
@pytest.mark.parametrize("term", ["A", "B"])
def test_each_line_passes_through_its_adjusted_mean_at_the_covariates_mean(analyse, covariate, mean, term):
    data = with_data(grid(Block=5, A=3, B=4), 0, [("Block",), ("Block", "A")], spread=3)
    data = data.assign(z=data.z - data.z.min() + 5)
    fit = analyse("y ~ A*B", data, blocks="Block/A", covariates=covariate)
    axes, adjusted = es.plot_curves(fit, "z", by=term).axes[0], fit.means(term)["mean"]
    lines = axes.lines[: 2 * len(adjusted) : 2]
    assert_allclose([np.interp(mean(data.z), *line.get_data()) for line in lines], adjusted, atol=1e-4)
    marks = np.vstack([drawn.get_offsets() for drawn in axes.collections[1::2]])
    assert marks[:, 0].tolist() == approx([mean(data.z)] * len(adjusted))
    assert_allclose(marks[:, 1], adjusted)


def test_a_covariate_has_its_picture_even_with_too_many_treatments_for_lines():
    picture = pictures_of(es.anova("y ~ G", varieties(14), blocks="Block", covariates="z"))["covariate-z"]
    assert "averaged over treatments" in picture.caption


def test_new_titles_stay_plain_text_and_leave_the_picture_as_it_was(oats_fit):
    pictures = pictures_of(oats_fit)
    picture = pictures["means-nitrogen"]
    svg = retitled_file(picture, "svg", "<b>$x^$", "N, $cwt$", None).decode()
    assert all(f">{text}</text>" in svg for text in ("&lt;b&gt;$x^$", "N, $cwt$", "yield"))
    assert retitled_file(picture, "pdf", "$x^$").startswith(b"%PDF")
    assert retitled_file(picture, "png", y_title="$x^$").startswith(b"\x89PNG")
    assert titles_of(picture) == ("", "nitrogen", "yield") and b"cwt" not in as_svg(picture.figure)
    assert titles_of(pictures["residuals"]) == ("", None, "residual")
    for kind, title in (("exe", ""), ("pdf", "水稻")):
        with pytest.raises(es.InputError):
            retitled_file(picture, kind, title)


@pytest.mark.parametrize("width", [2, 4, 8])
def test_a_map_names_its_axes_and_each_block_beside_or_on_its_plots(width):
    book = es.allocate({"V": 4}, {"Block": 4, "Plot": 4}, blocks="Block/Plot", seed=1, width=width)
    axes = es.plot_field(book, outline="Block").axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Field column", "Field row")
    names = axes.child_axes[0].texts
    assert [name.get_text() for name in names] == [f"Block {block}" for block in range(1, 5)]
    for name, (_, plots) in zip(names, book.groupby("Block"), strict=True):
        assert plots.field_row.min() - 1.5 <= name.get_position()[1] < plots.field_row.max() - 0.5
