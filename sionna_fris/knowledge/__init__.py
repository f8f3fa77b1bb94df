"""What the chooser of a configuration knows of the channel."""

from sionna_fris._settings import ClassTable, Table

KNOWLEDGE = ClassTable(
    __name__,
    {
        "pilots": "pilots.Pilots",
        "beams": "choosers.Beams",
        "readings": "choosers.Readings",
        "statistics": "choosers.Statistics",
    },
)
# The words by which studies and flags ask for one of those kinds with some of its fields fixed.
VARIANTS: dict[str, tuple[str, Table]] = {
    "ls": ("pilots", {"scenario": None, "prior": None, "known": None}),
    "lmmse": ("pilots", {}),
    "conditional_mean": ("readings", {"method": "conditional_mean"}),
}


def estimator_names() -> list[str]:
    """Return the words for `pilots` in a study: the variants, and the other kinds as they are."""
    return [*VARIANTS, *(name for name in KNOWLEDGE if name != "pilots")]
