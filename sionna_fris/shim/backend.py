"""The only module that knows whether TensorFlow or PyTorch runs.

Take ``keras`` and ``phy`` (``sionna.phy``) from here, so that Keras starts on the right backend.
Operations are native because ``keras.ops`` casts double precision down on PyTorch. Dtypes are
names such as ``"complex64"``. Arithmetic, comparisons, slicing and ``@`` need no shim, provided
that both sides have the same dtype or one is a Python number.
"""

import functools
import importlib
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.shim.startup import load_keras, quietly, sionna_framework

Tensor: TypeAlias = Any
Length: TypeAlias = int | Tensor  # Of an axis; a graph may know it only when it runs.
Block: TypeAlias = Any  # One of Sionna's objects, whose classes the type checker cannot be shown.
Spec = tuple[tuple[int | None, ...], str]  # A shape and a dtype.
_State = TypeVar("_State")
_Function = TypeVar("_Function", bound=Callable[..., object])

with quietly():
    FRAMEWORK = sionna_framework()
    keras: Any = load_keras(FRAMEWORK)
phy: Any = importlib.import_module("sionna.phy")

_TF = FRAMEWORK == "tensorflow"
_native: Any = importlib.import_module(FRAMEWORK)
tf = torch = _native
_math = tf.math if _TF else torch

# The same in both frameworks.
absolute, sqrt, floor, log1p = _math.abs, _math.sqrt, _math.floor, _math.log1p
cos, sin, atan2, real, imag = _math.cos, _math.sin, _math.atan2, _math.real, _math.imag
log, sigmoid, cumsum = _math.log, _math.sigmoid, _math.cumsum
softmax = tf.nn.softmax if _TF else torch.softmax
where, concat, argmax = _native.where, _native.concat, _native.argmax
reshape, broadcast_to, einsum = _native.reshape, _native.broadcast_to, _native.einsum
zeros_like, ones_like, make_complex = _native.zeros_like, _native.ones_like, _native.complex
# The same but for the name. Reductions take the axis, and then the keyword keepdims.
conj = tf.math.conj if _TF else torch.conj_physical
maximum = tf.maximum if _TF else torch.clamp_min
minimum = tf.minimum if _TF else torch.clamp_max
reduce_sum = tf.reduce_sum if _TF else torch.sum
reduce_max = tf.reduce_max if _TF else torch.amax
reduce_mean = tf.reduce_mean if _TF else torch.mean
reduce_any = tf.reduce_any if _TF else torch.any
transpose = tf.transpose if _TF else torch.permute
matrix_transpose = tf.linalg.matrix_transpose if _TF else lambda x: x.mT
cholesky = tf.linalg.cholesky if _TF else lambda x: torch.linalg.cholesky_ex(x).L  # Lower.
take = tf.gather if _TF else operator.getitem  # Rows of a table.
stop_gradient = tf.stop_gradient if _TF else torch.detach


def is_tensor(x: object) -> bool:
    """Whether `x` is a tensor or variable of the framework."""
    return isinstance(x, (tf.Tensor, tf.Variable) if _TF else torch.Tensor)


def dtype_of(x: Tensor) -> str:
    """Return the name of the dtype of a tensor."""
    return tf.as_dtype(x.dtype).name if _TF else str(x.dtype).removeprefix("torch.")


def cast(x: Tensor, dtype: str) -> Tensor:
    """Return a number, array or tensor as a tensor of `dtype`, on Sionna's device."""
    if isinstance(x, keras.Variable):
        x = x.value
    if not _TF:
        if isinstance(x, np.ndarray) and not in_dynamo():
            x = np.array(x, order="C")  # PyTorch takes no read-only or reversed arrays.
        return torch.as_tensor(x, dtype=getattr(torch, dtype), device=phy.config.device)
    if not is_tensor(x):
        return tf.constant(np.asarray(x, dtype))
    if x.dtype.is_floating and dtype.startswith("complex"):
        x = tf.cast(x, tf.as_dtype(dtype).real_dtype)
        return tf.complex(x, tf.zeros_like(x))  # The gradient of a cast would warn.
    return tf.cast(x, dtype)


def like(x: Tensor, other: Tensor) -> Tensor:
    """Return a number, array or tensor as a tensor of the dtype of `other`."""
    return cast(x, dtype_of(other))


