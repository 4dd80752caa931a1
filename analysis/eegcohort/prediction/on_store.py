"""Score prediction for any variable of a finished store, without its recordings."""

from collections.abc import Sequence

from eegcohort.cohort import Cohort, StageResult
from eegcohort.parallel.runner import Runner
from eegcohort.prediction.fitting import fit_attention
from eegcohort.prediction.inputs import check_scores
from eegcohort.store.queries import acquisition_of, value_matrices, variable_matrix
from eegcohort.store.reader import Store


def predict_score(store: Store, score: str, features: Sequence[str], runner: Runner) -> StageResult:
    """What the stage would have found for the variable ``score``, from those families or measures, or else the usual.

    Raises
    ------
    EegCohortError
        If the store has no such number, or its people allow no model.
    """
    recordings, described = store.table("recordings"), store.table("features")
    attributes, ids = variable_matrix(store).reset_index(drop=True), recordings["recording_id"]
    chosen = store.settings.attention.model_copy(update={"scores": (score,), "features": tuple(features)})
    check_scores(attributes, settings := store.settings.model_copy(update={"attention": chosen}))
    values = value_matrices(store, ids, described["feature"], ["raw", "harmonized", "z"])
    cohort = Cohort(
        recordings,
        described,
        values["raw"],
        attributes,
        harmonized=values["harmonized"] if store.stage("harmonization").done else None,
        z=values["z"] if store.stage("norms").done else None,
        acquisition=acquisition_of(store, ids),
    )
    return fit_attention(cohort, settings, runner)
