"""The dashboard's pages, as settings, links and reports name them."""

from typing import NamedTuple

COHORT, EEG, MODELS, PERSON = QUESTIONS = (
    "Who is in the study?",
    "What does the EEG show?",
    "What does it predict?",
    "How does one person stand?",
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


_PERSON = ("subject", "recording")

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
