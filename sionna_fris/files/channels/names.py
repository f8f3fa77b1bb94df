"""Which variable of a file or folder is which link, by its name and by the caller's options."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from sionna_fris import _checks
from sionna_fris._settings import CHANNEL_FILE, Table
from sionna_fris.files import limits
from sionna_fris.files.formats.detection import ARRAY_SUFFIXES, TEXT_SUFFIXES, variables_in
from sionna_fris.files.inputs import Variable, listing

# The variable that stands for each link: bs_ris and ris_ue, or else cascade; then any bs_ue.
Roles = dict[str, Variable]
Places = limits.PathLike | Sequence[limits.PathLike] | None  # A link, or one for each user.

USER_LINKS = ("ris_ue", "bs_ue")  # Those that the paper conjugates.
NO_LINK = "none"  # In place of a name, for a direct link that does not exist.
ASK_FOR_DIRECT_LINKS = f'name a bs_ue for each user, with bs_ue="{NO_LINK}" where it is blocked'
VERSION_KEY = "sionna_fris_format_version"
# A saved file has the lowest version that can hold it, so that older releases read what they can.
CHANNELS_VERSION, MIMO_VERSION = 1, 2

_USUAL = {
    "bs_ris": ("bs_ris", "G", "H_BI", "H_BR", "H_bs_ris"),
    "ris_ue": ("ris_ue", "h_r", "H_IU", "h_RU", "h_ris_ue"),
    "bs_ue": ("bs_ue", "h_d", "H_BU", "h_bs_ue", "h_direct", "direct"),
    "cascade": ("cascade", "cascaded", "H_cascade", "H_cascaded", "H_total"),
}
_PAPER = {"bs_ris": "G", "ris_ue": "h_r", "bs_ue": "h_d"}
# The names of a user's link that tell whether it is stored conjugated. On others, authors differ.
_CONJUGATED, _PLAIN = ("h_r", "H_IU", "h_d", "H_BU"), ("ris_ue", "bs_ue", "direct")


class Options(NamedTuple):
    """The options of `load_channels`, with those that name links gathered in `named`."""

    named: dict[str, str]
    direct_row: str | None = None
    axes: str | None = None
    user: int | None = None
    conjugate: str | bool | None = None
    mimo: bool = False
    allow_real: bool = False

    def check(self) -> None:
        """Refuse values that suit no file."""
        if self.direct_row is not None:
            _checks.choice("direct_row", self.direct_row, ("first", "last", "none"))
        if self.axes is not None:
            _checks.instance("axes", self.axes, str, '"MNR,MR,NR"')
        CHANNEL_FILE["user"].checked("user", self.user)
        if not isinstance(self.conjugate, bool | None):
            _checks.instance("conjugate", self.conjugate, str, '"ris_ue,bs_ue"')
            for word in self.conjugate.split(","):
                _checks.choice("conjugate", word.strip(), ("none", *_USUAL))
        _checks.flag("allow_real", self.allow_real)
        if _checks.flag("mimo", self.mimo) and self.user is not None:
            raise ValueError(
                f"mimo=True keeps all users and user={self.user} takes one: give either"
            )

    @property
    def conjugated(self) -> set[str] | None:
        """The links that are said to be stored conjugated, or None if nothing is said."""
        if isinstance(self.conjugate, str):
            return {word.strip() for word in self.conjugate.split(",")} - {"none"}
        return None if self.conjugate is None else set(USER_LINKS * self.conjugate)

    @property
    def has_direct_row(self) -> bool:
        """Whether a row of the cascade is said to be the direct link."""
        return self.direct_row in ("first", "last")

    @property
    def has_users(self) -> bool:
        """Whether the links are said to have a user axis."""
        return self.mimo or self.user is not None


def options_of_users(keywords: Table) -> list[Options]:
    """Return the options, once or for each user whose links have places of their own."""
    given = {
        link: [str(path) for path in limits.as_paths(link, keywords[link])]
        for link in _USUAL
        if keywords.get(link) is not None
    }
    count = len(given.get("ris_ue") or given.get("cascade") or [None])
    for link, names in given.items():
        is_common = len(names) == 1 and (link != "bs_ue" or names == [NO_LINK])
        if len(names) != count and not is_common:
            fix = ASK_FOR_DIRECT_LINKS if link == "bs_ue" else "name one, or one for each user"
            raise ValueError(f"{link} has {len(names)} names, and the users have {count}: {fix}")
    places = [{k: names[user % len(names)] for k, names in given.items()} for user in range(count)]
    options = Options({}, **{key: value for key, value in keywords.items() if key not in _USUAL})
    options.check()
    if count > 1 and options.user is not None:
        raise ValueError(f"user={options.user} takes one user, and several are named: give either")
    if count > 1:  # The list is the user axis, unless each link is said to have one of its own.
        options = options._replace(mimo="U" in (options.axes or "").upper())
    return [options._replace(named=named) for named in places]


def conjugate_option(links: Iterable[str]) -> str:
    """Return the option that conjugates just these links."""
    return f'conjugate="{",".join(links) or "none"}"'


def _key(name: str) -> str:
    """Return `name` without what does not change its meaning: case, punctuation, a last "all"."""
    return re.sub(r"[-_ ]", "", name.lower()).removesuffix("all")


_USUAL_OF = {_key(name): name for names in _USUAL.values() for name in names}


def usual_name(variable: Variable, link: str) -> str | None:
    """Return the usual name of `link` that the variable, or else its file, goes by."""
    names = (_USUAL_OF.get(_key(name)) for name in (variable.leaf, variable.file.stem))
    return next((name for name in names if name in _USUAL[link]), None)


def is_exact(variable: Variable, link: str, is_column: bool) -> bool:
    """Return whether a link has this package's name or the paper's, letter for letter.

    The paper's subscript may be typed without its underscore, in a vector stored as a column like
    the paper's. A row called ``hr`` is as often the conjugate transpose already.
    """
    paper = _PAPER.get(link, link)
    name = variable.leaf if has_usual_name(variable) else variable.file.stem
    return name in (link, paper) or (is_column and name == paper.replace("_", ""))


def reaches_user(links: Roles) -> bool:
    """Return whether `links` lead from the base station through the surface to the user."""
    return "cascade" in links or {"bs_ris", "ris_ue"} <= links.keys()


def has_usual_name(variable: Variable) -> bool:
    """Return whether a variable goes by the name of any link."""
    return _key(variable.leaf) in _USUAL_OF


def is_conjugated(variable: Variable, link: str) -> bool | None:
    """Return whether its name says that a link is stored conjugated, or None if it does not say."""
    name = usual_name(variable, link)
    if link not in USER_LINKS or name in _PLAIN:
        return False
    return True if name in _CONJUGATED else None


def gather(path: Path, named: Iterable[str]) -> list[Variable]:
    """Return the variables of a file, or of the files in a folder that may hold a link."""
    if not path.is_dir():
        return variables_in(path)
    stems = _USUAL_OF.keys() | set(map(_key, named))
    variables = []
    for file in sorted(path.iterdir()):
        suffix = file.suffix.lower()
        is_link = suffix in TEXT_SUFFIXES and _key(file.stem) in stems
        if (is_link or suffix in ARRAY_SUFFIXES) and not file.name.startswith((".", "~")):
            variables += variables_in(file)
    return variables


def find_links(
    path: Path | None, variables: list[Variable], named: dict[str, str]
) -> tuple[Roles, list[str]]:
    """Return the links that options and names point to, and a question where several would do."""
    if "cascade" in named and named.keys() & {"bs_ris", "ris_ue"}:
        raise ValueError("a cascade takes the place of bs_ris and ris_ue: name it or them")
    has_direct = named.get("bs_ue") != NO_LINK or any(v.name == NO_LINK for v in variables)
    asked: list[str] = []
    links = {
        link: _only(_named(path, variables, link, name), link, [], asked)
        for link, name in named.items()
        if link != "bs_ue" or has_direct
    }
    taken = {(v.file, v.name) for v in links.values()}
    free = [v for v in variables if (v.file, v.name) not in taken]
    usual = {link: _candidates(free, link) for link in _USUAL}
    missing = [link for link in ("bs_ris", "ris_ue") if link not in links and not usual[link]]
    is_cascaded = "cascade" in links or bool(
        missing and usual["cascade"] and not named.keys() - {"bs_ue"}
    )
    wanted = ["cascade", "bs_ue"] if is_cascaded else ["bs_ris", "ris_ue", "bs_ue"]
    for link in wanted:
        if link == "bs_ue":
            # A direct link that lies with the links of another set belongs to that set.
            rivals = [v for other in wanted[:-1] for v in usual[other] if v.size > 1]
            foreign = set(map(_container, rivals)) - set(map(_container, links.values()))
            usual[link] = [v for v in usual[link] if _container(v) not in foreign]
        if link not in named and usual[link]:
            links[link] = _only(usual[link], link, list(links.values()), asked)
    return {link: links[link] for link in wanted if link in links}, asked


def _candidates(variables: list[Variable], link: str) -> list[Variable]:
    keys = set(map(_key, _USUAL[link]))
    if found := [v for v in variables if _key(v.leaf) in keys]:
        return found
    # A file with a usual name lends it to its only variable.
    in_named_file = [v for v in variables if _key(v.file.stem) in keys]
    is_alone = len({v.file for v in in_named_file}) == len(in_named_file)
    return [v for v in in_named_file if is_alone and not has_usual_name(v)]


def _only(
    candidates: list[Variable], link: str, others: list[Variable], asked: list[str]
) -> Variable:
    """Return the variable that can be `link`, given the `others`; if several can, ask which."""
    # Single numbers and text under the same name are settings: a gain G, a height h_r.
    candidates = [v for v in candidates if v.size > 1] or candidates
    places = {_container(v) for v in others}
    candidates = [v for v in candidates if _container(v) in places] or candidates
    if len({(_container(v), v.leaf.lower()) for v in candidates}) == 1:
        candidates = [v for v in candidates if v.leaf in _USUAL[link]] or candidates
    if len(candidates) > 1:
        in_one_file = len({v.file for v in candidates}) == 1
        names = [v.name if in_one_file else f"{v.file.name}:{v.name}" for v in candidates]
        asked.append(
            f'{" and ".join(names[:4])} may each be {link}: choose one, as in {link}="{names[0]}"'
        )
    return candidates[0]


def _container(variable: Variable) -> tuple[Path, str]:
    """Return the file of a variable, and the structs around it."""
    return variable.file, variable.name.removesuffix(variable.leaf)


def _named(path: Path | None, variables: list[Variable], link: str, name: str) -> list[Variable]:
    """Return the variables that an option names: as VARIABLE, FILE or FILE:VARIABLE."""
    if matches := _matches(variables, name):
        return matches
    file, inner = _file_and_variable(path, name)
    if file is None:
        raise ValueError(
            f"{link}={_checks.brief(name)} is neither a file nor a variable: "
            f"found {listing(variables, 60)}"
        )
    inside = variables_in(file)
    whole = inside if len(inside) == 1 else _candidates(inside, link)
    if matches := _matches(inside, inner) if inner else whole:
        return matches
    stated = name.removesuffix(f":{inner}")
    example = max(inside, key=lambda v: v.size).name if inside else "NAME"
    raise limits.FileRefusal(
        f"{file}: {link} is not found among {listing(inside)}: "
        f'name it, as in {link}="{stated}:{example}"'
    )


def _matches(variables: list[Variable], name: str) -> list[Variable]:
    name = name.strip("/").replace("/", ".")
    for spelled in (str, str.lower):
        for part in ("name", "leaf"):
            if found := [v for v in variables if spelled(getattr(v, part)) == spelled(name)]:
                return found
    return []


def _file_and_variable(path: Path | None, name: str) -> tuple[Path | None, str]:
    folders = [] if path is None else [path if path.is_dir() else path.parent]
    for file, inner in (name, ""), name.rpartition(":")[::2]:
        for folder in [*folders, Path()]:
            if (folder / Path(file).expanduser()).is_file():
                return folder / Path(file).expanduser(), inner
    return None, ""
