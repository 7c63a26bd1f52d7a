"""The built-in model families, by the name that a study gives them."""

from cvvb_core.families.lba import LBA

FAMILIES: dict[str, type] = {"lba": LBA}
