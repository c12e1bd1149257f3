"""Limits on sizes. Past most of them, work is refused before it starts; docs/scenarios.md lists those."""

SCENARIO_BYTES = 5_000_000
NESTING = 20  # levels of keys and lists in a scenario
DEVICE_FILE_BYTES = 200_000_000
WORKBOOK_BYTES = 100_000_000  # once the workbook is unzipped; in memory it takes over ten times that
COLUMNS = 1000  # of a device list or a design
MANIFEST_BYTES = 500_000_000  # a manifest holds the names of a device list
TYPES = 100_000
GRID_POINTS = 10**7
EPISODES = 100_000
TYPE_EPISODES = 10**7  # types × episodes, since each episode reports every type
TYPE_EVENTS = 10**6  # types × events, since each event has its own copy of the market

SOLVE_USERS = 10**9
FAST_USERS = 20_000_000
MESA_USERS = 2_000_000
VIZ_USERS = 5_000
NEIGHBOR_PAIRS = 10**7  # pairs of different places within range; finding them takes about 60 bytes for each
USER_EPISODES = 10**7  # users × episodes, which is the rows of users.csv
LOGGED_SLOTS = 2 * 10**7  # rows of slots.csv, checked in advance where users are known never to settle
ASKED_EACH_SLOT = 500  # the most users that the slot log asks one by one; with more, those cells stay empty
DEFAULT_ROUNDS = 100  # an episode is cut off here if users.max_rounds is not set, unless it is sure to settle
ROUNDS = 10**6  # the highest users.max_rounds
LEAST_ACTIVITY = 1e-6  # a round has 1 / users.activity slots

# A spreadsheet keeps 15 digits, but shows and saves more than 11 in scientific notation.
SEED_RANGE = 10**11  # seeds that are drawn or derived stay below this
BATCH_RUNS = 10**7
COMBINATIONS = 100_000
SUMMARY_ROWS = 10**6
TUNE_EPISODES = 900

# The limits of a batch with a trace, in which an episode has up to 501 slots.
TRACE_SUMMARY_ROWS = 5000  # combinations × episodes; trace.csv has a row for each slot of each
TRACE_EPISODES = 10**6  # runs × episodes; runs.mu0 has up to 2 kB for each
TRACE_USERS = 2_000_000  # an episode's μ0 is noted at every slot before it is thinned, and a round has N slots
TRACE_VALUES = 20_000  # the different values of μ0 at a slot, which are no more than the runs or the users

# Together these keep every utility within a float's range.
LARGEST_NUMBER = 10**15
LARGEST_EXPONENT = 10
