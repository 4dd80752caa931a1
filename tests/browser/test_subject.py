from eegcohort.store.reader import Store


def test_a_lifespan_point_opens_the_person_and_their_link_reopens_them(visit, demo_store):
    tab = visit(demo_store, "lifespan")
    recording = tab.click_point("centile-fan")
    with Store(demo_store) as store:
        people = store.table("recordings", status="included").set_index("recording_id")["subject_id"]
    assert tab.finding.startswith(people[recording])
    assert visit(demo_store, tab.copy_link()).finding == tab.finding

    other = people[people != people[recording]].iloc[-1]
    tab.choose("Person", other)
    assert tab.finding.startswith(other)
    assert visit(demo_store, tab.url).finding == tab.finding


def test_a_person_is_presented_and_reported(visit, demo_store):
    tab = visit(demo_store, "subject?subject=sim-100")
    finding = tab.finding
    with tab.redraw():
        tab.page.get_by_role("link", name="Present").click()
    assert tab.finding == finding and finding.startswith("sim-100")
    assert not tab.page.get_by_role("combobox").count()
    tab.open(tab.url.replace("present=1", ""))
    assert not tab.open_report("This person")
    assert tab.finding == finding
    assert all(tab.figure(name).locator("svg").count() for name in ("subject-spectrum", "subject-maps"))
