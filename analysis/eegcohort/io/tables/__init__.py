"""Reading tables of people, features and spectra."""
