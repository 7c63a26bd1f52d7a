"""From effects to each subject's log p(y_j | α_j), and its gradient.

A *cell* is the trials that share their parameters. A *kernel* is a family's density, with links,
lapses and censoring, compiled to walk all cells for 16 draws at once. A user's family runs on
NumPy.
"""
