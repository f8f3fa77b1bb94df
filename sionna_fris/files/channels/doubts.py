"""What is said about channels that are in doubt: a warning for each guess, or else one question."""

import dataclasses
import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from sionna_fris.files.channels import names
from sionna_fris.files.channels.layouts import fitting_layouts, rarity
from sionna_fris.files.channels.names import NO_LINK, USER_LINKS, Options, Roles, conjugate_option
from sionna_fris.files.channels.reading import Reading
from sionna_fris.files.formats.detection import TEXT_SUFFIXES
from sionna_fris.files.inputs import Variable, listing
from sionna_fris.files.limits import idle_options
from sionna_fris.model.channels import batch_shapes

_MOST_LISTED, _MOST_TRIED, _MOST_OFFERED = 60, 12, 3


def guesses(reading: Reading, spare: list[Variable], wants_direct: bool) -> Iterator[str]:
    """Say what a `reading` that left `spare` unread has guessed, and how to settle it."""
    conjugates = list(_conjugates(reading)) if reading.options.conjugate is None else []
    yield from conjugates
    yield from _roles(reading, spare, bool(conjugates) or reading.options.conjugate is not None)
    yield from _idle_options(reading)
    yield from _real_links(reading)
    if not reading.version and reading.options.axes is None:
        yield from list(_dropped_axis(reading)) or _close_layout(reading)
        yield from _crossed_batches(reading)
    if wants_direct:
        yield from _ignored_direct_link(reading, spare)


def _conjugates(reading: Reading) -> Iterator[str]:
    links, layout, taken = reading.links, reading.layout, reading.conjugated
    present = [link for link in USER_LINKS if link in links]
    stored = " and ".join(links[link].name for link in taken)
    confirm = f"give {conjugate_option(taken)} to confirm that"
    if layout is not None and layout.is_transposed and taken:
        yield (
            f"{links[layout.matrix].name} has antennas before ports, unlike the paper's, and is "
            f"taken as a plain transpose, with {stored} conjugated: {confirm}, "
            f"{conjugate_option([layout.matrix, *taken])} for a Hermitian one, or "
            'conjugate="none" for an uplink'
        )
    elif taken and (taken != present or "cascade" in links):
        other = next(v for link, v in reversed(links.items()) if link not in taken)
        both = conjugate_option(link for link in links if link != "bs_ris")
        yield (
            f"{stored} is conjugated because of its name, and {other.name} is not: {confirm}, "
            f'conjugate="none" if neither is stored conjugated, or {both} if both are'
        )
    elif guessed := _by_likeness(reading, present):
        if taken:
            way = "conjugated as in the paper"
            fix = 'conjugate="none" if the arrays are the coefficients themselves'
        else:
            way = "with no conjugate"
            fix = f"{conjugate_option(present)} for the paper's convention"
        yield f"{_taken_for(guessed)}, {way}, on the evidence of a name alone: {confirm}, or {fix}"


def _by_likeness(reading: Reading, links: list[str]) -> Roles:
    """Return those of `links` whose names are only like this package's or the paper's."""
    guessed = {}
    for link in links:
        is_column = reading.layout and not reading.layout.axes[link].startswith(("R", "U"))
        if not names.is_exact(reading.links[link], link, bool(is_column)):
            guessed[link] = reading.links[link]
    return guessed


def _taken_for(links: Roles) -> str:
    return " and ".join(f"{variable.name} is taken for {link}" for link, variable in links.items())


def _as_options(links: Roles, variables: list[Variable]) -> str:
    """Return the options that name `links` among `variables`."""
    options = []
    for link, variable in links.items():
        files = [other.file for other in variables if other.name == variable.name]
        file = variable.file.name if variable.file in files else variable.file
        place = variable.name if files == [variable.file] else f"{file}:{variable.name}"
        options.append(f'{link}="{place}"')
    return ", ".join(options)


def _roles(reading: Reading, spare: list[Variable], is_looked_at: bool) -> Iterator[str]:
    """Warn of links that a mere likeness of names picked, unless nothing else is left to pick."""
    guessed = _by_likeness(reading, [k for k in reading.links if k not in reading.options.named])
    rivals = [v for v in spare if any(_could_be(v, link, reading) for link in guessed)]
    if rivals or (guessed and not is_looked_at):
        fix = _as_options(guessed, [*spare, *reading.links.values()])
        others = f", though {listing(rivals)} would fit too" if rivals else ""
        yield (
            f"{_taken_for(guessed)} by name alone{others}: give {fix} to confirm that, or name "
            "another"
        )


def _could_be(variable: Variable, link: str, reading: Reading) -> bool:
    """Return whether `variable` is complex, and has the lengths that `link` would have."""
    channels = reading.channels
    ports, antennas = channels.num_ports + reading.options.has_direct_row, channels.num_bs_ant
    needed = Counter({"ris_ue": [ports], "bs_ue": [antennas]}.get(link, [ports, antennas]))
    lengths = Counter(variable.shape)
    if reading.layout is not None:
        optional = Counter(map(reading.layout.length, "RU"))
    else:
        rows = reading.links["ris_ue"].shape[-2:-1] if reading.options.has_users else ()
        optional = Counter(channels.batch_shape + rows)
    del lengths[1], needed[1]
    return variable.is_complex and needed <= lengths <= needed + optional


