"""Trials, formulas, designs and the Family protocol."""
