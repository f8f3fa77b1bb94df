"""Reading channels, and saving them in this package's own format."""

from pathlib import Path

import numpy as np

from sionna_fris import _checks
from sionna_fris.files import limits
from sionna_fris.files.channels import doubts, names
from sionna_fris.files.channels.layouts import count_of, most_usual
from sionna_fris.files.channels.names import CHANNELS_VERSION, MIMO_VERSION, VERSION_KEY, Options
from sionna_fris.files.channels.reading import Reading, split_cascades
from sionna_fris.files.formats.detection import variables_in
from sionna_fris.files.inputs import Array, Inputs, Variable, listing
from sionna_fris.files.writing import atomic_write
from sionna_fris.model.channels import Channels, MIMOChannels, checked

_FOR_ONE_USER = ("power", "capacity")  # The objectives that suggest no second user.


def load_channels(
    path: limits.PathLike | None = None,
    *,
    bs_ris: names.Places = None,
    ris_ue: names.Places = None,
    bs_ue: names.Places = None,
    cascade: names.Places = None,
    direct_row: str | None = None,
    axes: str | None = None,
    user: int | None = None,
    conjugate: str | bool | None = None,
    mimo: bool = False,
    allow_real: bool = False,
) -> Channels | MIMOChannels:
    r"""Read channels from ``.npz``, ``.npy``, ``.mat``, HDF5 or CSV files.

    Links are found by their names, and their axes from their shapes. This package's names
    (``bs_ris``, ``ris_ue``, ``bs_ue``) mean the coefficients themselves. The names ``G``, ``h_r``
    and ``h_d`` mean that the user receives

    .. math:: (\mathbf h_d^H + \mathbf h_r^H \operatorname{diag}(\mathbf w) \mathbf G) \mathbf f,

    so the last two are conjugated. Any other reading is a guess, and gives a warning that names
    the option that settles it. What cannot be guessed is asked for, in one error.

    Args:
        path: A file or a folder; None if the options name a file for each link.
        bs_ris: Where the link from base station to surface is: ``"VARIABLE"``, ``"FILE"`` or
            ``"FILE:VARIABLE"``.
        ris_ue: Where the link from surface to user is. A list has a place for each user.
        bs_ue: Where the direct link is, or ``"none"`` if there is none; or a list, likewise.
        cascade: Where each port's product of `ris_ue` and `bs_ris` is, in place of those two; or
            a list, likewise.
        direct_row: ``"first"``, ``"last"`` or ``"none"``: the row of the cascade that is no port,
            but the direct link.
        axes: A letter for each axis of each link, as in ``"MNR,MR,NR"``: M for ports, N for
            antennas, R for realisations, U for users. MATLAB's axes count as MATLAB shows them.
        user: The index on the user axis, from 0.
        conjugate: The links that are stored conjugated: ``"none"``, or their names joined by
            commas. True stands for ``"ris_ue,bs_ue"``, and False for ``"none"``.
        mimo: Whether to keep the whole user axis, as the rows of `MIMOChannels`.
        allow_real: Whether links with no imaginary part are meant, and need no warning.

    Returns:
        `Channels`, with ``bs_ris`` [..., M, N], ``ris_ue`` [..., M] and ``bs_ue`` [..., N] or None.
        With `mimo`, with lists, or from a file that was saved from them, `MIMOChannels`, with
        ``ris_ue`` [..., U, M] and ``bs_ue`` [..., U, N].

    Raises:
        ValueError: If a file is damaged, past a limit, or can be read in two ways.

    Example:
        >>> np.savez("example.npz", G=np.full((8, 2), 1j), h_r=np.full((8, 3), 1j))
        >>> channels = load_channels("example.npz", mimo=True)
        >>> channels.ris_ue.shape, float(channels.ris_ue[0, 0].imag)
        ((3, 8), -1.0)
    """
    return read_channels(Inputs(), **locals())


