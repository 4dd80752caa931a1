"""Seeded random walks through the pages, by the links and controls that a browser would offer."""

import html
import random
import re
from urllib.parse import parse_qs

from eegcohort.core.pages import PAGES
from eegcohort.selection import Link, is_filter_key
from eegcohort_dashboard.output.report import HtmlPage
from eegcohort_dashboard.server.shell import condition_switch
from eegcohort_dashboard.view import frame
from eegcohort_dashboard.view.scene import Study, ViewState


class Screen(HtmlPage):
    """A page as a browser has it. ``moves`` holds the links to which each kind of click can lead."""

    navigable = True

    def __init__(self, scene, moves, chosen):
        super().__init__(scene)
        self.moves, self.chosen = moves, chosen

    @property
    def person(self):
        """Whom the controls say that the page is about."""
        people = self.scene.study.recordings.set_index("recording_id")["subject_id"]
        return self.chosen.get("subject") or people.get(self.chosen.get("recording"))

    def _area(self):
        return Screen(self.scene, self.moves, self.chosen)

    def _offer(self, key, values):
        self.moves[key] = [self.scene.link.changed(**{key: value}) for value in values]

    def _open_tabs(self, titles, chosen):
        self._offer("tab", titles)
        return super()._open_tabs(titles, chosen)[:1]

    def _select(self, key, label, options, value, clearable):
        self.chosen[key] = value
        self._offer(key, options)

    def _pick(self, key, label, features, chosen):
        self._offer(key, features["feature"])

    def _edit_filter(self, chosen, prefix):
        self._offer(f"{prefix}site", self.scene.study.options["site"])

    def _exhibit(self, kind, name, spec, opens, height):
        if opens and (shown := [each for each in self.scene.study.recordings["recording_id"] if f'"{each}"' in spec]):
            self.moves[f"click {name}"] = [self.scene.link.to(opens, recording=each) for each in shown]

    def link(self, label, page, **parameters):
        self.moves[label] = [self.scene.link.to(page, **parameters)]


def random_walk(store, seed, steps, filters):
    """Each `Screen` on the way. The sidebar's filter is always one of ``filters``."""
    rng, study = random.Random(seed), Study(store)
    link = Link.parse(f"overview?{filters[0]}")
    for _ in range(steps):
        screen = Screen(ViewState(study, link), {}, {})
        frame.draw_view(screen)
        yield screen
        unfiltered = link.changed(**dict.fromkeys(filter(is_filter_key, link.parameters)))
        switch = re.findall('href="([^"]*)"', condition_switch(ViewState(study, link)))
        sidebar = [
            *[[link.to(page) for page in PAGES]] * 3,
            [unfiltered.changed(**parse_qs(text)) for text in filters],
            [Link.parse(html.unescape(href)) for href in switch] or [link],
        ]
        own = [links for links in screen.moves.values() if links]
        link = rng.choice(rng.choice(own if own and rng.random() < 0.6 else sidebar))
