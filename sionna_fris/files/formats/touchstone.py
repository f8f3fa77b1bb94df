"""Touchstone files, which scikit-rf parses.

It is shown the data alone, in one plain form, since it reads meaning into comments and takes a
falling frequency for the start of noise data.
"""

import io
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris.files import limits
from sionna_fris.files.inputs import Array, nearest_frequency
from sionna_fris.files.text import read_text

SUFFIX = re.compile(r"\.(?:[syzgh](\d{1,9})p|ts)", re.IGNORECASE)

USUAL_IMPEDANCE = 50.0  # Ohms.
ASK_FOR_IMPEDANCE = "give the reference of your codebook in ohms, as in impedance=50"

_OPTION_LINE = re.compile(r"^[ \t]*#(.*)", re.MULTILINE)
_NO_DATA = re.compile(r"(?is)\[begin information\].*?(?:\[end information\]|\Z)|\[end\].*")
_DATA_LINE = re.compile(r"^[ \t]*[-+.\d].*", re.MULTILINE)
_PORT_IMPEDANCES = re.compile(
    r"(?im)^[ \t]*! ?port impedance([-+.\de \t]+$(?:\n[ \t]*![ \t]*-?\d[-+.\de \t]*$)*)"
)
# The words of the option line, which come in any order. The first of each kind is the default.
_OPTIONS = ("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri")


class Parameters(NamedTuple):
    """The parameters of a network of P ports at one frequency."""

    scattering: Array  # [P, P]
    impedances: Array  # [P], the ports' references in ohms.
    waves: str  # scikit-rf's name for their definition, which matters for complex references.
    frequency: float  # In hertz.
    parameter: str  # S, Y or Z: what the file holds.

    def referred_to(self, impedance: float | None) -> "Parameters":
        """Return the network for one real reference on all ports, or for its own if None."""
        from skrf.network import renormalize_s

        if impedance is None and self.parameter != "S" and (self.impedances == 1).all():
            raise ValueError(
                f"its {self.parameter} parameters are scaled by 1 ohm, which is no reference for "
                f"reflections: {ASK_FOR_IMPEDANCE}"
            )
        if impedance is None or (self.impedances == impedance).all():
            return self
        with np.errstate(all="ignore"):
            old = self.scattering[None], self.impedances[None].copy()
            scattering = renormalize_s(*old, impedance, self.waves, self.waves)[0]
        return self._replace(scattering=scattering, impedances=np.full(len(scattering), impedance))


