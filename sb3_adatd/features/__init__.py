"""Feature maps for linear critics, as scikit-learn transformers."""
