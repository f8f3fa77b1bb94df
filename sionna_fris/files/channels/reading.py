"""How a set of variables becomes channels. That is decided from names and shapes alone."""

from functools import cached_property

import numpy as np

from sionna_fris import _checks
from sionna_fris.files import limits
from sionna_fris.files.channels import names
from sionna_fris.files.channels.layouts import Layout, fitting_layouts, most_usual
from sionna_fris.files.channels.names import MIMO_VERSION, USER_LINKS, Options, conjugate_option
from sionna_fris.files.inputs import Array, listing
from sionna_fris.model.channels import Channels, MIMOChannels, check_shapes

_FACTOR_TOLERANCE = 1e-4  # Relative; numbers that went through text have few digits.


class Reading:
    """The one reading of `links` that their headers and the caller's `options` allow.

    Attributes:
        version: The format version if this package wrote the links, and else 0.
        questions: All that is left open. There is a reading only if nothing is.
        is_blocked: Whether the direct link is stored as [] or 0, and so is not among the `links`.
        layout: Their axes, or None if they are those of `Channels` or `MIMOChannels` already.
        conjugated: The links that are stored conjugated.
    """

    def __init__(self, links: names.Roles, options: Options, version: int = 0) -> None:
        for variable in links.values():
            variable.check()
        self.links, self.options, self.version = dict(links), options, version
        self.questions: list[str] = []
        self.is_blocked = self._finds_direct_blocked()
        if self.is_blocked:
            del self.links["bs_ue"]
        self._ask_for_direct_row()
        self.layout = self._find_layout()
        self.conjugated = self._find_conjugates()

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """Each link, with this package's axes and conjugates."""
        return {link: self._read(link) for link in self.links}

    @cached_property
    def channels(self) -> Channels | MIMOChannels:
        """The channels, as views of the `arrays`."""
        bs_ris, ris_ue, direct = map(self.arrays.get, Channels._fields)
        if "cascade" in self.arrays:
            cascade = self.arrays["cascade"]
            if self.options.direct_row == "first":
                cascade, direct = cascade[..., 1:, :], cascade[..., 0, :]
            elif self.options.direct_row == "last":
                cascade, direct = cascade[..., :-1, :], cascade[..., -1, :]
            if not self.options.mimo:
                return Channels.from_cascade(cascade, direct)
            bs_ris, ris_ue = split_cascades(cascade)
        if not self.options.mimo:
            return Channels._make([bs_ris, ris_ue, direct])
        channels = MIMOChannels._make([bs_ris, ris_ue, direct])
        if direct is None or direct.shape[-2] == channels.num_rows:
            return channels
        return channels._replace(bs_ue=np.repeat(direct, channels.num_rows, axis=-2))

    def describe(self) -> list[str]:
        """Return a line on the reading of each link."""
        lines = list(map(self._describe, self.links))
        if self.options.has_direct_row:
            return [*lines, f"bs_ue = the {self.options.direct_row} row of the cascade"]
        absence = "the direct link is blocked" if self.is_blocked else "no direct link found"
        return lines if "bs_ue" in self.links else [*lines, absence]

    def layouts(self, options: Options | None = None) -> list[Layout]:
        """Return every layout that fits the caller's or other `options`, which may be none."""
        try:
            return fitting_layouts(self._shapes(), options or self.options, self._has_own_names())
        except ValueError:
            return []

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {link: variable.shape for link, variable in self.links.items()}

    def _has_own_names(self) -> bool:
        return all(names.usual_name(v, link) == link for link, v in self.links.items())

    def _has_own_axes(self, has_users: bool, version: int) -> bool:
        """Return whether the links have this package's names, and the shapes that go with them."""
        shapes = self._shapes()
        if "cascade" in shapes:
            if has_users:
                return False
            shapes |= {"bs_ris": shapes["cascade"], "ris_ue": shapes["cascade"][-2:-1]}
        # With fewer axes than bs_ris, what looks like rows is more likely the realisations.
        if has_users and len(shapes["ris_ue"]) < len(shapes["bs_ris"]) and version != MIMO_VERSION:
            return False
        kind = MIMOChannels if has_users else Channels
        stand_ins = (np.broadcast_to(0, shapes[k]) if k in shapes else None for k in kind._fields)
        try:
            check_shapes(kind._make(stand_ins))
        except ValueError:
            return False
        return self._has_own_names()

    def _finds_direct_blocked(self) -> bool:
        direct = self.links.get("bs_ue")
        if direct is None or self._has_own_axes(self.options.has_users, self.version):
            return False
        return direct.size == 0 or (direct.size == 1 and not direct.read().any())

    def _ask_for_direct_row(self) -> None:
        links, row = self.links, self.options.direct_row
        if self.options.has_direct_row and list(links) != ["cascade"]:
            raise ValueError(
                f'direct_row="{row}" is for a cascade with no other direct link, but found '
                f"{listing(list(links.values()))}: leave it out, or name a cascade alone"
            )
        cascade = links.get("cascade")
        if cascade and names.usual_name(cascade, "cascade") == "H_total" and row is None:
            self.questions.append(
                f"a row of {cascade.name} may be the direct link: "
                'give direct_row="last" or direct_row="first" or direct_row="none"'
            )

    def _find_layout(self) -> Layout | None:
        links, options = self.links, self.options
        if options.axes is None and self._has_own_axes(options.has_users, self.version):
            layout, num_ports = None, next(iter(links.values())).shape[-2]
            if options.has_users:
                self._ask_for_user(links["ris_ue"].shape[-2])
        else:
            layout = self._foreign_layout()
            num_ports = layout.length("M") if layout else 0
        limits.check_limit("the surface", num_ports, limits.MAX_PORTS, "ports")
        return layout

    def _foreign_layout(self) -> Layout | None:
        """Return the most usual layout, if one fits, and ask about any that is as usual."""
        links, options, ask = self.links, self.options, self.questions.append
        found = ", ".join(f"{variable.name} {variable.shape}" for variable in links.values())
        if any(variable.size == 0 for variable in links.values()):
            raise ValueError(f"one of {found} is empty: give at least one realisation")
        has_rows = self._has_own_axes(has_users=True, version=0)
        if has_rows and options.axes is None and 1 not in links["ris_ue"].shape:
            self._ask_for_user(links["ris_ue"].shape[-2])
            return None
        try:
            layouts = most_usual(fitting_layouts(self._shapes(), options, self._has_own_names()))
        except ValueError as error:
            unaided = most_usual(self.layouts(options._replace(axes=None)))
            example = f", as in {unaided[0].option}" if unaided else ""
            ask(f"the shapes {found} {error}{example}")
            return None
        if len(layouts) > 1:
            ways = " or ".join(f"{layout.option} ({layout.sizes()})" for layout in layouts[:4])
            more = ", or the like" if len(layouts) > 4 else ""
            ask(f"the shapes {found} can be read in {len(layouts)} ways: give {ways}{more}")
        elif options.mimo and "bs_ris" in links and layouts[0].length("U", "bs_ris") > 1:
            ask(
                f"{links['bs_ris'].name} differs from user to user, so they share no surface: "
                "take one of them, as in user=0"
            )
        counts = {layout.length("U") for layout in layouts}
        if len(counts) == 1:
            self._ask_for_user(counts.pop())
        elif not options.has_users:
            ask("it holds several users: give user=0 for the first, or mimo=True for all")
        return layouts[0]

    def _ask_for_user(self, count: int) -> None:
        if (count > 1 and not self.options.has_users) or (self.options.user or 0) >= count:
            self.questions.append(
                f"it holds {count} user{'s' * (count > 1)}: choose from user=0 to "
                f"user={count - 1}, or mimo=True for all"
            )

    def _find_conjugates(self) -> list[str]:
        links, said = self.links, self.options.conjugated
        if said is not None:
            return [link for link in links if link in said]
        by_name = {link: names.is_conjugated(variable, link) for link, variable in links.items()}
        if unknown := [links[link].name for link in links if by_name[link] is None]:
            self.questions.append(
                f"the name{'s' * (len(unknown) > 1)} {' and '.join(unknown)} cannot tell a "
                f"conjugate: give {conjugate_option(link for link in USER_LINKS if link in links)} "
                "if the user receives (h_d^H + h_r^H diag(w) G) f, as in the paper, or "
                'conjugate="none" if the arrays are the coefficients themselves'
            )
        return [link for link in links if by_name[link]]

    def _read(self, link: str) -> Array:
        variable, layout, user = self.links[link], self.layout, self.options.user
        array = variable.read()
        if layout is None and user is not None and link != "bs_ris":
            array = array[..., user, :].copy()
        elif layout is not None and "U" in layout.long_axes(link) and not self.options.mimo:
            array = layout.take_user(link, array, user or 0)
        with limits.naming(variable.file):
            array = _checks.complex_array(variable.name, array)
        if link in self.conjugated:
            np.conjugate(array, out=array)
        return array if layout is None else layout.arrange(link, array, self.options.mimo)

    def _describe(self, link: str) -> str:
        variable = self.links[link]
        if self.layout is None:
            table = (MIMOChannels if self.options.has_users else Channels).link_axes
            own = table.get(link, table["bs_ris"])
            axes = " x ".join(("realisations",) * (len(variable.shape) - len(own)) + own)
            axes = axes.replace("rows", "users")
        else:
            axes = self.layout.words(link)
        if not self.options.mimo:
            axes = axes.replace("users", f"users (taking {self.options.user})")
        sign = "conjugated" if link in self.conjugated else "not conjugated"
        return f"{link} = {variable.name} {variable.shape} in {variable.file.name}: {axes}, {sign}"


def split_cascades(cascade: Array) -> tuple[Array, Array]:
    """Return ``bs_ris`` [..., M, N] and ``ris_ue`` [..., U, M] for `cascade` [..., U, M, N].

    Through one port, all users see the same link from the base station, each times its own number.
    The strongest user's cascade stands for that link.
    """
    powers = np.linalg.norm(cascade, axis=-1).astype(np.float64) ** 2
    strongest = powers.argmax(axis=-2)[..., None, :, None]
    bs_ris = np.take_along_axis(cascade, strongest, axis=-3)[..., 0, :, :]
    largest = powers.max(axis=-2, keepdims=True)
    products = np.einsum("...umn,...mn->...um", cascade, bs_ris.conj(), dtype=np.complex128)
    ris_ue = products / np.where(largest > 0, largest, 1)
    residue = np.linalg.norm(cascade - ris_ue[..., None] * bs_ris[..., None, :, :], axis=-1)
    if (residue > _FACTOR_TOLERANCE * np.sqrt(largest)).any():
        raise ValueError(
            "its users' cascades share no link from the base station to the surface: check the "
            "axes and the direct row, or take one user, as in user=0"
        )
    return bs_ris, ris_ue.astype(cascade.dtype)
