"""The public functions, one to a file. Only these combine the layers below."""
