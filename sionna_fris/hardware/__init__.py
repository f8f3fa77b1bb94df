"""How the ports respond, one file for each kind of hardware, on arrays and tensors alike."""

from sionna_fris._settings import ClassTable

HARDWARE = ClassTable(
    __name__, {"amplifiers": "amplifiers.Amplifiers", "two_sided": "two_sided.TwoSided"}
)
