"""Quality control: which recordings stay in the fits."""
