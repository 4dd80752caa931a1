"""The simulated demo cohort and its planted truth."""
