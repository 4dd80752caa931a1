"""What a download says of itself, in its name and in its content."""

import re

from dashboard.scene import Scene

_OWN_COLUMN = ("Contrast", "Condition", "Filter")
_IN_NAME = ("Contrast", "Person", "Recording", "Condition")
_MOST_NAME_BYTES = 180  # file systems allow 255
_SIGNS = str.maketrans({"≥": " from ", "≤": " to ", "−": " minus "})


def download_labels(scene: Scene) -> dict[str, str]:
    """The ``Contrast``, ``Condition`` and ``Filter`` of what is being drawn, and the rest of its ``View``."""
    study, facts = scene.study, _facts(scene)
    view = [study.title, *(["Simulated data"] if study.flag("simulated") else []), f"build {study.build}"]
    view += [f"{label}: {value}" for label, value in facts.items() if label not in _OWN_COLUMN]
    return {label: facts[label] for label in _OWN_COLUMN if label in facts} | {"View": "; ".join(view)}


def download_name(scene: Scene, name: str) -> str:
    """``name`` with the contrast or person, the condition and the filter, as the stem of a file's name."""
    facts = _facts(scene)
    parts = [name, *(facts[label] for label in _IN_NAME if label in facts)]
    parts += [facts["Filter"]] if scene.filter_in_words else []
    signed = (re.sub(r"(?<![\w-])-(?=\d)", "minus ", part.translate(_SIGNS)) for part in parts)
    stem = "_".join(re.sub(r"[^\w.+]+", "-", part).strip("-.") for part in signed)
    return stem.encode()[:_MOST_NAME_BYTES].decode(errors="ignore")


def _facts(scene: Scene) -> dict[str, str]:
    usual = {"Condition": scene.study.condition_shown, "Filter": scene.filter_in_words or "None"}
    return {label: value for facts in (usual, scene.facts) for label, value in facts.items() if value}
