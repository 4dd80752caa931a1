"""Stability: how well each feature repeats over visits, and whether a person has changed."""
