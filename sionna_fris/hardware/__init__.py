"""How the ports respond, on arrays and tensors alike."""

from sionna_fris._settings import ClassTable

HARDWARE = ClassTable(__name__, {"amplifiers": "base.Amplifiers", "two_sided": "base.TwoSided"})
