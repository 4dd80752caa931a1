def test_a_long_list_is_searched_by_words_and_chosen_from_by_keyboard(visit, demo_store):
    tab = visit(demo_store, "lifespan?feature=exponent_Fz")
    box = tab.page.get_by_role("combobox", name="Search all features")
    box.fill("no such <b>feature")
    assert not tab.page.get_by_role("option").count()
    box.fill("o2 theta relative")
    assert tab.page.get_by_role("option").all_inner_texts() == ["Relative power, theta (4–8 Hz), O2"]
    with tab.redraw():
        box.press("Enter")
    assert tab.parameters["feature"] == ["relative_power_theta_O2"]
    assert tab.finding.startswith("Relative power, theta (4–8 Hz), O2")
    with tab.redraw():
        tab.page.keyboard.type("exponent cz")
        tab.page.keyboard.press("Enter")
    assert tab.parameters["feature"] == ["exponent_Cz"]


def test_a_choice_from_a_long_list_shows_and_can_be_cleared(visit, demo_store):
    tab = visit(demo_store, "quality")
    tab.choose("Recording", "sim-390")
    assert tab.parameters["recording"] == ["sim-390"]
    assert tab.page.get_by_role("combobox", name="Recording").input_value() == "sim-390"
    tab.page.get_by_role("combobox", name="Recording").click()
    assert tab.page.get_by_role("option", selected=True).inner_text() == "sim-390"
    tab.page.keyboard.press("Escape")
    with tab.redraw():
        tab.page.locator(".ec-search").get_by_role("button", name="Clear").click()
    assert "recording" not in tab.parameters
