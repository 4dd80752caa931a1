"""Starts the dashboard on loopback and drives it in Chromium. Tests and the page benchmark share this."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

_BROWSERS = (
    *("chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome"),
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
    "/Applications/Chromium.app/Contents/MacOS/Chromium",
    r"C:\Program Files\Google\Chrome\Application\chrome.exe",
)
_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--disable-sync", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update"),
]
_SERVE = """import sys, pathlib, eegcohort_dashboard.entry as entry
entry.serve(pathlib.Path(sys.argv[1]), 0, '127.0.0.1', False, False)"""
_COMMAND = "import eegcohort.cli as c; c.main()"
PATIENCE_MS = 90_000

# True once a run later than `after` has ended and its exhibits are drawn: all of them, or those in sight.
_SETTLED = """([after, everything]) => {
  const end = document.querySelector(".ec-end");
  if (!end || Number(end.dataset.run) <= after) return false;
  if (document.querySelector(".stApp").dataset.testScriptState !== "notRunning") return false;
  const due = (element) => {
    const { top, bottom } = element.getBoundingClientRect();
    return !element.closest("details:not([open])") && (everything || (bottom > 0 && top < innerHeight));
  };
  return Object.entries(JSON.parse(end.dataset.exhibits)).every(([key, digest]) => {
    const element = document.querySelector(`.st-key-${key} [data-digest="${digest}"]`);
    return element && (element.dataset.state !== "pending" || !due(element));
  });
}"""

_REPORT_DRAWN = """() => [...document.querySelectorAll(".ec-figure, .ec-table")].every(
  (element) => element.closest("details:not([open])") || (element.dataset.state ?? "pending") !== "pending")"""


def find_browser():
    """The path of a Chromium or Chrome, or None. EEGCOHORT_BROWSER names one."""
    return next(filter(None, map(shutil.which, [os.environ.get("EEGCOHORT_BROWSER", ""), *_BROWSERS])), None)


@contextmanager
def chromium():
    """A headless browser."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_browser(), args=_FLAGS)
        yield browser
        browser.close()


