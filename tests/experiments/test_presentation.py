"""A study as text, as CSV and as figures."""

import csv
import io
import math

import numpy as np
import pytest
from studies import SMALL, run

import tucker_ris as tr

LABELS = ["_mine", "cost in $", r"$\nonsense$ \x", "=1+1"]


@pytest.fixture
def matplotlib():
    return pytest.importorskip("matplotlib")


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def loses_a_run(received, protocol):
    channels = tr.estimate(received, protocol).channels
    channels.H_d[2] = np.nan
    return channels


def test_fits_that_are_merely_noisy_stand_apart_from_wrong_ones(matplotlib):
    def reversed_blocks(received, protocol):
        return tr.estimate(received[..., ::-1, :], protocol, n_restarts=0)

    options = {"n_runs": 4, "n_jobs": 1, "progress": False}
    study = tr.sweep(["ml", reversed_blocks], 0, {"n_blocks": 32}, **options)
    ml, wrong = study.select(quantity="cascade_d")
    assert ml["mean_db"] == pytest.approx(ml["bound_mean_db"], abs=1)
    assert [(row["n_failed"], row["n_noisy"]) for row in (ml, wrong)] == [(4, 4), (4, 0)]
    assert [line.split()[-3:-1] for line in str(study).splitlines()[2:4]] == [
        ["4", "0"],
        ["0", "4"],
    ]
    figure = study.plot("cascade_d")
    assert [text.get_text() for text in figure.axes[0].texts] == ["4"]
    assert "on their bound" in legend_of(figure)[-2]


def test_a_run_of_nan_is_a_failure_that_the_figure_shows(matplotlib):
    study = run(loses_a_run, rates=True)
    row = study.select(quantity="cascade_d")[1]
    assert row["n_failed"] == 1
    assert row["mean_db"] == pytest.approx(10 * math.log10(1 / 7), abs=0.1)
    assert study.rate[:, 2, 0, 0].max() == 0
    figure = study.plot()
    assert np.isfinite(figure.axes[0].lines[0].get_ydata()).all()
    assert [text.get_text() for text in figure.axes[0].texts] == ["1", "1"]
    assert "failed" in legend_of(figure)[-1]


def test_a_quantity_that_no_study_holds_is_named():
    study = run("fdd_ls")
    with pytest.raises(ValueError, match="Did you mean 'cascade_d'"):
        study.select(quantity="cascade_dl")
    assert study.select(quantity="H_d") == study.select(quantity="rate_d") == []


def test_printing_gives_the_table():
    study = run()
    (row,) = study.select(snr_db=20, estimator="ml", quantity="cascade_u")
    assert f"{row['mean_db']:.1f}" in str(study).splitlines()[4]


def test_labels_stay_text(matplotlib, tmp_path):
    study = run(dict.fromkeys(LABELS, "fdd_ls"), out=tmp_path, bound=False)
    assert legend_of(study.plot()) == LABELS
    with (tmp_path / "results.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert {row["estimator"] for row in rows} == {*LABELS[:3], "'=1+1"}
    assert all(float(row["mean_db"]) < 0 for row in rows)
    pdf = (tmp_path / "cascaded.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert matplotlib.rcParams["pdf.fonttype"] == 3


def test_curves_and_bounds_differ_without_colour(matplotlib):
    figure = run(protocol=SMALL | {"n_blocks": [16, 64]}, n_runs=2).plot(size="column")
    assert figure.get_figwidth() == 3.5
    bounds = [label for label in legend_of(figure) if "bound" in label]
    kinds = "Closed-loop", "One-way"
    assert bounds == [f"{kind} Cramér-Rao bound, K = {K}" for K in (16, 64) for kind in kinds]
    lines = figure.axes[0].lines
    styles = {(line.get_marker(), line.get_fillstyle(), line.get_linestyle()) for line in lines}
    assert len(styles) == len(lines) == 8
    figure.savefig(io.BytesIO(), format="pdf")
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width


def test_users_draw_into_their_own_axes(matplotlib):
    from matplotlib.figure import Figure

    figure, study = Figure((5, 2)), run("fdd_ls", bound=False)
    left, right = figure.subplots(1, 2)
    assert study.plot("cascade_u", axes=right) is figure
    assert (len(left.lines), len(right.lines), tuple(figure.get_size_inches())) == (0, 1, (5, 2))
    with pytest.raises(ValueError, match="2 matplotlib Axes"):
        study.plot(axes=left)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize("before", ["", "%matplotlib inline"])
def test_a_notebook_shows_the_figure_once(matplotlib, before):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    code = "import tucker_ris as tr\ntr.sweep('fdd_ls', n_runs=2, n_jobs=1, progress=False).plot()"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(f"{before}\n{code}")])
    nbclient.execute(notebook)
    assert sum("image/png" in x.get("data", ()) for x in notebook.cells[0].outputs) == 1


def test_a_users_estimator_gets_the_noise_and_may_return_cascades():
    seen = []

    def needs_noise(received, protocol, noise_variance):
        seen.append(noise_variance)
        channels = tr.estimate(received, protocol).channels
        return channels.cascade_d, channels.cascade_u

    def bare(received, protocol, noise_variance=None):
        assert noise_variance is None
        return tr.estimate(received, protocol).channels

    sizes = SMALL | {"n_blocks": 64}
    study = run(["ml", needs_noise, bare], snr_db=20, n_runs=1, protocol=sizes, rates=True)
    np.testing.assert_array_equal(seen[0], tr.draw_run(0, 20, sizes)[1].noise_variance)
    rows = study.select(quantity="cascade_d")
    assert [row["mean_db"] for row in rows] == pytest.approx([rows[0]["mean_db"]] * 3)
    assert study.rate[0, 0, 1] == pytest.approx(study.rate[0, 0, 0], rel=0.01)
    assert [row["n_unchecked"] for row in rows] == [0, 1, 1]
    assert all(row["seconds"] > 0 for row in rows)
    assert str(study).count("unchecked") == 2
    with pytest.raises(ValueError, match="Did you mean 'ml'"):
        study.select(estimator="ML")
    with pytest.raises(ValueError, match=r"snr_db cannot be 15. Valid: \[20.0\]"):
        study.select(snr_db=15)


def test_an_estimator_looks_the_same_in_every_figure(matplotlib):
    study = run(["fdd_ls", "fdd_ls_krf"], n_runs=2, bound=False)
    lines = [study.plot(quantity).axes[0].lines[-1] for quantity in ("cascade_d", "H_d")]
    assert len({(x.get_label(), x.get_color(), x.get_marker()) for x in lines}) == 1
