"""Size limits. docs/study-file.md lists them for users."""

FILE_BYTES = 200_000_000
UNPACKED_BYTES = 400_000_000  # of the columns that are read from a packed file
HEADER_ROWS = 2_000  # how far down a header may stand
TABLE_ROWS = 200_000
FIELD_ROWS = 1_000_000  # only the smooth method takes more than TABLE_ROWS
BENCH_ROWS = 50_000
SYSTEM_TESTS = 1_000
COMPONENTS = 200
FAILURE_LIMITS = 50
PARAMETERS = 100
EDGE_DIMENSIONS = 256
SERIES_COLUMNS = 4_000  # named by a range
LEVELS = 64  # of a categorical signal
LOOP_STEPS = 2_000
GRID_POINTS = 2_500
CACHE_BYTES = 200_000_000  # of the command's compiled code

# Above this many bench rows the paper's method uses the low-rank bound instead of the full SDP.
FULL_SDP_ROWS = 1_200
# A cvxpylayers layer has one parameter per matrix entry, so it gives out earlier.
CVXPYLAYERS_ROWS = 1_000
# Larger tables are thinned during the search. The reported bound always uses every row.
SEARCH_BENCH_ROWS = 400  # the paper's method only
SEARCH_TABLE_ROWS = 3_000
