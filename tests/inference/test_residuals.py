"""Large residuals are judged by their own standard errors, as dense matrices give them."""

import json

import dense
import numpy as np
import pytest
from trials import grid, with_data

import errorstrata as es


def named(fit, folder):
    rows = json.loads(es.write_report(fit, folder / "fit.json").read_text())["large_residuals"]
    return {row["stratum"]: row["standardized"] for row in reversed(rows)}


@pytest.mark.parametrize("lost", [0, 3])
@pytest.mark.parametrize("is_orthogonal", [True, False])
def test_a_plot_is_studentized_as_in_least_squares(lost, is_orthogonal, tmp_path):
    data = with_data(grid(Block=6, V=5), 1, [("Block",)])
    data = data if is_orthogonal else data[data.Block % 5 != data.V].reset_index(drop=True)
    data.loc[4, "y"] += 9
    data.loc[[10, 15, 20][:lost], "y"] = np.nan
    seen = data.dropna()
    left = np.eye(len(seen)) - dense.projector(dense.indicators(seen, ["Block"]), dense.indicators(seen, ["V"]), seen.z)
    residuals = left @ seen.y.to_numpy()
    right = residuals[4] / np.sqrt(left[4, 4] * residuals @ residuals / np.trace(left))
    assert named(es.anova("y ~ V", data, blocks="Block", covariates="z"), tmp_path)["Units"] == pytest.approx(right)


def test_a_whole_plot_is_studentized_among_the_whole_plots_means(tmp_path):
    data = with_data(grid(Block=6, A=3, B=2), 2, [("Block", "A")])
    data.loc[[2, 3], "y"] += 12
    means = data.groupby(["Block", "A"], as_index=False).mean()
    left = np.eye(18) - dense.projector(dense.indicators(means, ["Block"]), dense.indicators(means, ["A"]), means.z)
    residuals = left @ means.y.to_numpy()
    right = residuals[1] / np.sqrt(left[1, 1] * residuals @ residuals / np.trace(left))
    assert named(es.anova("y ~ A*B", data, blocks="Block/A", covariates="z"), tmp_path)["Block.A"] == pytest.approx(
        right
    )


def test_a_mixed_model_studentizes_each_prediction_by_its_own_variance(tmp_path):
    data = with_data(grid(Subject=20, B=4), 3, [("Subject",)]).drop(index=[9, 10, 50]).reset_index(drop=True)
    data.loc[:3, "y"] += 12
    data.loc[30, "y"] += 8
    fit = es.reml("y ~ B", data, blocks="Subject", covariates="z", slopes="common")
    between, within = fit.components.variance
    variance = between * dense.same(data, "Subject") + within * np.eye(len(data))
    p = dense.generalized(data.y.to_numpy(), dense.model_matrix(data, [("B",)], "z"), variance)[2]
    subject, unit = (data.Subject == 0).to_numpy(float), np.eye(len(data))[30]
    right = [weights @ p @ data.y.to_numpy() / np.sqrt(weights @ p @ weights) for weights in (subject, unit)]
    assert [named(fit, tmp_path)[name] for name in ("Subject", "Units")] == pytest.approx(right, rel=1e-5)
