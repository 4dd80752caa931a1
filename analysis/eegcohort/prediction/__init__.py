"""Score prediction, the ``attention`` stage: scores from connectivity centiles, beyond age, sex and site."""
