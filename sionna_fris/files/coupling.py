"""Reading the mutual coupling of the ports."""

from pathlib import Path
from typing import Any

import numpy as np

from sionna_fris import _checks
from sionna_fris._settings import COUPLING_FILE
from sionna_fris.files import limits
from sionna_fris.files.formats import touchstone
from sionna_fris.files.formats.detection import format_of, variables_in
from sionna_fris.files.inputs import Array, Inputs, Variable, frequency_warnings, in_words, listing
from sionna_fris.hardware.coupling import Coupling

_LARGEST_ERROR = 0.02  # What measuring or rounding may add to a singular value of 1: 0.17 dB.
_Found = tuple[Array, str, list[str]]  # A scattering matrix, how it was read, and any warnings.


def load_coupling(
    path: limits.PathLike,
    *,
    frequency: float | None = None,
    off: complex = 0,
    impedance: float | None = None,
    variable: str | None = None,
    parameter: str | None = None,
    num_ports: int | None = None,
) -> Coupling:
    r"""Read the coupling of M ports from a Touchstone file, or from a file with an [M, M] matrix.

    Impedances :math:`Z` and admittances :math:`Y = Z^{-1}` become the scattering matrix

    .. math:: S = (Z + Z_0 I)^{-1} (Z - Z_0 I)

    (Pozar, "Microwave Engineering", chapter 4). The codebook and `off` must be reflection
    coefficients for the same reference impedance :math:`Z_0`, and the file's ports must be in the
    order of the channels' ports.

    Args:
        path: A Touchstone file of version 1 or 2 with S, Y or Z parameters; or an ``.npz``,
            ``.npy``, ``.mat``, HDF5 or CSV file.
        frequency: In hertz, if the Touchstone file sweeps it. The nearest sample is taken, with a
            warning that names it if it is not this frequency.
        off: The reflection coefficient of a port that is off: 0 absorbs, and 1 is an open circuit.
        impedance: :math:`Z_0` in ohms. A Touchstone file is renormalised to it, and otherwise keeps
            its own reference; if that is complex or differs between ports, 50 is taken with a
            warning. A bare Z or Y matrix needs it, and so does a file of them scaled by 1 ohm.
        variable: The variable that holds the matrix, if the file has several.
        parameter: ``"S"``, ``"Z"`` (ohms) or ``"Y"`` (siemens): what a bare matrix holds. If left
            out, a variable called Z or Y is that, and any other is S.
        num_ports: The number of ports, M, which the file must have.

    Returns:
        The coupling, whose ``scattering`` is [M, M]. Singular values that errors of measurement
        have raised to at most 1.02 are lowered to 1, with a warning.

    Raises:
        ValueError: If the file is damaged, the matrix is not passive, or `frequency` is outside
            the sweep.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("example.s2p").write_text("# GHz S RI R 50\n3.5  0.1 0  0 0.3  0 0.3  0.1 0")
        >>> load_coupling("example.s2p", frequency=3.5e9).scattering.tolist()
        [[(0.1+0j), 0.3j], [0.3j, (0.1+0j)]]
    """
    return read_coupling(Inputs(), **locals())


def read_coupling(inputs: Inputs, path: limits.PathLike, **keywords: Any) -> Coupling:
    """Return what `load_coupling` does, as one of these `inputs`."""
    path, off = limits.as_path("path", path), keywords.get("off", 0)
    frequency = COUPLING_FILE["coupling_frequency"].checked("frequency", keywords.get("frequency"))
    impedance = COUPLING_FILE["coupling_impedance"].checked("impedance", keywords.get("impedance"))
    variable, parameter, num_ports = map(keywords.get, ("variable", "parameter", "num_ports"))
    if variable is not None:
        _checks.instance("variable", variable, str, '"S"')
    if parameter is not None:
        parameter = _checks.choice("parameter", str(parameter).upper(), "SYZ")
    with limits.naming(path):
        if format_of(path) == "touchstone":
            scattering, reading, texts = _from_network(path, frequency, impedance)
            texts += limits.idle_options("it is Touchstone", variable=variable, parameter=parameter)
        else:
            matrix = _matrix(variables_in(path), variable)
            scattering, reading, texts = _from_matrix(matrix, parameter, impedance)
            texts += frequency_warnings(frequency, [])
        coupling = _made_passive(scattering, off, texts)
        if num_ports is not None:
            coupling.check_ports(_checks.integer("num_ports", num_ports))
    inputs.files.append(path)
    inputs.report("Coupling", path, f"{coupling.num_ports} ports, from {reading}", texts)
    return coupling


