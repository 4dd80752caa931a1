"""The names that settings, links and SQL share: the two resting conditions, and the dashboard's pages."""

from collections.abc import Iterable
from typing import Literal, NamedTuple, get_args

from eegcohort.core.notes import Note, count, some, warning

Condition = Literal["eyes-closed", "eyes-open"]
CONDITIONS: tuple[Condition, ...] = get_args(Condition)
CLOSED, OPEN = CONDITIONS
REACTIVITY = "alpha_reactivity"  # the one measure that needs both

COHORT, EEG, MODELS, PERSON = QUESTIONS = (
    "Who is in the study?",
    "What does the EEG show?",
    "What does it predict?",
    "How does one person stand?",
)
_PERSON = ("subject", "recording")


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


class PageInfo(NamedTuple):
    """All that the sidebar, links and reports need to know of a page."""

    title: str
    stage: str | None = None  # the stage whose results it shows
    with_excluded: bool = False  # it is about single recordings, so it shows excluded ones unless filtered out
    in_report: bool = True  # the report on the whole cohort holds it
    question: str = EEG  # under which the sidebar lists it
    published: bool = False  # the sidebar and the cohort's report hold it if, and only if, the norms are published ones
    subject_tab: str | None = None  # the tab of Subject that a click on a person opens, where no feature is picked
    person_keys: tuple[str, ...] = ()  # the parameters with which it opens one person


# By the page's name in a URL, in the order of a report and of a talk.
PAGES = {
    "overview": PageInfo("Overview", question=COHORT),
    "quality": PageInfo("Quality", "quality", with_excluded=True, question=COHORT, person_keys=("recording",)),
    "harmonization": PageInfo("Harmonization", "harmonization", question=COHORT),
    "explore": PageInfo("Explore"),
    "compare": PageInfo("Compare"),
    "lifespan": PageInfo("Lifespan", "norms"),
    "qeeg": PageInfo("qEEG", "norms", in_report=False, published=True, person_keys=_PERSON),
    "brain-age": PageInfo("Brain age", "brain_age", question=MODELS, subject_tab="models"),
    "attention": PageInfo("Attention", "attention", question=MODELS, subject_tab="models"),
    "stability": PageInfo("Stability", "stability", question=PERSON, subject_tab="feature"),
    "phenotypes": PageInfo("Phenotypes", "phenotypes", subject_tab="models"),
    "subject": PageInfo("Subject", with_excluded=True, in_report=False, question=PERSON, person_keys=_PERSON),
    "data": PageInfo("Data", in_report=False, question=COHORT),
}
