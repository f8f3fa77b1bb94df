"""What makes a Keras layer behave as a Sionna block does."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import numpy as np

from sionna_fris import _checks
from sionna_fris.layers.assignable import Assignable
from sionna_fris.layers.assignable import Config as Config
from sionna_fris.model.channels import Channels, Kind, Links, MIMOChannels, check_shapes, links_of
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Length, Tensor, keras, phy

DTYPES = {"single": ("float32", "complex64"), "double": ("float64", "complex128")}

_Class = TypeVar("_Class", bound=type)
register: Callable[[_Class], _Class] = keras.saving.register_keras_serializable("sionna_fris")


def _with_common_keywords(init: Callable[..., None]) -> Callable[..., None]:
    """Return a layer's `init`, made to take the keywords that Keras and Sionna give every layer."""

    @functools.wraps(init)
    def initialize(
        self: "Layer",
        *args: object,
        trainable: bool = True,
        device: str | None = None,
        **kwargs: object,
    ) -> None:
        if "dtype" in kwargs:
            raise TypeError("dtype is not an argument: give precision='single' or 'double'")
        backend.check_device(device)
        init(self, *args, **kwargs)
        if not _checks.flag("trainable", trainable):
            self.trainable = False

    own, common = inspect.signature(init), inspect.signature(initialize, follow_wrapped=False)
    parameters = {name: common.parameters[name] for name in ("trainable", "device")}
    parameters = {**own.parameters, **parameters}
    in_order = sorted(parameters.values(), key=lambda parameter: parameter.kind)
    vars(initialize)["__signature__"] = own.replace(parameters=in_order)
    return initialize


class Layer(Assignable, keras.layers.Layer):
    """A Keras layer without weights that takes Sionna's `precision` and positional numbers.

    Keras does not touch its inputs: ``call`` casts them, to `rdtype` and `cdtype`. A subclass is
    saved and loaded if it is decorated with `register`. Every subclass also takes Keras's
    `trainable`, and Sionna 2's `device` if that is the one Sionna is configured for.

    Args:
        precision: ``"single"``, ``"double"``, or None for ``sionna.phy.config.precision``.
        name: As for any Keras layer.
    """

    rdtype: str
    cdtype: str

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            cls.__init__ = _with_common_keywords(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, *, precision: str | None = None, name: str | None = None) -> None:
        precision = check_precision(precision) or phy.config.precision
        rdtype, cdtype = DTYPES[precision]
        super().__init__(name=name, dtype=rdtype, autocast=False)
        self._keep(precision=precision, rdtype=rdtype, cdtype=cdtype)
        self._convert_input_args = False
        self._allow_non_tensor_positional_args = True
        self.built = True
        backend.prepare_generator()

    @backend.without_autograph
    def __call__(self, *args: object, **kwargs: object) -> Tensor:
        if backend.in_dynamo():  # Keras's bookkeeping would break the graph many times over.
            kwargs.pop("training", None)  # Keras models pass it to every layer.
            return self.call(*args, **kwargs)
        try:
            return super().__call__(*args, **kwargs)
        except (TypeError, ValueError) as error:
            # Keras buries a one-line error in a listing of all the arguments.
            if error.__context__ and "Exception encountered when calling" in str(error):
                raise error.__context__ from None
            raise

    def get_config(self) -> Config:
        """Return the constructor's arguments as plain data, with a format version."""
        frozen = {} if self.trainable else {"trainable": False}
        return super().get_config() | {"name": self.name} | frozen


class LinksLayer(Layer):
    """A layer whose input is `Channels` or `MIMOChannels`.

    A loaded Keras model passes either as a plain tuple. So ``compute_output_spec`` must call
    `_built_on`, and the layer saves the kind on which it was built.
    """

    _built_on_rows = False

    def _kind(self, channels: Sequence[Tensor]) -> type[Links]:
        if isinstance(channels, Links):
            return type(channels)
        return MIMOChannels if self._built_on_rows else Channels

    def _built_on(self, channels: Sequence[Tensor]) -> Links:
        """Return symbolic `channels` with checked shapes, and remember their kind."""
        self._built_on_rows = issubclass(self._kind(channels), MIMOChannels)
        return _as_links(channels, self._kind(channels))

    def _links(self, channels: Sequence[Tensor]) -> Links:
        """Return `channels` as tensors of this precision, with checked shapes."""
        return cast_links(_as_links(channels, self._kind(channels)), self.cdtype)

    def get_config(self) -> Config:
        """Return the constructor's arguments as plain data, with a format version."""
        return super().get_config() | ({"rows": True} if self._built_on_rows else {})

    @classmethod
    def from_config(cls, config: Config) -> Self:
        """Return the layer that `get_config` describes."""
        layer = super().from_config({key: config[key] for key in config if key != "rows"})
        layer._built_on_rows = config.get("rows", False)
        return layer


def _as_links(channels: Sequence[Tensor], kind: type[Kind]) -> Kind:
    """Return a tuple of two or three links as channels of `kind`, with checked shapes."""
    is_links = isinstance(channels, tuple | list) and len(channels) in (2, 3)
    if not (is_links and all(hasattr(link, "shape") for link in channels[:2])):
        _checks.instance("channels", channels, Channels, "FRISChannel(scenario)(batch_size)")
    links = links_of(kind, channels)
    if not backend.in_dynamo():
        check_shapes(links)
    return links


def as_tensors(links: Links | Sequence[Tensor], dtype: str) -> Links:
    """Return what a layer of the user's own gave as checked channels of `dtype`."""
    kind = MIMOChannels if isinstance(links, MIMOChannels) else Channels
    return cast_links(_as_links(links, kind), dtype)


def cast_links(links: Kind, dtype: str) -> Kind:
    """Return the same kind of channels, as tensors of `dtype`."""
    return type(links)._make([None if x is None else backend.cast(x, dtype) for x in links])


def check_precision(precision: str | None) -> str | None:
    """Return `precision`, if it is None or one that Sionna knows."""
    return None if precision is None else _checks.choice("precision", precision, DTYPES)


def check_batch_size(batch_size: Length) -> Length:
    """Return `batch_size` as an int, or as an int32 tensor if its value is not known yet."""
    if backend.is_tensor(batch_size) or isinstance(batch_size, np.ndarray):
        if not backend.is_eager():
            return backend.cast(batch_size, "int32")
        batch_size = backend.to_numpy(batch_size)[()]
    return batch_size if backend.in_dynamo() else _checks.integer("batch_size", batch_size)


def check_values(name: str, value: Tensor, fix: str, minimum: float = 0.0) -> None:
    """Refuse a real tensor with NaN or an entry under `minimum`, if its value can be read."""
    if backend.is_eager():
        values = backend.to_numpy(value)
        wrong = values[~(values >= minimum)]
        if wrong.size:
            raise _checks.invalid(name, wrong[0], fix)


def check_fits(name: str, value: Tensor, batch: Tensor) -> None:
    """Refuse a `value` whose axes, from the first on, do not broadcast to those of `batch`."""
    given, wanted = tuple(value.shape), tuple(batch.shape)
    clashes = [
        n not in (1, None) and m not in (n, None) for n, m in zip(given, wanted, strict=False)
    ]
    if len(given) > len(wanted) or any(clashes):
        fix = f"a number, or one for each of {wanted[0]} realisations"
        raise _checks.wrong_shape(name, given, fix)
