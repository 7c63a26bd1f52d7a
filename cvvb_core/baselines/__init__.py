"""The methods of Dao et al. ("the paper", doi:10.1037/met0000458), on the same kernels.

`factor_vb` has its two variational methods, and `pmwg` its sampler. None is a default: they are
here to be compared with.
"""
