"""Fluid reconfigurable intelligent surfaces (FRIS) for Sionna link simulations.

Every public name is here, listed in ``__init__.pyi``; the modules behind them are private. Each is
imported on first use, so importing the package loads no framework.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if not name.startswith("_")]