def to_numpy(x: Tensor) -> np.ndarray:
    """Return the value of an eager tensor, or of anything like an array."""
    return x.numpy(force=True) if is_tensor(x) and not _TF else np.asarray(x)


def shape(x: Tensor) -> tuple[Length, ...]:
    """Return the length of each axis: an int where it is known, and else a scalar tensor."""
    return tuple(tf.shape(x)[i] if n is None else n for i, n in enumerate(x.shape))


def nonzero(x: Tensor) -> Tensor:
    """Return `x` with 1 in the place of 0, to divide by."""
    return where(x == 0, ones_like(x), x)


def merge_axes(x: Tensor, axis: int) -> Tensor:
    """Return `x` with `axis` and the next one as one axis, in which the latter counts fastest."""
    size = shape(x)
    return reshape(x, (*size[:axis], size[axis] * size[axis + 1], *size[axis + 2 :]))


def gather(x: Tensor, indices: Tensor) -> Tensor:
    """Return ``x[b, indices[b]]`` for each b, where `indices` is [B, ...]."""
    if _TF:
        return tf.gather(x, indices, batch_dims=1)
    rows = torch.arange(len(x), device=x.device)
    return x[rows.reshape(-1, *[1] * (indices.ndim - 1)), indices]


def scatter(values: Tensor, indices: Tensor, size: int) -> Tensor:
    """Return [B, size], zero but for the real `values` [B, K] at `indices` [B, K]."""
    if not _TF:
        return values.new_zeros(len(values), size).scatter_add(1, indices, values)
    count = tf.shape(values, tf.int64)[0]
    flat = tf.range(count)[:, None] * size + indices
    return tf.reshape(tf.scatter_nd(flat[..., None], values, [count * size]), [-1, size])


def top_k(x: Tensor, k: int) -> Tensor:
    """Return the int64 indices of the `k` largest along the last axis, largest first.

    Of equal values, the first are taken.
    """
    if _TF:
        return tf.cast(tf.math.top_k(x, k).indices, tf.int64)
    return torch.argsort(x, dim=-1, descending=True, stable=True)[..., :k]


def arange(count: Length) -> Tensor:
    """Return the int64 numbers from 0 to ``count - 1``."""
    return tf.cast(tf.range(count), tf.int64) if _TF else cast(torch.arange(count), "int64")


def mode_gains(x: Tensor) -> Tensor:
    """Return the squares of the singular values of complex matrices, largest first."""
    if not _TF:
        return torch.linalg.svdvals(x) ** 2
    # XLA decomposes real matrices only. These have each of the values twice.
    wide = cast(x if x.shape[-2] <= x.shape[-1] else matrix_transpose(x), "complex128")
    blocks = _real_blocks(wide)
    twice = maximum(tf.linalg.eigvalsh(blocks @ matrix_transpose(blocks))[..., ::-1], 0)
    return like((twice[..., ::2] + twice[..., 1::2]) / 2, real(x))


def _real_blocks(matrix: Tensor) -> Tensor:
    re, im = real(matrix), imag(matrix)
    return concat([concat([re, -im], -1), concat([im, re], -1)], -2)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Return ``matrix^-1 right``, for complex [..., K, K] and [..., K, N] of equal batch axes.

    In eager mode, a singular matrix raises NumPy's ``LinAlgError``.
    """
    failure = tf.errors.InvalidArgumentError if _TF else torch.linalg.LinAlgError
    try:
        if not _TF:
            return torch.linalg.solve(matrix, right)
        # XLA solves real systems only.
        parts = tf.linalg.solve(_real_blocks(matrix), concat([real(right), imag(right)], -2))
    except failure as error:
        if _TF and "not invertible" not in error.message:
            raise
        raise np.linalg.LinAlgError("the matrix is singular") from None
    return make_complex(*tf.split(parts, 2, -2))


def float_bits(x: Tensor) -> Tensor:
    """Return the bit patterns of real `x`, rounded to float32, as int64."""
    x = cast(x, "float32")
    return cast(tf.bitcast(x, tf.int32) if _TF else x.view(torch.int32), "int64")


def while_loop(
    condition: Callable[[_State], Tensor], body: Callable[[_State], _State], state: _State
) -> _State:
    """Replace `state`, nested tensors of fixed shapes, by ``body(state)`` while `condition`."""
    if _TF:

        def step(old: _State) -> list[_State]:
            new = body(old)
            return [tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), new, old)]

        return tf.while_loop(condition, step, [state], parallel_iterations=1)[0]
    while condition(state):
        state = body(state)
    return state


def check_device(device: object) -> None:
    """Refuse a `device` other than None and the one on which the layers make their tensors."""
    if device is None:
        return
    if not _TF:
        in_use = str(phy.config.device)
        fix = f"set sionna.phy.config.device = {str(device)!r} before making any layer"
    else:
        in_use = "cuda:0" if tf.config.get_visible_devices("GPU") else "cpu"
        fix = "leave it out, and choose one with tf.device"
    if str(device).lower().removesuffix(":0") != in_use.removesuffix(":0"):
        raise ValueError(f"device={_checks.brief(device)} is not the one in use, {in_use!r}: {fix}")


def release(owner: object, name: str) -> None:
    """Make a layer or module let go of the part in its attribute `name`, and of its weights."""
    part = vars(owner).get("_modules", {}).pop(name, None) or vars(owner).get(name)
    if isinstance(owner, keras.Layer) and isinstance(part, keras.Layer):
        owner._tracker.untrack(part)


def set_seed(seed: int) -> None:
    """Seed Sionna's generators, which every layer draws from."""
    prepare_generator()
    phy.config.seed = seed


