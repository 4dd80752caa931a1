"""Phenotypes: clusters of reference people with like band powers, and each recording's place among them."""