def save_channels(path: limits.PathLike, channels: Channels | MIMOChannels) -> None:
    """Write channels to an ``.npz`` file, from which `load_channels` returns them unchanged.

    The file holds ``bs_ris``, ``ris_ue``, ``bs_ue`` (unless it is None) and
    ``sionna_fris_format_version``, which is 1 for `Channels` and 2 for `MIMOChannels`. If writing
    fails, a file already at `path` stays whole.

    Args:
        path: The file, ending in ``.npz``.
        channels: Arrays, with any batch axes.

    Example:
        >>> save_channels("example.npz", MIMOChannels(np.ones((8, 2)), np.ones((3, 8))))
        >>> load_channels("example.npz").num_rows
        3
    """
    if limits.as_path("path", path).suffix.lower() != ".npz":
        raise ValueError(f"path={str(path)!r} is not valid: give a name that ends in .npz")
    is_mimo = isinstance(channels, MIMOChannels)
    if not is_mimo:
        _checks.instance("channels", channels, Channels, "Channels(bs_ris, ris_ue, bs_ue)")
    links = {name: link for name, link in checked(channels)._asdict().items() if link is not None}
    for name, link in links.items():
        limits.check_array(name, link.shape, link.itemsize)
    limits.check_limit("bs_ris", links["bs_ris"].shape[-2], limits.MAX_PORTS, "ports")
    with atomic_write(path) as file:
        np.savez(file, **{**links, VERSION_KEY: MIMO_VERSION if is_mimo else CHANNELS_VERSION})


def read_channels(
    inputs: Inputs,
    path: limits.PathLike | None,
    objective: str = "power",
    wants_direct: bool = True,
    **keywords: object,
) -> Channels | MIMOChannels:
    """Return what `load_channels` does, as one of these `inputs` and for this `objective`.

    Unless the caller `wants_direct`, nothing is said of an unread array that may be that link.
    """
    users = names.options_of_users(keywords)
    named = dict.fromkeys(name for options in users for name in options.named.values())
    if path is None and not named:
        raise ValueError("no channels are named: give a file or a folder, or a file for each link")
    source = None if path is None else limits.as_path("path", path)
    label = source or " and ".join(named)
    with limits.naming(label):
        stored = [] if source is None else names.gather(source, named)
        if source is not None and source.is_file():
            _version_of(source, stored)  # A newer file may have none of our names.
        readings = [_one_reading(source, stored, options) for options in users]
        if readings[1:]:
            channels: Channels | MIMOChannels = _joined(readings)
        else:
            _refuse_hidden_users(readings[0], objective)
            channels = readings[0].channels
    used = {(v.file, v.name) for reading in readings for v in reading.links.values()}
    spare = [v for v in stored if (v.file, v.name) not in used and v.name != VERSION_KEY]
    guesses = (text for each in readings for text in doubts.guesses(each, spare, wants_direct))
    lines = [_sizes(channels), *dict.fromkeys(x for each in readings for x in each.describe())]
    lines += [f"ignored: {listing(spare)}"] * bool(spare)
    # A file with links that were passed over must not be overwritten either.
    inputs.files += {file for file, _ in used} | {v.file for v in stored if names.has_usual_name(v)}
    inputs.report("Channels", label, "\n  ".join(lines), guesses)
    return channels


def _one_reading(source: Path | None, stored: list[Variable], options: Options) -> Reading:
    """Return the one way to read the links, or ask for all that is missing."""
    variables = [variable for variable in stored if variable.name != VERSION_KEY]
    links, asked = names.find_links(source, variables, options.named)
    if options.has_direct_row and "bs_ue" not in options.named:
        links.pop("bs_ue", None)
    versions = {link: _version_of(variable.file, stored) for link, variable in links.items()}
    # The link that ends at the user shows whether there are rows.
    has_rows = versions.get("ris_ue") == MIMO_VERSION
    if has_rows and options.user is None:
        options = options._replace(mimo=True)
    if names.reaches_user(links):
        reading = Reading(links, options, MIMO_VERSION if has_rows else int(all(versions.values())))
        asked += reading.questions
        if not asked:
            return reading
    raise ValueError(doubts.question(asked, links, variables, options))


