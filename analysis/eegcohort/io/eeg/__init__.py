"""Reading EEG files."""
