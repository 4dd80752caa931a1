import pytest

from eegcohort.core.conditions import CLOSED, OPEN
from eegcohort.io.conditions import described_states, event_states, named_states
from eegcohort.io.eeg.events import Event, choose_stretches
from eegcohort.settings.study import Settings
from tests.eeg_files import refusal_of


def time_used(events, condition=(), **settings):
    """Of a 100 s recording."""
    return choose_stretches([Event(*e) for e in events], 1000, 10, frozenset(condition), Settings(**settings))


def chosen(*arguments, **settings):
    return [(start / 10, stop / 10) for start, stop in time_used(*arguments, **settings).stretches]


@pytest.mark.parametrize(
    ("name", "states"),
    [
        *(
            (name, {CLOSED})
            for name in ("resteyesc", "EyesClose", "s01_EC", "01ec2", "restEC", "p3 Augen zu", "a_closed")
        ),
        *((name, {OPEN}) for name in ("eyesopen", "H S1 EO", "EC01_EO", "rest-eyes_open", "OjosAbiertos", "RestEO")),
        *((name, {OPEN, CLOSED}) for name in ("s1_ECEO", "eyes open and closed", "EO_EC")),
        *((name, set()) for name in ("rec01", "EO012", "OpenNeuro", "Leo", "video", "ECG", "eyescreen", "rest")),
    ],
)
def test_a_name_gives_the_state_of_the_eyes(name, states):
    assert named_states(name) == states


def test_an_event_needs_to_speak_of_the_eyes():
    labels = ("instructed_toCloseEyes", "Comment/EC", "Eyes Opened", "mouth open", "door closed")
    assert [event_states(label) for label in labels] == [{CLOSED}, {CLOSED}, {OPEN}, set(), set()]


def test_a_block_lasts_from_its_cue_to_the_next_and_the_conditions_never_share_time():
    events = [(5, 0, "eyes open"), (20, 0, "Task: eyes closed"), (30, 0, "blink"), (50, 0, "EO"), (70, 1.5, "EC")]
    assert chosen(events) == [(21, 50), (71, 100)]
    assert chosen(events, cohort={"condition": "eyes-open"}) == [(6, 20), (51, 70)]


@pytest.mark.parametrize("label", ["EC end", "break", "Hyperventilation", "Photic 10Hz"])
def test_a_break_or_a_task_ends_a_block(label):
    assert chosen([(10, 0, "EC"), (40, 0, label)]) == [(11, 40)]


def test_a_block_with_a_duration_ends_with_it():
    assert chosen([(10, 30, "eyes closed"), (80, 10, "eyes open")]) == [(11, 40)]


def test_a_block_marked_again_and_again_ends_with_its_marks():
    ticks = [(time, 0, "Stimulus/S210") for time in (*range(10, 30, 2), *range(60, 80, 2))]
    assert chosen(ticks, recordings={"start_events": ["s 210"]}) == [(11, 30), (61, 80)]


def test_boundaries_divide_and_bad_time_is_left_out():
    events = [(0, 0, "New Segment/"), (20, 55, "boundary"), (40, 5, "BAD_move"), (43, 7, "Bad Interval/x")]
    assert chosen(events) == [(0, 20), (20, 40), (50, 100)]


def test_a_file_named_for_the_condition_holds_it_until_an_event_says_otherwise():
    assert chosen([(60, 0, "eyes open")], [CLOSED]) == [(0, 60)]
    assert refusal_of(chosen, [(60, 0, "eyes open")]).kind == "other condition"


def test_both_conditions_without_events_are_refused_with_the_codes_but_no_free_text():
    error = refusal_of(chosen, [(1, 0, "Stimulus/S 11"), (2, 0, "Ada coughs")], [OPEN, CLOSED])
    assert error.kind == "condition unclear"
    assert "S 11" in error.reason
    assert "Ada" not in error.reason


def test_start_events_that_a_file_lacks_do_not_make_it_count_whole():
    assert refusal_of(chosen, [(1, 0, "7")], recordings={"start_events": ["9"]}).kind == "condition unclear"


@pytest.mark.parametrize("condition", [[CLOSED], []])
@pytest.mark.parametrize(
    "label", ["rest end", "Comment/End of recording", "EC_stop", "oddball start", "HV 1 min", "Photic 10 Hz", "Pause"]
)
def test_an_event_ends_the_condition_whatever_gave_it(condition, label):
    assert chosen([(40, 0, label)], condition) == [(0, 40)]


@pytest.mark.parametrize("label", ["movement end", "end of swallowing", "A1+A2 OFF", "HV not done", "Sleep stage W"])
def test_an_event_of_something_else_ends_nothing(label):
    assert chosen([(10, 0, "EC"), (40, 0, label)]) == [(11, 100)]
    assert chosen([(40, 0, label)], [CLOSED]) == [(0, 100)]


