"""From stored records to the table of results."""