@functools.cache
def prepare_generator() -> None:
    """Make Sionna 1 create its generator now, since it cannot do so inside a compiled function."""
    if _TF:
        with tf.init_scope(), quietly():  # TensorFlow looks for its GPUs here, and noisily.
            _ = phy.config.tf_rng


def normal(size: Sequence[Length], dtype: str) -> Tensor:
    """Draw real standard normal numbers from Sionna's generator."""
    if _TF:
        return phy.config.tf_rng.normal(size, dtype=tf.as_dtype(dtype))
    return phy.utils.normal(size, dtype=getattr(torch, dtype))


def random_integers(size: Sequence[Length], limit: int) -> Tensor:
    """Draw int64 numbers from 0 to ``limit - 1`` from Sionna's generator."""
    if _TF:
        return phy.config.tf_rng.uniform(size, 0, limit, tf.int64)
    return phy.utils.randint(0, limit, size)


@dataclass
class SionnaRandomness:
    """The `Randomness` that ``sionna.phy.config.seed`` sets, as tensors of `precision`."""

    precision: str

    def normal(self, size: Sequence[Length]) -> Tensor:
        return normal(size, "float32" if self.precision == "single" else "float64")

    def complex_normal(self, size: Sequence[Length]) -> Tensor:
        return phy.utils.complex_normal(list(size), precision=self.precision)


def compile_function(fn: _Function) -> _Function:
    """Return `fn` in the fastest mode that needs no tools: XLA, or eager PyTorch."""
    return tf.function(fn, jit_compile=True) if _TF else torch.no_grad()(fn)


def without_autograph(fn: _Function) -> _Function:
    """Keep TensorFlow from rewriting the source of `fn` and of all that it calls."""
    return tf.autograph.experimental.do_not_convert(fn) if _TF else fn


def without_dynamo(fn: _Function) -> _Function:
    """Make ``torch.compile`` run `fn` eagerly, between its graphs."""
    return fn if _TF else torch.compiler.disable(fn)


@without_dynamo
def eagerly(fn: Callable[..., Tensor], *arguments: object) -> Tensor:
    """Call `fn` where ``torch.compile`` does not trace it."""
    return fn(*arguments)


def in_dynamo() -> bool:
    """Whether ``torch.compile`` is tracing."""
    return not _TF and torch.compiler.is_compiling()


def is_eager() -> bool:
    """Whether tensors have values that Python can read."""
    return tf.executing_eagerly() if _TF else not in_dynamo()


def current_graph() -> object:
    """Return the TensorFlow graph being traced, outside which its tensors are void, or None."""
    return tf.compat.v1.get_default_graph() if _TF and not tf.executing_eagerly() else None


def in_xla() -> bool:
    """Whether a function is being traced for XLA."""
    return current_graph() is not None and bool(tf.__internal__.get_enclosing_xla_context())


