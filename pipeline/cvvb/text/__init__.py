"""Messages, tables and the terminal."""
