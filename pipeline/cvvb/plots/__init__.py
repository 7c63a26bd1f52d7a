"""Results as Matplotlib figures. Nothing here imports pyplot."""
