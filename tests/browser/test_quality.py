import shutil
from urllib.parse import urlsplit

from eegcohort.pipeline.build import build
from eegcohort.settings.file import load_settings
from eegcohort.store.reader import Store
from tests.browser.driver import Tab, serving
from tests.judged import write_recordings

SETTINGS = """
cleaning.ica = false
single_channel.pmp_channels = []
"""


def test_decisions_outlast_a_reload_and_a_restart_and_are_honoured_by_a_rebuild(browser, tmp_path):
    folder, store, config = write_recordings(tmp_path / "lab"), tmp_path / "s.duckdb", tmp_path / "study.toml"
    config.write_text(SETTINGS)
    build([folder], store, settings=load_settings(config), jobs=1)
    built = store.read_bytes()

    with serving(store) as url:
        tab = Tab(browser, url).open("quality")
        assert "in 1 that looks good by amplitude" in tab.finding
        assert tab.click_point("palosi-by-verdict") == "parallel"
        assert tab.finding.startswith("Recording parallel is left out: high PaLOSi.")
        with tab.redraw():
            tab.page.get_by_role("link", name="Spectra", exact=True).click()
        assert tab.figure("recording-spectra").is_visible()
        tab.choose("Decision", "Include")
        with tab.redraw():
            tab.page.get_by_role("link", name="All recordings").click()
        with tab.redraw():
            tab.table("quality").get_by_text("sound").click()
        tab.choose("Decision", "Include")
        with tab.redraw():
            tab.page.get_by_label("Note").fill("=drowsy, say")
            tab.page.keyboard.press("Enter")
        assert tab.open(tab.url).page.get_by_label("Note").input_value() == "=drowsy, say"
        assert not tab.errors
        tab.choose("Decision", "Follow the rules")
    # The server has forgotten the tab, as it does after two minutes offline.
    with serving(store, "--port", str(urlsplit(url).port)):
        tab.page.wait_for_function("document.querySelector('.ec-end')?.dataset.run === '1'")
        tab.choose("Decision", "Exclude")
        tab.open("quality")
        assert "To apply 2 new decisions" in tab.text
        shutil.copy(tab.download("Download decisions (2)"), tmp_path / "decisions.csv")
        tab.context.close()
    assert store.read_bytes() == built

    config.write_text(f'{SETTINGS}quality.decisions = "decisions.csv"')
    build([folder], store, settings=load_settings(config), jobs=1)
    with Store(store) as rebuilt:
        rows = rebuilt.table("recordings").set_index("recording_id")
    assert set(rows.index[rows["status"] == "included"]) == {"flat", "parallel"}
    assert rows.loc["sound", "reason"] == "The reviewer excluded it: =drowsy, say"
