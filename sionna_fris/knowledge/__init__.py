"""What the chooser of a configuration knows of the channel."""

from sionna_fris._tables import ClassTable

KNOWLEDGE = ClassTable(
    __name__,
    {
        "pilots": "pilots.Pilots",
        "beams": "choosers.Beams",
        "readings": "choosers.Readings",
        "statistics": "choosers.Statistics",
    },
)
