"""Normative models: centile curves for every feature, and a z for every value."""
