"""Sizes past which online-eb refuses with a clear error; docs/limits.md explains each."""

MAX_COUNT = 10**15
MIN_EXPOSURE = 1e-100
MAX_EXPOSURE = 1e100
MAX_RECORDS = 2**53
MAX_LINE_BYTES = 16 * 2**20
MAX_JSON_DEPTH = 64
MAX_COLUMNS = 10_000
MAX_CELLS = 2**22
MAX_GROUPS = 100_000
MAX_GROUP_CELLS = 2**27
MAX_MODEL_BYTES = 2 * 2**30
