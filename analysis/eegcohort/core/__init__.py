"""What every layer shares: errors, notes, the catalog of measures, and the study's design."""