def _ignored_direct_link(reading: Reading, spare: list[Variable]) -> Iterator[str]:
    is_said = "bs_ue" in reading.options.named or reading.options.has_direct_row
    if "bs_ue" in reading.links or reading.is_blocked or is_said:
        return
    # One with a usual name was passed over because it belongs to another set.
    found = [v for v in spare if not names.has_usual_name(v) and _could_be(v, "bs_ue", reading)]
    if found:
        place = _as_options({"bs_ue": found[0]}, [*spare, *reading.links.values()])
        taken = reading.conjugated + ["bs_ue"] * ("ris_ue" in reading.conjugated)
        yield (
            f"no direct link is read, but {listing(found)} has the shape of one: give {place}, "
            f'{conjugate_option(taken)} to use it, or bs_ue="{NO_LINK}" if there is none'
        )


def _real_links(reading: Reading) -> Iterator[str]:
    arrays = reading.arrays
    real = [reading.links[k].name for k, a in arrays.items() if not a.imag.any() and a.real.any()]
    if not real:
        yield from idle_options("no link is purely real", allow_real=reading.options.allow_real)
    elif not (reading.options.allow_real or reading.version):
        yield (
            f"{' and '.join(real)} {'are' if real[1:] else 'is'} purely real, which a channel "
            "hardly ever is: save complex coefficients, not magnitudes, separate parts or a list "
            "of rays, or give allow_real=True to confirm it"
        )


def _dropped_axis(reading: Reading) -> Iterator[str]:
    """Warn of a matrix that may be the realisations of one antenna, whose axis was dropped."""
    link, matrix = next(iter(reading.links.items()))
    if len(matrix.shape) != 2 or 1 in matrix.shape or reading.channels.num_bs_ant == 1:
        return
    # MATLAB and tables cannot keep a last axis of length 1. Elsewhere it takes a coincidence.
    drops_axes = matrix.file.suffix.lower() in {".mat", *TEXT_SUFFIXES}
    if link == "cascade":
        is_open = drops_axes or len(set(matrix.shape)) == 1
    else:
        is_twin = reading.links["ris_ue"].shape == matrix.shape
        is_open = is_twin or (drops_axes and len(set(matrix.shape)) == 1)
    layouts = reading.layouts() if is_open else []
    others = [x for x in layouts if x.length("N") == 1]
    others.sort(key=lambda x: (x.axes[link] != "RM", rarity(x)))
    same = [x for x in layouts if x.axes[link] == "MN"]
    same.sort(key=lambda x: x.axes[x.last_hop][0] == "M")  # Our own axes end in the ports.
    if others and (taken := reading.layout or next(iter(same), None)):
        yield (
            f"{matrix.name} {matrix.shape} is read as {taken.words(link)}, but may be the "
            f"realisations of a single antenna: give {taken.option} to confirm the first, or "
            f"{others[0].option} for the second"
        )


def _close_layout(reading: Reading) -> Iterator[str]:
    """Warn of a layout that loses only by whether a common link is a row or a column."""
    if (taken := reading.layout) is None or taken.length("N") == 1:
        return
    for other in reading.layouts():
        is_different = any(other.long_axes(link) != taken.long_axes(link) for link in reading.links)
        if is_different and rarity(other, is_lenient=True) <= rarity(taken, is_lenient=True):
            yield (
                f"it is read as {taken.sizes()}, but may be {other.sizes()}: give {taken.option} "
                f"to confirm the first, or {other.option} for the second"
            )
            return


def _crossed_batches(reading: Reading) -> Iterator[str]:
    """Warn if an axis of length 1 pairs every realisation of one link with all of another's."""
    channels = reading.channels
    most = max(map(math.prod, batch_shapes(channels).values()))
    if channels.num_realizations == most**2 > 1:
        layouts = reading.layouts()
        fix = f"give {layouts[0].option}" if layouts else "remove their axes of length 1"
        yield f"the links' batch axes broadcast to {channels.batch_shape}: {fix} to pair them up"


def _idle_options(reading: Reading) -> Iterator[str]:
    options, layout = reading.options, reading.layout
    present = reading.links.keys() | ({"bs_ue"} if reading.is_blocked else set())
    absent = sorted((options.conjugated or set()) - present)
    if absent and (options.conjugate is not True or len(absent) == len(USER_LINKS)):
        kept = conjugate_option(reading.conjugated)
        yield f"there is no stored {' or '.join(absent)} to conjugate: name it, or give {kept}"
    if options.direct_row == "none" and "cascade" not in reading.links:
        yield from idle_options("no cascade is read", direct_row="none")
    if options.user is not None and layout and "U" not in "".join(layout.axes.values()):
        yield f"user={options.user} has no effect, as no axis is marked U: leave it out"


