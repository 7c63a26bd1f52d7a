"""From the files that laboratories have to clean trials."""
