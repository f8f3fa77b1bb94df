"""Which axis of each link is which, from the shapes of all links together.

A layout gives each axis of a link a letter: M for ports, N for antennas, R for realisations and
U for users. A letter that is left out has length 1.
"""

import itertools
import re

import numpy as np

from sionna_fris import _checks
from sionna_fris.files.channels.names import Options
from sionna_fris.files.inputs import Array

Shapes = dict[str, tuple[int, ...]]  # Of the links, starting with bs_ris or cascade.
_Lengths = dict[str, int]  # Of the axes of one link, in their order and by their letters.

_WORDS = {"R": "realisation", "U": "user", "M": "port", "N": "antenna"}
_OWN_AXES = {"bs_ris": "MN", "cascade": "MN", "ris_ue": "M", "bs_ue": "N"}
_MATRIX = ["M", "MN", "MR", "RM", "MNR", "RMN", "MNUR", "UMNR", "RUMN", "RMNU"]
_VECTOR = ["X", "XR", "RX", "XU", "UX", "XUR", "UXR", "RUX", "RXU"]
_USUAL = {
    "bs_ris": _MATRIX,
    "cascade": [*_MATRIX, "MNU", "UMN"],
    "ris_ue": [axes.replace("X", "M") for axes in _VECTOR],
    "bs_ue": ["", "R", "U", "UR", "RU", *(axes.replace("X", "N") for axes in _VECTOR)],
}
_SWAP = str.maketrans("MN", "NM")


class Layout:
    """The axes of each link, from the `lengths` under their letters.

    Attributes:
        axes: The letters of each link.
        matrix: The link that has both ports and antennas.
        last_hop: The link that ends at the user, through the surface.
        option: The option that asks for this layout.
    """

    def __init__(self, lengths: dict[str, _Lengths]) -> None:
        self._lengths = lengths
        self.axes = {link: "".join(letters) for link, letters in lengths.items()}
        self.matrix = next(iter(lengths))
        self.last_hop = "ris_ue" if "ris_ue" in lengths else "cascade"
        self.option = f'axes="{",".join(self.axes.values())}"'

    def length(self, letter: str, link: str | None = None) -> int:
        """Return the length of an axis in one link, or else its largest in any."""
        return max(self._lengths[name].get(letter, 1) for name in ([link] if link else self.axes))

    @property
    def is_transposed(self) -> bool:
        """Whether the `matrix` has its antennas before its ports."""
        return "NM" in re.sub("[RU]", "", self.long_axes(self.matrix))

    def long_axes(self, link: str) -> str:
        """Return the letters of the axes that are longer than 1."""
        return "".join(letter for letter in self.axes[link] if self.length(letter, link) > 1)

    def sizes(self) -> str:
        """Return the lengths in words."""
        letters = "MNRU" if self.length("U") > 1 else "MNR"
        return ", ".join(count_of(letter, self.length(letter)) for letter in letters)

    def words(self, link: str) -> str:
        """Return the axes of a link in words."""
        return " x ".join(f"{_WORDS[letter]}s" for letter in self.long_axes(link)) or "one number"

    def take_user(self, link: str, array: Array, user: int) -> Array:
        """Return a copy of one user's part of a link, so that the others' can be freed."""
        by_user = np.moveaxis(array.squeeze(), self.long_axes(link).index("U"), 0)
        return by_user[user, ...].copy(order="K")

    def arrange(self, link: str, array: Array, has_rows: bool) -> Array:
        """Return a view with the axes of `MIMOChannels`, or of `Channels` for one user's link."""
        letters = self.long_axes(link) if has_rows else self.long_axes(link).replace("U", "")
        wanted = "R" * ("R" in letters) + "U" * (has_rows and link != "bs_ris") + _OWN_AXES[link]
        array = array.squeeze().transpose([letters.index(x) for x in wanted if x in letters])
        return array[tuple(slice(None) if x in letters else None for x in wanted)]


def count_of(letter: str, count: int) -> str:
    """Return the length of an axis in words."""
    return f"{count} {_WORDS[letter]}{'s' * (count != 1)}"


def fitting_layouts(shapes: Shapes, options: Options, is_own: bool = False) -> list[Layout]:
    """Return the layouts that fit. If none does, the error completes "the shapes ...".

    With `is_own`, the links have this package's names, and so its order of ports and antennas.
    """
    given = _parse(options.axes, shapes)
    choices = [
        [_fit(link, given[link], shape)] if link in given else _usual(link, shape, is_own)
        for link, shape in shapes.items()
    ]
    layouts = (Layout(dict(zip(shapes, x, strict=True))) for x in itertools.product(*choices))
    fitting = [x for x in layouts if _agrees(x) and x.length("M") > int(options.has_direct_row)]
    if fitting and len(given) < len(shapes):
        fitting = _for_users(fitting, options.has_users)
    if not fitting:
        raise ValueError(
            "do not agree on the numbers of ports, antennas and realisations: check that they "
            "belong together, or give their axes"
        )
    return fitting


