"""Arrays in, arrays out: families, designs and inference. Internal: use `cvvb`."""
