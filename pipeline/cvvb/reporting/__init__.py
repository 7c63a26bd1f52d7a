"""The report: one HTML page that needs no network. Its sentences are in `templates`."""