@pytest.mark.parametrize("label", ["Eyes closed, lights off", "close your eyes until the end", "EC on"])
def test_a_cue_may_speak_of_the_end_of_something_else(label):
    assert chosen([(10, 0, label), (60, 0, "eyes closed off")]) == [(11, 60)]


def test_rest_events_mark_the_condition_of_the_name():
    assert chosen([(20, 0, "rest_start"), (80, 0, "rest_end")], [CLOSED]) == [(21, 80)]
    assert chosen([(2, 0, "resting_start"), (50, 0, "EC")], [CLOSED]) == [(51, 100)]


def test_the_end_of_what_came_before_does_not_end_a_block():
    assert chosen([(0, 0, "EO start"), (20, 0, "EC start"), (20.1, 0, "EO end"), (60, 0, "EC end")]) == [(21, 60)]
    assert chosen([(0, 0, "photic on"), (30, 0, "photic off")], [CLOSED]) == [(31, 100)]
    assert chosen([(0.5, 0, "task start"), (90, 0, "task end")], [CLOSED]) == [(0, 90)]


@pytest.mark.parametrize("spelling", ["{}", "{}.0", "Stimulus/S {}", "S0{}"])
def test_a_code_is_a_number_however_it_is_written(spelling):
    events = [(5, 0, spelling.format(21)), (30, 0, "Response/R 22"), (60, 0, spelling.format(22))]
    assert chosen(events, recordings={"start_events": [21], "stop_events": ["22"]}) == [(6, 60)]
    assert chosen(events, [CLOSED], recordings={"stop_events": ["S 22"]}) == [(0, 60)]


@pytest.mark.parametrize(
    "events",
    [
        [(30, 20, "Comment/BAD_drowsy")],
        [(30, 20, "BAD_eyes_open")],
        [(30, 20, "muscle artefact")],
        [(30, 0, "artifact start"), (50, 0, "artifact end")],
    ],
)
def test_bad_time_is_left_out_however_it_is_marked(events):
    assert chosen(events, [CLOSED]) == [(0, 30), (50, 100)]


@pytest.mark.parametrize("label", ["-99", "-99.0", "EDGE boundary", "BAD boundary", "Comment/boundary"])
def test_a_boundary_divides_however_it_is_marked(label):
    assert chosen([(29.95, 12, label)], [CLOSED]) == [(0, 30), (30, 100)]


@pytest.mark.parametrize(
    ("text", "state"),
    [
        ("Look at the cross and do not close your eyes.", OPEN),
        ("They were asked not to blink or close their eyes", OPEN),
        ("Eyes were not closed", OPEN),
        ("Relax without closing the eyes", OPEN),
        ("Keep your eyes closed; don't open your eyes", CLOSED),
        ("Do not move and close your eyes", CLOSED),
        ("Try not to fall asleep with your eyes closed", CLOSED),
        ("Do not move, eyes closed", CLOSED),
        ("Eyes: closed", CLOSED),
    ],
)
def test_a_negation_turns_only_its_own_phrase(text, state):
    assert described_states(text) == {state}


def test_all_time_is_used_or_has_a_reason():
    used = time_used([(5, 0, "EO"), (20, 0, "EC"), (30, 5, "BAD"), (60, 0, "EC end"), (70, 0, "HV")])
    assert used.stretches == ((210, 300), (350, 600))
    assert used.unused == (
        (0, 5, "before the first block"),
        (5, 20, "eyes open"),
        (20, 21, "settling"),
        (30, 35, "marked bad"),
        (60, 70, "after a block's end"),
        (70, 100, "hyperventilation"),
    )
    assert [used.basis, time_used([], [CLOSED]).basis, time_used([]).basis] == ["events", "name", "assumed"]


@pytest.mark.parametrize(
    ("closing", "opening"),
    [
        ("E.C.", "E/O"),
        ("ECstart", "ECend"),
        ("eyesclosed", "eyesclosedend"),
        ("geschlossene Augen", "Augen geoeffnet"),
        ("Augen zu", "Augen geo\u0308ffnet"),
        ("Fermeture des yeux", "Ouvrez les yeux"),
        ("Cierre ocular", "Abre los ojos"),
        ("Chiusura occhi", "non chiudere gli occhi"),
        ("Ogen gesloten", "Ogen open"),
        ("Глаза закрыты", "Открывание глаз"),
        ("Oczy zamknięte", "Oczy otwarte"),
        ("Gözler kapalı", "Gözler açık"),
        ("閉眼開始", "閉眼終了"),
        *(("EC", task) for task in ("HVT", "Hiperventilación", "Фотостимуляция", "PHOTO 10Hz", "過呼吸")),
    ],
)
def test_events_mean_the_same_in_other_spellings_and_languages(closing, opening):
    assert chosen([(10, 0, closing), (40, 0, opening)]) == [(11, 40)]


@pytest.mark.parametrize(
    "label", ["bouche ouverte", "Mund offen", "artefacto ocular", "photo taken", "ocular activity"]
)
def test_other_words_of_those_languages_say_nothing_of_the_eyes(label):
    assert not event_states(label)