def read_network(path: Path, frequency: float | None) -> Parameters:
    """Return the network at the file's frequency nearest to `frequency`."""
    # Not Network(path), which first tries to unpickle the file. scikit-rf is slow to import.
    from skrf.io.touchstone import Touchstone

    whole = read_text(path)
    text, parameter = _as_scattering(_NO_DATA.sub("", re.sub("!.*", "", whole)))
    ports = _count_ports(path, text)
    is_version_1 = not re.search(r"(?i)\[version\]\s*2", text)
    with limits.parsing(path, "Touchstone file"), warnings.catch_warnings(action="ignore"):
        text = _without_noise(text) if is_version_1 and ports == 2 else text
        stream = io.StringIO("[Version] 2.0\n" + re.sub(r"(?i)\[version\].*", "", text))
        stream.name = path.name
        file = Touchstone(stream)
        sweep, matrices = file.get_sparameter_arrays()
        if not len(sweep) or file.s_flat.shape[1] not in (ports**2, ports * (ports + 1) // 2):
            raise ValueError(f"it lacks the numbers of {ports} ports")
        if file.frequency_nb not in (None, len(sweep)):
            raise ValueError(f"it has {len(sweep)} of its {file.frequency_nb} frequencies")
        references = _solver_impedances(whole, ports) or list(np.asarray(file.z0, complex))
        if len(references) != len(sweep):
            raise ValueError(f"it has port impedances for {len(references)} of its frequencies")
    if len(set(sweep)) < len(sweep):
        raise ValueError("it lists a frequency twice: export one sweep to each Touchstone file")
    index = nearest_frequency(sweep, frequency, "the Touchstone file")
    matrix = _checks.complex_array(parameter, matrices[index])
    impedances = _checks.complex_array("the reference impedance", references[index])
    if impedances.real.min() <= 0:
        raise ValueError("a reference impedance is not positive: export it for 50 ohms")
    if parameter != "S":
        # Version 1 divides impedances by the reference, and version 2 gives them in ohms.
        matrix = to_scattering(matrix, parameter, 1 if is_version_1 else impedances.real)
        impedances = impedances if is_version_1 else impedances.real
    waves = re.search(r"S-parameter uses the (power|pseudo) definition", whole)
    return Parameters(
        matrix, impedances, waves[1] if waves else "traveling", float(sweep[index]), parameter
    )


def to_scattering(matrix: Array, parameter: str, impedances: Array | float) -> Array:
    """Return the S parameters of a ``Z`` or ``Y`` matrix, for real reference `impedances`."""
    root = np.sqrt(np.broadcast_to(impedances, len(matrix)))
    sign = 1 if parameter == "Z" else -1
    normalised, identity = matrix / np.outer(root, root) ** sign, np.eye(len(matrix))
    try:
        return sign * np.linalg.solve(normalised + identity, normalised - identity)
    except np.linalg.LinAlgError:
        raise ValueError(f"its {parameter} matrix is not passive: check its signs") from None


def _as_scattering(text: str) -> tuple[str, str]:
    """Return the file with a full option line that says S, and the parameter that it did say.

    scikit-rf expects the options in one order, and scales the Y parameters of version 1 as if
    they were Z parameters.
    """
    line = _OPTION_LINE.search(text)
    if line is None:
        raise ValueError("it lacks Touchstone's option line: add one such as # GHz S RI R 50")
    words = line[1].lower().split()
    unit, parameter, form = (next((w for w in words if w in kind), kind[0]) for kind in _OPTIONS)
    reference = [word for word in words if word not in (unit, parameter, form)]
    reference = ["r", "50"] if reference in ([], ["r"]) else reference
    if reference[0] != "r":
        raise ValueError(f"its option line has {reference[0][:20]!r}: give # GHz S RI R 50 or such")
    if parameter in "gh" or re.search(r"(?im)^[ \t]*\[mixed-mode", text):
        raise ValueError("it holds hybrid or mixed-mode parameters: export S, Y or Z parameters")
    options = " ".join(["#", unit, "s", form, *reference])
    text = text[: line.start()] + options + text[line.end() :]
    if re.search(r"(?i)\[matrix format\]\s*(upper|lower)", text):
        text = text.replace("21_12", "12_21")  # Symmetric, and scikit-rf would lose the triangle.
    return text, parameter.upper()


def _without_noise(text: str) -> str:
    """Return a two-port file of version 1 without its closing lines of noise data.

    Those have five numbers each, and start at a frequency that the sweep has reached.
    """
    lines = list(_DATA_LINE.finditer(text))
    noise = None
    while len(lines) > 1 and len(lines[-1][0].split()) == 5:
        noise = lines.pop()
    sweep = " ".join(line[0] for line in lines).split()[::9]
    if noise and float(noise[0].split()[0]) <= max(map(float, sweep)):
        return text[: noise.start()]
    return text


def _solver_impedances(text: str, ports: int) -> list[Array]:
    """Return the references [P] that HFSS lists after each frequency, or else nothing.

    These comments alone are data, and only in a file that has not been renormalised.
    """
    options, data = _OPTION_LINE.search(text), _DATA_LINE.search(text)
    has_own = options and re.search(r"(?i)\br\s+\d", options[1].partition("!")[0])
    if data is None or (has_own and not re.search(r"(?i)! ?data is not renormali", text)):
        return []
    blocks = [
        found.replace("!", " ").split() for found in _PORT_IMPEDANCES.findall(text, data.end())
    ]
    # A pair of numbers for each port or, from a terminal solution, for each pair of ports.
    whole = [np.array(b, float).view(complex) for b in blocks if len(b) / 2 in (ports, ports**2)]
    return [block if len(block) == ports else block[:: ports + 1] for block in whole]


def _count_ports(path: Path, text: str) -> int:
    """Return the number of ports, unless the text is too short to have numbers for so many."""
    suffix = SUFFIX.fullmatch(path.suffix)
    counts = re.findall(r"(?i)\[number of ports\]\S*\s+\+?([\d_]+)", text)
    counts += [suffix[1]] if suffix and suffix[1] else []
    if not counts:
        raise ValueError("it does not say how many ports it has: end its name in .s1p or the like")
    if any(len(count) > 9 or int(count) ** 2 > len(text) for count in counts):
        raise ValueError("it is too short for its number of ports: copy or save it again")
    return int(counts[0])
