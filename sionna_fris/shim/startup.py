"""Finding the installed Sionna, and starting Keras on its framework in silence."""

import importlib
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from types import ModuleType
from typing import IO, Any

from sionna_fris._extras import open_sionna, require

_INSTALL = (
    'pip install ".[tf]" (Sionna 1, TensorFlow) or pip install ".[torch]" (Sionna 2, PyTorch) '
    "in the sionna_fris checkout"
)
_REINSTALL = f"run pip uninstall -y sionna sionna-no-rt, then {_INSTALL}"
_STDERR = 2
_ONE_AT_A_TIME = threading.RLock()  # The descriptor belongs to the whole process.
# A library that aborts takes Python with it, so another process shows its last words. That one has
# the held output as its stdout, and is sent a byte if all goes well.
_WITNESS = """
import os
if not os.read(0, 1):
    os.lseek(1, 0, 0)
    while data := os.read(1, 65536):
        os.write(2, data)
"""


def sionna_framework() -> str:
    """Return ``"tensorflow"`` or ``"torch"``, without importing either if that can be helped."""
    versions = {}
    for name in ("sionna", "sionna-no-rt"):
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    found = " and ".join(f"{name} {version}" for name, version in versions.items())
    majors = {int(version.split(".")[0]) for version in versions.values()}
    if len(majors) > 1:
        raise ImportError(f"{found} are both installed, and overwrite each other: {_REINSTALL}")
    if majors == {0}:
        raise ImportError(f"the layers need Sionna 1.2 or later, not {found}: {_REINSTALL}")
    if majors:
        return "tensorflow" if majors == {1} else "torch"
    try:  # A checkout of Sionna on the path has no metadata.
        config = importlib.import_module("sionna.phy").config
    except ModuleNotFoundError:
        raise ImportError(
            f"the layers need Sionna, which is not installed: run {_INSTALL}"
        ) from None
    return "torch" if hasattr(config, "torch_rng") else "tensorflow"


def load_keras(framework: str) -> ModuleType:
    """Import Keras 3 with `framework` as its backend, and Sionna with it."""
    if sys.modules.get("keras") is None:
        asked = os.environ.get("KERAS_BACKEND") or framework
        if asked != framework:
            raise ImportError(
                f"KERAS_BACKEND={asked} but the installed Sionna runs on {framework}: "
                f"unset it, or set KERAS_BACKEND={framework}"
            )
        os.environ["KERAS_BACKEND"] = framework
    require(framework, "tf" if framework == "tensorflow" else "torch", "the installed Sionna")
    keras = require("keras", "keras", "every layer")
    if int(keras.__version__.split(".")[0]) < 3:
        raise ImportError(
            f"the layers need Keras 3, not {keras.__version__}: "
            'run pip install ".[keras]" in the sionna_fris checkout'
        )
    if keras.backend.backend() != framework:
        raise ImportError(
            f"Keras was imported on {keras.backend.backend()} but the installed Sionna runs on "
            f"{framework}: set KERAS_BACKEND={framework} and start Python again"
        )
    try:
        open_sionna()
        importlib.import_module("sionna.phy")
    except ModuleNotFoundError as error:
        raise ImportError(f"Sionna is incomplete ({error}): {_REINSTALL}") from None
    return keras


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back what Python and C++ write to standard error, and show it only after a failure."""
    with _ONE_AT_A_TIME, ExitStack() as stack:
        held = None
        with suppress(OSError):  # There is no screen, or nowhere to hold anything.
            os.fstat(_STDERR)
            held = stack.enter_context(tempfile.TemporaryFile(buffering=0))
        if held is None or sys.stderr is None:
            yield
            return
        try:
            with _diverted_to(held):
                yield
        except Exception:
            held.seek(0)
            sys.stderr.write(held.read().decode(errors="replace"))
            raise


@contextmanager
def _diverted_to(held: IO[bytes]) -> Iterator[None]:
    """Divert the descriptor, and ``sys.stderr``, which in a notebook does not lead to it."""
    with ExitStack() as undo:
        if sys.executable and not getattr(sys, "frozen", False):
            with suppress(OSError):
                command = [sys.executable, "-I", "-S", "-c", _WITNESS]
                # In a session of its own, it does not get the terminal's Ctrl-C.
                witness = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=held, start_new_session=True
                )
                undo.callback(witness.communicate, b".")
        sys.stderr.flush()
        screen = os.dup(_STDERR)
        undo.callback(os.close, screen)
        os.dup2(held.fileno(), _STDERR)
        undo.callback(os.dup2, screen, _STDERR)
        sys.stderr = diverted = _Diverted(sys.stderr, held)
        undo.callback(diverted.pass_on)
        yield


class _Diverted:
    """A stream that writes to `held` while there is one.

    A framework's log handlers keep the stream that they find, so it must work afterwards too.
    """

    def __init__(self, stream: Any, held: IO[bytes]) -> None:
        self.stream = stream
        self.held: IO[bytes] | None = held

    def write(self, text: str) -> int:
        held = self.held
        if held is None:
            return int(self.stream.write(text) or len(text))
        held.write(text.encode(errors="replace"))
        return len(text)

    def pass_on(self) -> None:
        self.held = None
        self.stream.flush()
        if sys.stderr is self:
            sys.stderr = self.stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)
