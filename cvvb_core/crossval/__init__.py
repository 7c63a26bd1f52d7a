"""Cross-validation: folds, one fold's fit, and the score of what was held out."""
