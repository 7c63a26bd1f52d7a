"""One model's posterior: `cvvb.fit`, its file and its summary."""
