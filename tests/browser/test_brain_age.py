from eegcohort.store.reader import Store


def test_a_chosen_model_is_kept_in_the_link_and_a_point_opens_its_brain_age(visit, demo_store):
    tab = visit(demo_store, "brain-age?tab=models")
    assert "beats the median age" in tab.finding
    assert "Baseline: median age" in tab.table("model-scores").inner_text()
    tab.choose("Model", "Ridge regression")
    assert tab.parameters["model"] == ["ridge"]

    recording = tab.click_point("predicted-age")
    with Store(demo_store) as store:
        predicted = store.table("brain_age", recording_id=recording)["predicted"].item()
    assert f"Brain age is {predicted:.1f} years" in tab.text
