"""The methods of Dao et al. (doi:10.1037/met0000458), as baselines on the same kernels."""
