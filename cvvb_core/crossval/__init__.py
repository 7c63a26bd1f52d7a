"""Cross-validation: folds, one fold's fit, and the score of what was held out.

    ELPD = Σ_folds Σ_j log E_q p(subject j's held-out trials | α_j)

where q is fitted to the fold's *training* trials, which are all the others.
"""
