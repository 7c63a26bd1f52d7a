"""Sizes past which a study is refused, each checked before the memory is taken."""

MAX_MODELS = 20_000
MAX_ROWS = 5_000_000
MAX_SUBJECTS = 10_000
MAX_LEVELS = 64
MAX_FOLDS = 100
MAX_DATA_BYTES = 2 * 10**9
MAX_TOML_BYTES = 10**7