def _parse(axes: str | None, shapes: Shapes) -> dict[str, str]:
    if axes is None:
        return {}
    parts = [part.strip() for part in axes.upper().split(",")]
    given = dict(zip(shapes, parts, strict=False))
    is_valid = all(
        len(set(letters)) == len(letters) and set(letters) <= set(_OWN_AXES[link] + "RU")
        for link, letters in given.items()
    )
    if not is_valid or len(parts) > len(shapes):
        raise ValueError(
            f"do not suit axes={_checks.brief(axes)}: give a letter for each axis (M ports, "
            f"N antennas, R realisations, U users), and a comma between {' and '.join(shapes)}"
        )
    return {link: letters for link, letters in given.items() if letters}


def _fit(link: str, letters: str, shape: tuple[int, ...]) -> _Lengths:
    """Return `letters` with `shape`, from which axes of length 1 are dropped or to which added."""
    lengths = list(shape) + [1] * (len(letters) - len(shape))
    while len(lengths) > len(letters) and 1 in lengths:
        del lengths[-1 - lengths[::-1].index(1)]
    if len(lengths) > len(letters):
        raise ValueError(f"do not suit the axes given: {link} needs more letters than {letters}")
    return dict(zip(letters, lengths, strict=True))


def _usual(link: str, shape: tuple[int, ...], is_own: bool) -> list[_Lengths]:
    known = _USUAL[link]
    if link in ("bs_ris", "cascade") and not is_own:
        known = known + [axes.translate(_SWAP) for axes in known if "N" in axes]
    if len(shape) > max(map(len, known)):
        shape = tuple(length for length in shape if length > 1)
    shape = shape or (1,)
    return [dict(zip(axes, shape, strict=True)) for axes in known if len(axes) == len(shape)]


def _agrees(layout: Layout) -> bool:
    for link in layout.axes:
        if any(layout.length(x, link) != layout.length(x) for x in _OWN_AXES[link]):
            return False
        if any(layout.length(x, link) not in (1, layout.length(x)) for x in "RU"):
            return False
    return layout.length("U", layout.last_hop) == layout.length("U")


def _for_users(layouts: list[Layout], has_users: bool) -> list[Layout]:
    """Keep the layouts that have a user axis if a user was chosen, and the others if not."""
    if not has_users:
        # Beside a realisation axis, there may be a user axis of length 1, or one to ask about.
        layouts = [x for x in layouts if all("U" not in a or len(a) > 2 for a in x.axes.values())]
        return [x for x in layouts if x.length("U") == 1] or layouts
    with_users = [x for x in layouts if "U" in x.axes[x.last_hop]]
    # An axis as long as the realisations of the other links is more likely theirs.
    if all(
        "R" not in x.axes[x.last_hop] and x.length("U") == x.length("R") > 1 for x in with_users
    ):
        raise ValueError("have no user axis: ask for no users, or give their axes with a U")
    return with_users


def most_usual(layouts: list[Layout]) -> list[Layout]:
    """Return the different readings among the layouts that are least rare."""
    least = min(map(rarity, layouts), default=0)
    readings: dict[tuple[str, ...], Layout] = {}
    for layout in layouts:
        if rarity(layout) == least:
            readings.setdefault(tuple(map(layout.long_axes, layout.axes)), layout)
    return list(readings.values())


def rarity(layout: Layout, *, is_lenient: bool = False) -> int:
    """Count what is rare in real files, so that a coincidence of lengths does not suggest it.

    With `is_lenient`, a link that is common to all realisations may be a row or a column alike.
    """
    axes, length = layout.axes, layout.length
    # The realisation comes first in one link and last in another.
    sides = {
        a[0] == "R"
        for link, a in axes.items()
        if "R" in a and len(a) > 1 and length("R", link if is_lenient else None) > 1
    }
    # Users do not each have their own direct link.
    shares_direct = "bs_ue" in axes and length("U", "bs_ue") != length("U")
    count = int(len(sides) > 1) + shares_direct + 2 * (length("M") == 1)
    if "bs_ris" in axes:
        # One antenna, with no axis for it, whose link alone changes.
        changes_alone = length("R", "bs_ris") not in (1, length("R", "ris_ue"), length("U"))
        count += "N" not in axes["bs_ris"] and changes_alone
        # Antennas before ports, unless the matrix is square and nothing else could tell.
        is_row = axes["bs_ris"] == "NM" and length("N") == 1
        count += "NM" in axes["bs_ris"] and not is_row and length("M") != length("N")
    return count
