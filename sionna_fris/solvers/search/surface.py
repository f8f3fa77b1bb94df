"""The surface during a search: which ports are on, and what switching any one more would do.

Changing port m's coefficient by d adds t a_m g_m^T to H, where t = d / (1 - d s_m). Without
coupling s_m is 0, and a_m and g_m are the port's links. With it, they are those links as the active
ports dress them, and s_m is what the port hears of its own signal. Each switch updates all three.

A complex number for each port is kept as a plane [2, M] of real and imaginary parts, and ports are
counted without a sign. Both let the compiler turn a loop over the ports into vector instructions.
"""

from typing import Annotated, NamedTuple

import numpy as np

from sionna_fris._compile import Complexes, Integers, Masks, Reals, inlined, leaf
from sionna_fris.model.channels import MIMOChannels
from sionna_fris.objectives.matrices import copy_matrix, power

Span = tuple[int, int]  # The first port, and the one after the last.


class SurfaceState(NamedTuple):
    """One realisation, with K slots that each hold a port or none."""

    table: Complexes  # [M or 1, L], the change d at each place of a port's `PhaseOrder`
    feedback: Complexes  # [M, M] from port to port with all of them off; empty without coupling
    h: Annotated[Complexes, "F R N"]
    incoming: Annotated[Reals, "F N 2 M"]  # g
    outgoing: Annotated[Reals, "F R 2 M"]  # a
    echoes: Annotated[Reals, "2 M"]  # s
    is_on: Annotated[Masks, "M"]
    ports: Annotated[Integers, "K"]
    places: Annotated[Integers, "K"]
    changes: Annotated[Complexes, "K"]  # d, which is 0 in an empty slot
    # With coupling, the dressed feedback from each port to that of a slot, and back.
    heard: Annotated[Reals, "K 2 coupled"]
    spread: Annotated[Reals, "K 2 coupled"]


@inlined
def each(span: Span) -> range:
    """The ports of `span`."""
    return range(np.uint64(span[0]), np.uint64(span[1]))


@inlined
def at(plane: Reals, m: int) -> complex:
    """The number of port `m`."""
    return complex(plane[0, m], plane[1, m])


@inlined
def put(plane: Reals, m: int, z: complex) -> None:
    """Set the number of port `m`."""
    plane[0, m], plane[1, m] = z.real, z.imag


@inlined
def scaled(z: complex, factor: float) -> complex:
    """z times a real `factor`, in two products."""
    return complex(z.real * factor, z.imag * factor)


@inlined
def _load(planes: Reals, values: Complexes) -> None:
    for n in range(len(values)):
        for m in range(values.shape[1]):
            put(planes[n], m, values[n, m])


@inlined
def _add_multiple(out: Reals, factor: complex, plane: Reals) -> None:
    for m in range(out.shape[1]):
        put(out, m, at(out, m) + factor * at(plane, m))


@leaf
def clear(state: SurfaceState, links: MIMOChannels, b: int, is_new: bool) -> None:
    """Switch every port off, on realisation `b` of `links` [B, F], which may be a new one."""
    for f in range(len(state.h)):
        copy_matrix(state.h[f], links.bs_ue[b, f])  # type: ignore[index]
        if is_new or len(state.feedback):  # Only coupling changes the ports' links.
            _load(state.incoming[f], links.bs_ris[b, f].T)
            _load(state.outgoing[f], links.ris_ue[b, f])
    for m in range(len(state.feedback)):
        put(state.echoes, m, state.feedback[m, m])
    state.changes[:] = 0
    state.is_on[:] = False


@inlined
def with_echo(change: complex, echo: complex) -> complex:
    """t = d / (1 - d s)."""
    loop = 1 - change * echo
    return scaled(change * loop.conjugate(), 1 / power(loop))


@inlined
def change_at(state: SurfaceState, port: int, place: int) -> complex:
    """d, the coefficient of `port` at `place`, less that of a port that is off."""
    return state.table[port if len(state.table) > 1 else 0, place]


@leaf
def switch_on(state: SurfaceState, slot: int, port: int, place: int) -> None:
    """Put `port` into the empty `slot`, with the codeword at `place`."""
    state.ports[slot], state.places[slot], state.is_on[port] = port, place, True
    change = change_at(state, port, place)
    if len(state.feedback):
        for m in range(len(state.feedback)):
            put(state.heard[slot], m, state.feedback[port, m])
            put(state.spread[slot], m, state.feedback[m, port])
        for k, other in enumerate(state.ports):
            if state.changes[k]:
                direct, back = state.feedback[port, other], state.feedback[other, port]
                _add_multiple(state.heard[slot], direct * state.changes[k], state.heard[k])
                _add_multiple(state.spread[slot], back * state.changes[k], state.spread[k])
    _change(state, slot, change)
    state.changes[slot] = change


@leaf
def switch_off(state: SurfaceState, slot: int) -> None:
    """Empty `slot`."""
    _change(state, slot, -state.changes[slot])
    state.changes[slot], state.is_on[state.ports[slot]] = 0, False


@leaf
def _change(state: SurfaceState, slot: int, change: complex) -> None:
    port = state.ports[slot]
    t = with_echo(change, at(state.echoes, port))
    band, num_rows, num_bs_ant = state.h.shape
    for f in range(band):
        for r in range(num_rows):
            reflected = t * at(state.outgoing[f, r], port)
            for n in range(num_bs_ant):
                state.h[f, r, n] += reflected * at(state.incoming[f, n], port)
    if len(state.feedback):
        _dress(state, slot, t)


@leaf
def _dress(state: SurfaceState, slot: int, t: complex) -> None:
    """Add to every path the detour through the port of `slot`."""
    port, heard, spread = state.ports[slot], state.heard[slot], state.spread[slot]
    band, num_rows, num_bs_ant = state.h.shape
    for f in range(band):
        for r in range(num_rows):
            _add_multiple(state.outgoing[f, r], t * at(state.outgoing[f, r], port), heard)
        for n in range(num_bs_ant):
            _add_multiple(state.incoming[f, n], t * at(state.incoming[f, n], port), spread)
    for k, other in enumerate(state.ports):
        if k != slot and state.changes[k]:
            _add_multiple(state.heard[k], t * at(spread, other), heard)
            _add_multiple(state.spread[k], t * at(heard, other), spread)
    again = 1 + t * at(state.echoes, port)
    for m in range(len(state.feedback)):
        put(state.echoes, m, at(state.echoes, m) + t * at(spread, m) * at(heard, m))
        put(heard, m, again * at(heard, m))
        put(spread, m, again * at(spread, m))
