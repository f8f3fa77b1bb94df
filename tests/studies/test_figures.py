import csv
import itertools

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import sionna_fris as fris
from sionna_fris.plots.curves import draw, save_curves
from sionna_fris.plots.quantity import Quantity
from sionna_fris.studies.metrics import METRICS
from tests.studies.helpers import SMALL

H, DIRECT = np.array([1 + 0.5j, -0.4 + 0.9j, 0.3 - 0.5j]), 0.6 + 0.3j
CODEBOOK = fris.Codebook([[1, 1j], [1, -0.8, 0.5j], [-1j, 0.7, -1]])
REFLECTED = np.array(
    [
        H[m] * a + H[n] * b
        for m, n in itertools.combinations(range(3), 2)
        for a in CODEBOOK.tolist()[m]
        for b in CODEBOOK.tolist()[n]
    ]
)


@pytest.fixture
def ax():
    return Figure().subplots()


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label().startswith(label))
    return found.get_xydata() @ [1, 1j]


def test_the_polygon_is_the_hull_of_all_sums(ax):
    from scipy.spatial import ConvexHull

    sums = DIRECT + REFLECTED
    assert fris.plot_polygon(H, CODEBOOK, 2, direct=DIRECT, angle=2.0, ax=ax) is ax
    hull = sums[ConvexHull(np.c_[sums.real, sums.imag]).vertices]
    assert set(line(ax, "feasible").round(9)) == set(hull.round(9))
    assert line(ax, "optimum") == pytest.approx([sums[np.abs(sums).argmax()]])
    along = np.exp(-2j)
    assert (along * line(ax, "supporting")).real == pytest.approx([(along * sums).real.max()] * 2)


def test_the_support_function_peaks_at_the_optimum(ax):
    fris.plot_support_function(H, CODEBOOK, 2, ax=ax)
    curve, best = line(ax, "support"), REFLECTED[np.abs(REFLECTED).argmax()]
    expected = (np.exp(-1j * curve.real)[:, None] * REFLECTED).real.max(axis=1)
    assert curve.imag == pytest.approx(expected)
    assert line(ax, "optimum") == pytest.approx([np.angle(best) % (2 * np.pi) + 1j * abs(best)])


def test_thales_circles_have_the_codewords_as_diameters(ax):
    fris.plot_thales_circles(H, CODEBOOK, 2, angle=0.0, ax=ax)
    points = np.concatenate(
        [h * np.array(row) for h, row in zip(H, CODEBOOK.tolist(), strict=True)]
    )
    assert [2 * complex(*circle.center) for circle in ax.patches] == pytest.approx(points)
    assert [2 * circle.radius for circle in ax.patches] == pytest.approx(abs(points))
    # Along the real axis the ports score 1, 0.32 and 0.21.
    assert ax.get_legend_handles_labels()[1][:3] == ["port 0 (on)", "port 1 (on)", "port 2 (off)"]


def test_a_ports_codebook_is_turned_by_its_channel(ax):
    fris.plot_port_codebook(H, CODEBOOK, port=1, angle=np.pi / 2, ax=ax)
    assert line(ax, "codebook") == pytest.approx(H[1] * np.array([1, -0.8, 0.5j]))
    assert line(ax, "best") == pytest.approx([H[1]])


def test_the_surface_shows_active_ports_with_their_phases(ax):
    fris.plot_surface(fris.Surface(2, 2, 0.5), [0, 1j, -0.5, 0], ax=ax)
    active = ax.collections[1]
    assert active.get_offsets().tolist() == [[-0.25, -0.25], [0.25, 0.25]]
    assert active.get_array().tolist() == [90, 180]


def test_a_batch_is_refused(ax):
    with pytest.raises(ValueError, match="give one realisation"):
        fris.plot_polygon(np.ones((2, 3)), CODEBOOK, 2, ax=ax)
    with pytest.raises(ValueError, match="one for each of 64 ports"):
        fris.plot_surface(fris.Surface(), [1, 0], ax=ax)


def test_no_errors_are_drawn_as_a_limit_and_never_as_zero(ax):
    values = [(0.1, 0.2), (0.01, 0.02), (0, 1e-3), (0, 1e-3)]
    rows = [
        {"method": "a", "ebno_db": float(x), "ber": ber, "ber_low": ber / 2, "ber_high": high}
        for x, (ber, high) in enumerate(values)
    ]
    draw(ax, rows, Quantity("ebno_db", ""), METRICS["ber"].axis, ["a"])
    drawn = np.concatenate([line.get_xydata() for line in ax.lines])
    assert {(x, y) for x, y in drawn if np.isfinite(y)} == {(0, 0.1), (1, 0.01), (2, 1e-3)}
    assert "upper limit" in ax.get_legend().get_texts()[-1].get_text()


def test_labels_stay_text_and_matplotlib_stays_as_it_was(tmp_path, ax):
    labels = ["=1+1", r"$\broken{$", '_hidden, "é"']
    study = fris.Study(
        scenario=SMALL,
        methods=dict.fromkeys(labels, "top_h"),
        reference=labels[1],
        num_active=2,
        metrics=["gain"],
        num_realizations=5,
    )
    before = dict(dict.items(matplotlib.rcParams))
    rows = fris.run_study(study, tmp_path)
    assert dict(dict.items(matplotlib.rcParams)) == before
    table = csv.DictReader((tmp_path / "results.csv").read_text("utf-8-sig").splitlines())
    assert [row["method"] for row in table] == ["'=1+1", *labels[1:]]
    assert (tmp_path / "relative_gain.png").read_bytes().startswith(b"\x89PNG")
    assert b"/Type3" not in (tmp_path / "gain.pdf").read_bytes()
    draw(ax, rows, Quantity("method", ""), METRICS["gain"].axis, labels)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels


@pytest.mark.parametrize("labels", [[f"method {n}" for n in range(40)], ["long " * 20, "a", "b"]])
def test_a_large_legend_stands_beside_the_curves(tmp_path, monkeypatch, labels):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    rows = [{"method": k, "x": x, "y": x, "y_low": 0, "y_high": 3} for k in labels for x in (1, 2)]
    save_curves(tmp_path / "y", rows, Quantity("x", ""), Quantity("y", ""), labels, [])
    figure = saved[0]
    figure.set_layout_engine("constrained")
    figure.draw_without_rendering()
    (ax,), (legend,) = figure.axes, figure.legends
    box = legend.get_window_extent()
    assert (ax.get_legend(), [text.get_text() for text in legend.texts]) == (None, labels)
    assert ax.bbox.width > 3.5 * figure.dpi
    assert (ax.bbox.x1 < box.x0, box.y0 >= 0, box.x1 <= figure.bbox.x1) == (True, True, True)


@pytest.mark.parametrize("plot", ["plot_polygon", "plot_support_function", "plot_thales_circles"])
def test_the_legend_covers_nothing_on_small_axes(plot):
    ax = Figure((3.5, 3.4), layout="constrained").subplots()
    getattr(fris, plot)(H, CODEBOOK, 2, ax=ax)
    ax.figure.draw_without_rendering()
    drawn = [each for each in ax.lines if not each.get_label().startswith("_")]
    lowest = min(each.get_window_extent().ymin for each in drawn)
    assert ax.get_legend().get_window_extent().ymax < lowest