def _version_of(file: Path, stored: list[Variable]) -> int:
    """Return the format version of a file, or 0 if it has none, and refuse one that is too new."""
    variables = [variable for variable in stored if variable.file == file]
    if not variables and file.suffix.lower() == ".npz":
        variables = variables_in(file)
    mark = next((variable for variable in variables if variable.name == VERSION_KEY), None)
    if mark is None:
        return 0
    version = mark.read().item() if mark.size == 1 else mark.shape
    if version not in (CHANNELS_VERSION, MIMO_VERSION):
        raise limits.FileRefusal(
            f"{file}: its format version is {version}, and this sionna_fris reads up to "
            f"{MIMO_VERSION}: upgrade sionna_fris"
        )
    return MIMO_VERSION if version == MIMO_VERSION else CHANNELS_VERSION


def _refuse_hidden_users(reading: Reading, objective: str) -> None:
    """Refuse to take for realisations what an `objective` of several users suggests are users."""
    options = reading.options
    is_settled = reading.version or options.has_users or options.axes is not None
    if is_settled or objective in _FOR_ONE_USER:
        return
    taken = reading.layout or next(iter(most_usual(reading.layouts())), None)
    for other in most_usual(reading.layouts(options._replace(mimo=True))):
        is_shared = "cascade" in reading.links or other.length("U", "bs_ris") == 1
        if taken and is_shared and other.length("U") > 1:
            raise ValueError(
                f"{objective} is for several users, and it may hold {other.sizes()}: give "
                f"mimo=True for that, or {taken.option} for one user with {taken.sizes()}"
            )


def _joined(readings: list[Reading]) -> MIMOChannels:
    """Return the channels whose rows are those of all `readings`, which share one surface."""
    if "bs_ue" in readings[0].links and "bs_ue" not in readings[0].options.named:
        name = readings[0].links["bs_ue"].name
        raise ValueError(f"{name} may be any user's direct link: {names.ASK_FOR_DIRECT_LINKS}")
    users = [reading.channels for reading in readings]
    rows = [user.as_mimo() for user in users]
    batches = {user.batch_shape for user in rows} - {()}
    if len(batches) > 1 or len({user.bs_ris.shape[-2:] for user in rows}) > 1:
        found = "; ".join(dict.fromkeys(map(_sizes, users)))
        raise ValueError(f"its users differ in size ({found}): name links of one set")
    batch, (_, antennas) = next(iter(batches), ()), rows[0].bs_ris.shape[-2:]

    def stacked(links: list[Array], rank: int = 2) -> Array:
        return np.concatenate([np.broadcast_to(x, batch + x.shape[-rank:]) for x in links], -rank)

    if all(np.array_equal(user.bs_ris, rows[0].bs_ris) for user in rows):
        bs_ris, ris_ue = rows[0].bs_ris, stacked([user.ris_ue for user in rows])
    else:
        bs_ris, ris_ue = split_cascades(stacked([user.cascade() for user in rows], 3))
    if all(user.bs_ue is None for user in rows):
        return MIMOChannels(bs_ris, ris_ue)
    blocked = np.zeros(antennas, ris_ue.dtype)
    direct = [np.tile(blocked, (u.num_rows, 1)) if u.bs_ue is None else u.bs_ue for u in rows]
    return MIMOChannels(bs_ris, ris_ue, stacked(direct))


def _sizes(channels: Channels | MIMOChannels) -> str:
    """Return the lengths of the axes in words."""
    counts = [channels.num_ports, channels.num_bs_ant, channels.num_realizations]
    counts += [channels.num_rows] * isinstance(channels, MIMOChannels)
    return ", ".join(map(count_of, "MNRU", counts))
