"""The paper's result figures, and those that go beyond it."""

from pathlib import Path

from matplotlib.axes import Axes

from sionna_fris.paper.evidence import KNOWLEDGE, OFF_PORTS, Evidence, InnerStep, spacing
from sionna_fris.plots.curves import draw, panels
from sionna_fris.plots.geometry import plot_support_function
from sionna_fris.plots.quantity import Quantity, Row
from sionna_fris.studies.metrics import OPTIMALITY, RATE, RATE_DIFFERENCE, RELATIVE_GAIN
from sionna_fris.studies.statistics import with_interval

# The column on the x axis of each figure, and its label.
_RATES = {
    "rate_by_ports": ("num_ports", "Ports, $M$"),
    "rate_by_active_ports": ("num_active", "Active ports, $M_o$"),
    "rate_by_aperture": ("aperture", "Aperture, $W_x$ (wavelengths)"),
    "rate_by_phases": ("codebook_size", "Phases, $M_p$"),
    "rate_by_snr": ("snr_db", "Transmit SNR (dB)"),
}
_OPTIMALITY = {
    "optimality_by_active_ports": ("num_active", "Active ports, $M_o$, of $M = 5$"),
    "optimality_by_phases": ("codebook_size", "Phases, $M_p$, at $M = 5$ and $M_o = 3$"),
    "optimality_at_64_ports": ("num_active", "Active ports, $M_o$, of $M = 64$"),
}
_LINKS = {True: "The paper's setting", False: "Direct link blocked"}


def save_all(evidence: Evidence, steps: dict[str, InnerStep], folder: Path) -> None:
    """Write every figure into `folder`."""
    _iterations(evidence, folder / "rate_by_iteration")
    _support(steps, folder / "support_function")
    for name, (x, label) in _RATES.items():
        _rates(evidence.rows[name], folder / name, x, label)
    for name, (x, label) in _OPTIMALITY.items():
        _by_direct_link(evidence, folder / name, x, OPTIMALITY, xlabel=label)
    labels = {"xlabel": "$K$", "ylabel": "Gain over the RIS with $K$ elements (dB)"}
    stem = folder / "against_ordinary_ris"
    _by_direct_link(evidence, stem, "num_active", RELATIVE_GAIN, **labels)
    _readings(evidence, folder / "aperture_readings")
    _spacings(evidence, folder / "gain_by_spacing")
    _net_rates(evidence, folder / "net_rate")


def _draw(ax: Axes, rows: list[Row], x: str, y: Quantity, **labels: str) -> None:
    draw(ax, rows, Quantity(x, x), y, _methods(rows))
    ax.set(**labels)
    ax.yaxis.label.set_parse_math(True)


def _methods(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(row["method"] for row in rows))


def _iterations(evidence: Evidence, stem: Path) -> None:
    with panels(stem, 2) as axes:
        for ax, (direct_link, title) in zip(axes, _LINKS.items(), strict=True):
            rows = [
                {"method": "ao", "t": t} | with_interval("rate", step.estimate())
                for t, step in enumerate(evidence.convergence[direct_link].rates)
            ]
            _draw(ax, rows, "t", RATE, xlabel="Iteration (0 is the random start)", title=title)


def _support(steps: dict[str, InnerStep], stem: Path) -> None:
    with panels(stem, 4) as axes:
        for column, (kind, (h, codebook, count, direct)) in enumerate(steps.items()):
            whole, reflected = axes[column::2]
            plot_support_function(h, codebook, count, direct=direct, ax=whole)
            plot_support_function(h, codebook, count, ax=reflected)
            whole.set_title(f"{kind.capitalize()} codebook")
            reflected.set_title("Its reflected part alone")


def _rates(rows: list[Row], stem: Path, x: str, label: str) -> None:
    rows = [row | {"num_ports": row["side"] ** 2} if "side" in row else row for row in rows]
    with panels(stem, 2) as (rates, gaps):
        _draw(rates, rows, x, RATE, xlabel=label)
        near = [row for row in rows if row["method"] not in ("random_ports", "no_surface")]
        draw(gaps, near, Quantity(x, label), RATE_DIFFERENCE, _methods(rows))
        gaps.set(ylabel="Rate less that of ao (bit/s/Hz)")


def _by_direct_link(evidence: Evidence, stem: Path, x: str, y: Quantity, **labels: str) -> None:
    with panels(stem, 2) as axes:
        for ax, (direct_link, title) in zip(axes, _LINKS.items(), strict=True):
            rows = evidence.where(stem.name, direct_link=direct_link)
            _draw(ax, rows, x, y, title=title, **labels)


def _readings(evidence: Evidence, stem: Path) -> None:
    groups: dict[str, list[Row]] = {}
    for row in evidence.where(stem.name, method="ao"):
        line = "correlated, as printed" if row["correlate_los"] else "not correlated"
        title = f"Line of sight {line}; {row['gain_at_1m_db']} dB at 1 m"
        groups.setdefault(title, []).append(row | {"method": row["los_model"]})
    labels = {"xlabel": _RATES["rate_by_aperture"][1], "ylabel": "Rate over no surface (bit/s/Hz)"}
    with panels(stem, len(groups)) as axes:
        for ax, (title, rows) in zip(axes, groups.items(), strict=True):
            _draw(ax, rows, "aperture", RATE_DIFFERENCE, **labels)
            ax.set_title(title, fontsize="medium", pad=14)


def _spacings(evidence: Evidence, stem: Path) -> None:
    lead = Quantity("lead_db", "Gain over the ordinary RIS (dB)")
    with panels(stem, 2) as axes:
        axes[1].sharey(axes[0])
        for ax, (off, title) in zip(axes, OFF_PORTS.items(), strict=True):
            rows = evidence.gain_over_ris(off)
            _draw(ax, rows, "spacing", lead, xlabel="Spacing (wavelengths)", title=title)
            ticks = {row["spacing"]: spacing(row) for row in rows}
            ax.set_xscale("log")
            ax.set_xticks([], minor=True)
            ax.set_xticks(list(ticks), ticks.values())
            ax.invert_xaxis()
            ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)


def _net_rates(evidence: Evidence, stem: Path) -> None:
    with panels(stem, 2) as axes:
        for ax, (name, (x, label)) in zip(axes, KNOWLEDGE.items(), strict=True):
            lead = Quantity("lead", "Net rate over the RIS (bit/s/Hz)")
            _draw(ax, evidence.rate_over_ris(name), x, lead, xlabel=label)
            ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)