def by_device(x: Tensor, on_host: Callable[[], _State], elsewhere: Callable[[], _State]) -> _State:
    """Return ``on_host()`` if `x` is on a CPU, and ``elsewhere()`` if not, or under XLA."""
    if in_xla():
        return elsewhere()
    if is_eager():
        return on_host() if "cpu" in str(x.device).lower() else elsewhere()
    # TensorFlow may yet place this trace on a GPU, or reuse it inside an XLA function. So it holds
    # both branches, and the one that does not apply is dropped when the graph is compiled.
    from tensorflow.python.ops.control_flow_switch_case import execute_fn_for_device

    return execute_fn_for_device({"CPU": on_host}, elsewhere)


def host_call(
    fn: Callable[..., Sequence[np.ndarray]],
    inputs: Sequence[Tensor],
    specs: Sequence[Spec],
    name: str,
) -> list[Tensor]:
    """Run `fn` on the `inputs` as arrays or None. XLA cannot, and its refusal will quote `name`."""
    dtypes = [dtype for _, dtype in specs]
    is_given = [x is not None for x in inputs]
    tensors = [stop_gradient(x) for x in inputs if x is not None]

    def typed(*arrays: np.ndarray) -> list[np.ndarray]:
        left = iter(arrays)
        found = fn(*(next(left) if given else None for given in is_given))
        return [np.asarray(a, dtype) for a, dtype in zip(found, dtypes, strict=True)]

    if is_eager():
        return list(map(cast, typed(*map(to_numpy, tensors)), dtypes))
    outputs = tf.numpy_function(typed, tensors, list(map(tf.as_dtype, dtypes)), name=name)
    return [tf.ensure_shape(x, size) for x, (size, _) in zip(outputs, specs, strict=True)]


def static_value(x: ArrayLike | Tensor | None) -> np.ndarray | None:
    """Return a number, array or tensor as an array, or None if only a running graph has it."""
    if is_tensor(x) and _TF:
        x = tf.get_static_value(x)
    return None if x is None else to_numpy(x)


def in_pieces(make: Callable[[Length, Length], Tensor], count: Length, most: int) -> Tensor:
    """Make a batch a piece at a time, so that what a piece needs bounds the memory.

    Args:
        make: ``make(start, size)`` returns the entries from `start` on, as a tensor [size, ...] or
            as nested tuples of them. The last piece may reach beyond `count`.
        count: How many entries to return.
        most: The largest size.
    """
    if not is_tensor(count) and count <= most:
        return make(0, count)
    return _joined(make, count, most)


@without_dynamo  # It would unroll the loop.
def _joined(make: Callable[[Length, Length], Tensor], count: Length, most: int) -> Tensor:
    num_pieces = (count + most - 1) // most
    size = (count + num_pieces - 1) // num_pieces
    if is_eager():
        pieces = [make(index * size, size) for index in range(int(num_pieces))]
        return keras.tree.map_structure(lambda *x: concat(x, 0)[:count], *pieces)
    piece = tf.function(lambda index: make(index * size, size), autograph=False)
    piece = piece.get_concrete_function(tf.TensorSpec((), tf.int32))
    pieces = tf.map_fn(
        piece, tf.range(num_pieces), fn_output_signature=piece.output_dtypes, parallel_iterations=1
    )
    return tf.nest.map_structure(
        lambda x: tf.reshape(x, (num_pieces * size, *shape(x)[2:]))[:count], pieces
    )


def resume_decoder(decoder: Block, logits: Tensor, messages: Tensor) -> tuple[Tensor, Tensor]:
    """Run an LDPC decoder from `messages` [B, edges]; return its output and the new messages."""
    turned = matrix_transpose if _TF else lambda x: x
    decided, messages = decoder(logits, msg_v2c=turned(messages))
    return decided, turned(messages)


def forbid_export(reason: str) -> None:
    """Make the export of the code that is now running fail, and say `reason`.

    An exported graph holds a callback to Python as a mere number, which means nothing, or another
    callback, in the process that loads it. A PyTorch trace holds its result as a constant.
    """
    if not _TF:
        if torch.compiler.is_exporting() or torch.jit.is_tracing():
            raise ValueError(reason)
        return
    # A graph may be traced long before it is exported, so it is marked whatever it is for.
    graph: Tensor = current_graph()
    while hasattr(graph, "mark_as_unsaveable"):
        graph.mark_as_unsaveable(reason)
        graph = getattr(graph, "outer_graph", None)