def _from_network(path: Path, frequency: float | None, impedance: float | None) -> _Found:
    network = touchstone.read_network(path, frequency)
    texts = frequency_warnings(frequency, [network.frequency])
    own = float(network.impedances[0].real)
    if impedance is None and not np.allclose(network.impedances, own, rtol=1e-6, atol=0):
        impedance = touchstone.USUAL_IMPEDANCE
        texts.append(
            "its ports have complex or different reference impedances, so it is renormalised to "
            f"{impedance:g} ohms: give impedance={impedance:g} to confirm that, or the reference "
            "of your codebook"
        )
    reading = f"{network.parameter} parameters at {in_words(network.frequency)}"
    referred = network.referred_to(impedance)
    texts += _missing_reactances(network.scattering, network.parameter)
    verb = "for" if referred is network else "renormalised to"
    return referred.scattering, f"{reading}, {verb} {impedance or own:g} ohms", texts


def _missing_reactances(scattering: Array, parameter: str) -> list[str]:
    """Return a warning if a Z or Y matrix with mutual terms is real, and so its `scattering`."""
    if parameter == "S" or scattering.imag.any() or not np.triu(scattering, 1).any():
        return []
    return [
        f"its {parameter} matrix is purely real, so the reactances are missing, which between "
        "close ports matter as much: save the complex matrix"
    ]


def _made_passive(scattering: Array, off: complex, texts: list[str]) -> Coupling:
    """Return the coupling; if it is barely active, the nearest passive one, adding to `texts`."""
    try:
        return Coupling(scattering, off=off)
    except ValueError:
        left, values, right = np.linalg.svd(scattering)
        if not 1 < values[0] <= 1 + _LARGEST_ERROR:
            raise
    texts.append(
        f"its largest singular value is {values[0]:.7g}, so the nearest passive matrix is taken: "
        "to avoid that, export it with more digits or with passivity enforced"
    )
    return Coupling(left * values.clip(max=1) @ right, off=off)


def _matrix(variables: list[Variable], name: str | None) -> Variable:
    """Return the variable called `name`, or else the one square matrix."""
    square = [v for v in variables if v.size > 1 and _is_square(v)]
    if name is not None:
        found = [v for v in variables if name in (v.name, v.leaf)]
    else:
        found = [v for v in square if v.leaf in ("S", "scattering")] or square or variables
    if len(found) != 1:
        example = f', as in variable="{square[0].name}"' if square else ""
        raise ValueError(f"it holds {listing(variables, 60)}: name one square matrix{example}")
    found[0].check()
    if not _is_square(found[0]):
        raise ValueError(
            f"{found[0].name} has shape {found[0].shape}: give [M, M] for one frequency, or a "
            "Touchstone file for a sweep"
        )
    limits.check_limit("the coupling", found[0].size, limits.MAX_COUPLED_PORTS**2, "entries")
    return found[0]


def _is_square(variable: Variable) -> bool:
    lengths = [length for length in variable.shape if length != 1] or [1, 1]
    return len(lengths) == 2 and lengths[0] == lengths[1] > 0


def _from_matrix(variable: Variable, parameter: str | None, impedance: float | None) -> _Found:
    matrix = _checks.complex_array(variable.name, np.atleast_2d(variable.read().squeeze()))
    texts = []
    if parameter is None:
        parameter = variable.leaf if variable.leaf in ("Y", "Z") else "S"
        # Any other matrix that is large enough to be impedances is refused as not passive.
        if variable.leaf[:1].upper() in "YZ" and parameter == "S":
            texts.append(
                f'{variable.name} is taken for S parameters: give parameter="S" to confirm that, '
                f'or parameter="{variable.leaf[0].upper()}"'
            )
        elif parameter == "S" and not matrix.imag.any() and matrix.real.any():
            texts.append(
                f"{variable.name} is purely real, and may be magnitudes: save complex values, or "
                'give parameter="S" to confirm it'
            )
    reading = f"the {parameter} matrix {variable.name}"
    if parameter == "S":
        return matrix, reading, texts + limits.idle_options("S is stored bare", impedance=impedance)
    if impedance is None:
        raise ValueError(
            f"{variable.name} holds {parameter} parameters: {touchstone.ASK_FOR_IMPEDANCE}, or "
            "impedance=1 if they are normalised"
        )
    scattering = touchstone.to_scattering(matrix, parameter, impedance)
    texts += _missing_reactances(scattering, parameter)
    return scattering, f"{reading}, for {impedance:g} ohms", texts