def question(asked: list[str], links: Roles, variables: list[Variable], options: Options) -> str:
    """Return all that must be `asked`, what the file holds, and the `links` picked by name."""
    offers = _offers(links, variables, options)
    offered = " or ".join(_as_options(offer, variables) for offer in offers)
    if not names.reaches_user(links):
        asked = [_ask_for_links(links, offers, offered), *asked]
        with suppress(ValueError):  # What is wrong with a mere offer can wait until it is taken.
            asked += Reading(offers[0], options).questions if offers else []
    elif offers and _hops(links) not in map(_hops, offers):
        asked = [*asked, f"going by shapes and not names, it may need {offered}"]
    sentences = ["; also, ".join(asked)]
    if variables:
        placed = variables
        if len({variable.name for variable in variables}) < len(variables):
            placed = [dataclasses.replace(v, name=f"{v.file.name}:{v.name}") for v in variables]
        sentences.append(f"It holds {listing(placed, _MOST_LISTED)}")
    found = {link: v.name for link, v in links.items() if link not in options.named}
    if picked := [name if name == link else f"{name} as {link}" for link, name in found.items()]:
        sentences.append(f"Picked by name: {', '.join(picked)}")
    return ". ".join(sentences)


def _ask_for_links(links: Roles, offers: list[Roles], offered: str) -> str:
    usual = {"bs_ris": "bs_ris or G", "ris_ue": "ris_ue or h_r"}
    found = f"found no {' and no '.join(text for k, text in usual.items() if k not in links)}"
    if not offers:
        return f"{found}: give the folder of all links, or name the variable or the file of each"
    folder = "give the folder of all links, or " if len(offers[0]) == 1 else ""
    return f"{found}: {folder}name the links; the shapes suit {offered}"


def _hops(links: Roles) -> Roles:
    return {link: variable for link, variable in links.items() if link != "bs_ue"}


def _offers(links: Roles, variables: list[Variable], options: Options) -> list[Roles]:
    """Return the choices of links that explain the most arrays in the most usual way."""
    known = {(v.file, v.name): v for v in (*variables, *links.values())}.values()
    arrays = [v for v in known if v.reader is not None and v.size > 1]
    arrays = [v for v in arrays if v.is_complex] or arrays
    likeliest = sorted(arrays, key=lambda v: (v not in links.values(), v.name.count(".")))
    arrays = [v for v in arrays if v in likeliest[:_MOST_TRIED]]
    choices: list[Roles] = [{"cascade": variable} for variable in arrays]
    if "cascade" not in options.named and not options.has_direct_row:
        choices += [{"bs_ris": a, "ris_ue": b} for a, b in itertools.permutations(arrays, 2)]
    choices = [choice for choice in choices if _rank_of_shapes(_shapes(choice), options.has_users)]
    if not options.has_direct_row and options.named.get("bs_ue") != NO_LINK:
        choices += [{**c, "bs_ue": v} for c in choices for v in arrays if v not in c.values()]
    ranked = []
    for choice in choices:
        if fit := _rank_of_shapes(_shapes(choice), options.has_users):
            # What the caller named counts most while links are missing, and least once they fail.
            kept = -_agreeing(choice, links, options, is_named=True)
            order = (*fit, kept) if names.reaches_user(links) else (kept, *fit)
            ranked.append(((-len(choice), *order), choice))
    best = min((rank for rank, _ in ranked), default=None)
    offers = [choice for rank, choice in ranked if rank == best]
    offers.sort(key=lambda choice: -_agreeing(choice, links, options, is_named=False))
    # Arrays inside structs are more often settings, and the first link is seldom a small one.
    offers.sort(key=lambda choice: -next(iter(choice.values())).size)
    offers.sort(key=lambda choice: sum(variable.name.count(".") for variable in choice.values()))
    return offers[:_MOST_OFFERED]


def _agreeing(choice: Roles, links: Roles, options: Options, is_named: bool) -> int:
    """Count the links of `choice` that the caller named, or else that were picked by name."""
    return sum(links.get(k) is v and (k in options.named) == is_named for k, v in choice.items())


def _shapes(links: Roles) -> tuple[tuple[str, tuple[int, ...]], ...]:
    return tuple((link, variable.shape) for link, variable in links.items())


@functools.lru_cache(maxsize=1024)
def _rank_of_shapes(
    shapes: tuple[tuple[str, tuple[int, ...]], ...], has_users: bool
) -> tuple[int, ...]:
    """Return how unusual the most usual layout of `shapes` is, or nothing if none fits."""
    try:
        layouts = fitting_layouts(dict(shapes), Options({}, mimo=has_users))
    except ValueError:
        return ()
    return min(
        (rarity(x) + (x.length("U") > 1 and not has_users), x.is_transposed, x.matrix != "bs_ris")
        for x in layouts
    )
