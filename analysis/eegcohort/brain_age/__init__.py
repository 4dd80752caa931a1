"""Brain age: predicting age from the EEG, scored without leakage and beside the baselines that it must beat."""
