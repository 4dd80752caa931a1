"""Harmonization: removing site effects with ComBat, and testing that they went."""