@contextmanager
def serving(store, *flags, **environment):
    """The URL of a dashboard on ``store``: on a free loopback port, or as ``eegcohort serve`` with ``flags`` has it."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("EEGCOHORT_")}
    command = [sys.executable, "-c", *([_COMMAND, "serve"] if flags else [_SERVE]), str(store), *flags]
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True, env=inherited | environment) as server,
    ):
        try:
            announced = re.search(r"http://[\d.]+:\d+(/[\w/-]+)?", server.stdout.readline())
            assert announced, "the server did not start"
            yield announced[0].rstrip("/")
        finally:
            server.terminate()
            server.wait(30)
            log.seek(0)
            print(log.read(), end="", file=sys.stderr)


class Tab:
    """A dashboard in a browser context of its own. ``page`` is Playwright's."""

    def __init__(self, browser, base, size=(1280, 720), theme="light"):
        self.base = base
        self.context = browser.new_context(
            viewport={"width": size[0], "height": size[1]},
            color_scheme=theme,
            ignore_https_errors=True,  # the proxy of a test signs its own certificate
            permissions=["clipboard-read", "clipboard-write"],
        )
        self.context.set_default_timeout(PATIENCE_MS)
        self.page = self.context.new_page()
        self.script_errors, self.requests = [], []
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("pageerror", lambda error: self.script_errors.append(str(error)))

    def open(self, link="", everything=True):
        """Load a whole URL, or its end, and wait until it is drawn."""
        self.page.goto(link if link.startswith("http") else f"{self.base}/{link.lstrip('/')}", wait_until="commit")
        self.settle(everything=everything)
        return self

    def settle(self, after=0, everything=True):
        """Wait until the page is drawn."""
        self.page.wait_for_function(_SETTLED, arg=[after, everything], polling=25)

    @contextmanager
    def redraw(self, everything=True):
        """Wait for the run that the block's click or key starts."""
        run = self.run
        yield
        self.settle(run, everything)

    def sign_in(self, password):
        """Wait for the password form, and send it."""
        self.page.get_by_label("Password").fill(password)
        self.page.get_by_role("button", name="Sign in").click()

    def follow(self, link):
        """Start for another view as a link within the dashboard does, without waiting."""
        self.page.evaluate("link => { history.pushState({}, '', link); dispatchEvent(new Event('popstate')) }", link)

    def go(self, title):
        """Follow a link of the sidebar."""
        with self.redraw():
            self.page.get_by_test_id("stSidebar").get_by_role("link", name=title, exact=True).click()

    def choose(self, label, option):
        """Set a list or a row of buttons, the filter's included."""
        labelled = self.page.locator("[data-testid=stWidgetLabel], .ec-search").get_by_text(label, exact=True)
        control = self.page.get_by_test_id("stElementContainer").filter(has=labelled).first
        control.wait_for()  # a widget's code may load after the run has ended
        with self.redraw():
            if control.get_by_role("combobox").count():
                control.get_by_role("combobox").click()
                control.get_by_role("combobox").fill(option)
                self.page.get_by_role("option", name=option, exact=True).click()
                if control.get_by_test_id("stMultiSelect").count():  # its list stays open
                    self.page.keyboard.press("Escape")
            else:
                control.get_by_text(option, exact=True).click()

    def figure(self, name):
        """The figure that downloads as ``name``."""
        return self.page.locator(f'.ec-figure[data-name="{name}"]')

    def table(self, name):
        """The table that downloads as ``name``. It is an HTML table."""
        return self.page.locator(f'.ec-table[data-name="{name}"]')

    def hover_point(self, name, index=0):
        """Move the mouse onto a person's point."""
        self.figure(name).scroll_into_view_if_needed()
        people = "el => [...el.querySelectorAll('.point')].filter((point) => Array.isArray(point.__data__?.data))"
        centre = "(box => [box.x + box.width / 2, box.y + box.height / 2])"
        place = self.figure(name).evaluate(
            f"(el, at) => {centre}(({people})(el).at(at).getBoundingClientRect())", index
        )
        self.page.mouse.move(*place)
        self.figure(name).locator(".hovertext").first.wait_for()

    def click_point(self, name, index=0):
        """Click a person's point, and return the recording that opens."""
        self.hover_point(name, index)
        with self.redraw():
            self.page.mouse.down()
            self.page.mouse.up()
        return self.parameters["recording"][0]

    def download(self, button):
        """The path of the file that a click on the locator, or on the button of that name, downloads."""
        with self.page.expect_download() as download:
            (self.page.get_by_role("button", name=button).first if isinstance(button, str) else button).click()
        return Path(download.value.path())

    def open_report(self, kind):
        """Download a report and open it from disk with the network blocked. Returns the list of its requests."""
        self.page.get_by_role("button", name="Report").click()
        downloaded = self.download(kind)
        file = shutil.copyfile(downloaded, downloaded.with_suffix(".html"))
        self.page.goto("about:blank")
        self.context.set_offline(True)
        self.requests.clear()
        self.page.goto(file.as_uri())
        self.page.wait_for_function(_REPORT_DRAWN)
        self.requests.remove(file.as_uri())
        return self.requests

    def copy_link(self):
        """What "Copy link" puts on the clipboard."""
        self.page.get_by_role("button", name="Copy link").click()
        self.page.get_by_role("button", name="Link copied").wait_for()
        return self.page.evaluate("navigator.clipboard.readText()")

    def assert_reads_as(self, other):
        """Both tabs come to show the same text. A new tab loads its controls late, and a button's label may linger."""
        for _ in range(PATIENCE_MS // 250):
            if self.text == other.text:
                return
            self.page.wait_for_timeout(250)
        assert self.text == other.text, f"{self.text}\n\nis not\n\n{other.text}"

    @property
    def run(self):
        """How many runs the server has finished for this tab."""
        return int(self.page.locator(".ec-end").last.get_attribute("data-run"))

    @property
    def server_seconds(self):
        """How long the server took over the last run."""
        return float(self.page.locator(".ec-end").last.get_attribute("data-seconds"))

    @property
    def url(self):
        return self.page.evaluate("location.href")

    @property
    def parameters(self):
        return parse_qs(urlsplit(self.url).query)

    @property
    def headcount(self):
        return self.page.locator(".ec-count").inner_text()

    @property
    def finding(self):
        return self.page.locator(".ec-finding").first.inner_text()

    @property
    def text(self):
        return self.page.get_by_test_id("stMain").inner_text()

    @property
    def errors(self):
        """Tracebacks on the page, figures that failed, uncaught errors of its scripts, and requests to other hosts."""
        shown = self.page.locator("[data-testid=stException], .ec-figure[data-state=failed]").all_inner_texts()
        elsewhere = [url for url in self.requests if url.startswith("http") and not url.startswith(self.base)]
        return shown + self.script_errors + elsewhere
