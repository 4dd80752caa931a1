"""From the files that were found to the recordings that are included."""

import pandas as pd

from analysis.selection.cohort_filter import CohortFilter
from dashboard.charts.overview import inclusion_flow
from dashboard.page import Page


def draw_flow(page: Page, found: pd.DataFrame, passed_over: pd.DataFrame) -> None:
    """How many were lost at each step."""
    page.heading("From found to included", "filter")
    reference = found.loc[(found["status"] == "included") & found["in_reference"], "subject_id"].nunique()
    # A file that was passed over has no site or age, so it counts only without a filter.
    steps = _flow(found, reference, len(passed_over) * (page.scene.filter == CohortFilter()))
    page.figure(inclusion_flow(steps), "inclusion-flow")
    page.text(_flow_note(found, reference), "caption")


def draw_left_out(page: Page, excluded: pd.DataFrame, passed_over: pd.DataFrame) -> None:
    """Each excluded recording and each file passed over, with its reason."""
    if not excluded.empty:
        page.heading(f"Excluded recordings ({len(excluded):,})", "filter")
        reasons = excluded["reason"].fillna(excluded["reason_kind"])
        rows = pd.DataFrame({"Recording": excluded["recording_id"], "Site": excluded["site"], "Reason": reasons})
        page.table(rows.set_axis(excluded["recording_id"]), "excluded-recordings", opens="quality")
    if not passed_over.empty:
        page.heading(f"Files passed over ({len(passed_over):,})")
        page.table(passed_over.rename(columns={"source": "File", "reason": "Reason"}), "passed-over")


def _flow_note(found: pd.DataFrame, reference: int) -> str:
    """The terms of the flow that a newcomer meets here first."""
    reasons = set(found["reason_kind"].dropna())
    terms = {
        f"Norms and models are fitted to the reference, which holds {reference:,} of these people.": reference > 0,
        "A Bad verdict means high amplitudes, many bad channels or much rejected time.": "Bad verdict" in reasons,
        "A high PaLOSi (parallel log spectra index) is a sign of too much cleaning.": "high PaLOSi" in reasons,
    }
    return " ".join(sentence for sentence, applies in terms.items() if applies)


def _flow(found: pd.DataFrame, reference: int, passed_over: int) -> pd.DataFrame:
    steps = []
    if passed_over:
        steps += [("Found", len(found) + passed_over, "total"), ("Files passed over", passed_over, "loss")]
    steps.append(("Recordings" if passed_over else "Recordings found", len(found), "total"))
    is_included = found["status"] == "included"
    reasons = found.loc[~is_included, "reason_kind"].astype("str").fillna("another reason").value_counts()
    steps += [(f"Excluded: {reason}", n, "loss") for reason, n in reasons.items()]
    steps.append(("Included", is_included.sum(), "kept"))
    if 0 < reference < is_included.sum():
        steps.append(("In the reference, one per person", reference, "kept"))
    return pd.DataFrame(steps, columns=["step", "n", "kind"])
