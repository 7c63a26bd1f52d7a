"""Exact posterior draws by Hamiltonian Monte Carlo, and the checks of any sampler's chains.

A variational fit gives the chains their start and their metric.
"""
