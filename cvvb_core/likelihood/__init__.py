"""From effects to log-likelihoods and gradients."""
