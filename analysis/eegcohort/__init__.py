"""Resting-state EEG cohorts: quality control, harmonization, normative models and group comparisons.

`build` turns recordings or feature tables into a store, and `open_store` reads it. The names in ``__init__.pyi`` are
the whole of the Python interface. Each loads on first use, so the command starts at once.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
