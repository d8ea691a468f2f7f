import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from multinode_em import FiniteMixture, InputError, plots


def new_axes():
    return Figure().add_subplot()


def test_the_dots_are_the_rows_by_cluster(skewed, faithful):
    ax = new_axes()
    assert plots.clusters(skewed, faithful, ["V2", 0], ax=ax) is ax
    for k in range(2):
        assert_array_equal(ax.lines[k].get_xydata(), faithful[skewed.predict(faithful) == k, ::-1])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Cluster 0", "Cluster 1"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("V2", "V1")


def test_the_curve_is_the_marginal_density(skewed, faithful):
    x, y = plots.marginal(skewed, faithful, 1).lines[-1].get_data()
    rows = np.column_stack([np.full(len(x), np.nan), x])
    assert_allclose(y, np.exp(skewed.score_samples(rows)), rtol=1e-8)


def test_plots_of_the_record(faithful):
    model = FiniteMixture([1, 2], family="t", n_init=3).fit(faithful)
    assert_array_equal(plots.trace(model, ax=new_axes()).lines[0].get_ydata(), model.trace_)
    bics = plots.candidates(model, ax=new_axes()).lines[0].get_ydata()
    assert_array_equal(bics, [each["bic"] for each in model.candidates_])
    assert sum(len(line.get_xdata()) for line in plots.race(model, ax=new_axes()).lines) == 3
    with pytest.raises(InputError, match="Fit it on a cluster"):
        plots.workers(model)


def test_names_are_not_read_as_mathematics(faithful):
    names = [r"$\nonsense{$", "cost in $ or $"]
    frame, labels = pd.DataFrame(faithful, columns=names), np.where(faithful[:, 0] > 3, *names)
    model = FiniteMixture(2, family="normal").fit(frame, labels=labels)
    grid = plots.pairs(model, frame)
    grid[0, 0].figure.canvas.draw()
    assert [grid[1, 0].get_xlabel(), grid[1, 0].get_ylabel()] == names


@pytest.mark.parametrize("columns", [[0], [0, 0], [0, "nowhere"], [0, 2]])
def test_bad_columns(skewed, faithful, columns):
    with pytest.raises(InputError, match="columns"):
        plots.clusters(skewed, faithful, columns)


def test_the_report_from_python(iris, tmp_path):
    model = FiniteMixture(3, family="normal", n_init=4).fit(iris)
    model.report(tmp_path / "iris.html", iris)
    page = (tmp_path / "iris.html").read_text("utf-8")
    for words in "3 clusters in iris", "(5 misclassified)", "Cluster 0", "n_init=4":
        assert words in page
