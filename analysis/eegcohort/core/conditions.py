"""The two resting conditions, as settings, links and SQL name them."""

from collections.abc import Iterable
from typing import Literal, get_args

from eegcohort.core.notes import Note, count, some, warning

Condition = Literal["eyes-closed", "eyes-open"]
CONDITIONS: tuple[Condition, ...] = get_args(Condition)
CLOSED, OPEN = CONDITIONS
REACTIVITY = "alpha_reactivity"  # the one measure that needs both


def opposite(condition: str) -> Condition:
    """The other of the two."""
    return OPEN if condition == CLOSED else CLOSED


def spoken(condition: str) -> str:
    """A condition in a sentence."""
    return condition.replace("-", " ")


def schema_name(condition: str) -> str:
    """The schema of a store, and the folder of an export, that holds a condition which is not the default."""
    return condition.replace("-", "_")


def read_condition(text: object) -> Condition | None:
    """The condition that a user wrote, with a hyphen, an underscore or a space. None if it is neither."""
    plain = "-".join(str(text).casefold().replace("_", " ").split())
    return next((condition for condition in CONDITIONS if condition == plain), None)


def swap_note(people: Iterable[str], most: bool) -> Note:
    """The warning on those whose conditions look swapped. ``most`` says that they are most of those with both."""
    names = list(dict.fromkeys(people))
    cause = (
        "That is most of them, so check what the names, events or settings call each condition."
        if most and len(names) > 2
        else "Check their labels; drowsiness can do the same. They stay in the analysis unless you exclude them."
    )
    return warning(
        "conditions_swapped",
        f"Eyes closed and eyes open look swapped for {count(len(names), 'person', 'people')}: {some(names, 10)}. "
        f"Their posterior alpha is at least twice as strong with eyes open. {cause}",
        people=names,
    )
