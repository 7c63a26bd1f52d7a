"""Statistics on arrays, with no files, tables, Dask or printing. Internal: use `cvvb`.

Three things can be asked of a model: a fold's score (`crossval`), its marginal likelihood
(`evidence`) and posterior draws (`fitting`). Throughout, J is the number of subjects and D that of
effects; α_j is subject j's effects on the link scale, and μ and Σ their mean and covariance.
"""
