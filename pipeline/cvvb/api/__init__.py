"""The public functions, a file for each command. They put the layers below together."""
