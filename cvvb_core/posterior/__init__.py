"""The prior and the log density that every method works on."""
