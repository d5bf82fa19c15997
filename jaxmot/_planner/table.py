"""Every number that depends on the machine. `make bench ARGS=rates` measures the times again.

Times are a CPU's, in float32. They pick the form on every platform, since a result's pytree cannot
depend on where its program is later compiled for. Only their ratios matter.
"""

# Seconds for one entry:
READ = 0.2e-9  # of a stored table, in a matrix-vector product
PRODUCT = 0.02e-9  # of the n³ in a matrix product
EXP = 1.2e-9  # that is evaluated and exponentiated
GATHER = 3e-9  # that is read and added at a listed place

# Seconds to compile a solver on a tensor, and what other structures add to that.
COMPILE = 3.0
COMPILE_TABLES, COMPILE_BLOCKS, COMPILE_WORKING_SET = 2.0, 5.0, 3.5

# What a direct call may add to its work to share a program: these seconds, or this share of it.
SPARE, SPARE_SHARE = 0.05, 0.35
CONSTRAINED_EFFORT = 30  # in usual solves, since each of Newton's steps takes dozens of passes

# Seconds for an exact solve on the host: for each tuple of a tensor and of three tables, for each
# entry of a graph's tables, and for each unit of a search for the mean. All but the first also
# take a while to start.
HOST_TENSOR, HOST_TABLES, HOST_GRAPH, HOST_MEAN = 250e-9, 180e-9, 3e-6, 1.5e-7
HOST_START = 0.1
HOST_PAIRS = 30e-9  # for each pair of points along the edges of a tree
PATIENCE, REACH = 24.0, 240.0  # seconds that a proof may take: when none was asked for, and if so

# Seconds of a search on the host: to start a step, for an entry that is gathered, for one of a
# two-marginal problem, and for one of a (max, +) convolution.
HOST_STEP, HOST_GATHER, HOST_JOIN, HOST_SHIFT = 4e-4, 4e-9, 100e-9, 1.2e-9
HOST_TRIANGLE, HOST_TRIANGLE_START = 1.2e-7, 0.03  # of three marginals: for a tuple, and to start
HOST_PROGRAM = 5e-8  # of a linear program, for each squared row and each entry of a column
HOST_PIVOT = 2e-5, 2e-9, 1e-9  # of a simplex step: to start, for each entry, and each squared row
HOST_EIGH = 2e-10, 1.2e-7  # of an eigendecomposition, for each cubed and each squared row
EFFORT = 10.0  # seconds that a search plans for, unless it is given a time limit

# Memory. A solver holds about four float32 tables for each that it is given.
BYTES, HOST_BYTES = 16, 24  # for each entry
PROGRAM_BYTES = 120  # for each column of a program with constraints, in its interior-point method
ROW_BYTES = 48  # for each coefficient of a constraint: six copies in float64
TRANSPORT_BYTES = 48  # for each entry of POT's problem: its cost, two copies, its plan and its arcs
BUDGET = 2**31  # bytes
OVER_BUDGET = 30  # a form that needs more is taken only if it is this many times as fast

# Entries in a block: what a CPU's cache holds, and what an accelerator's budget does.
CPU_BLOCK, ACCELERATOR_BLOCK = 2**19, 2**26
SIDE = 128  # of the squares in which a CPU visits a padded matrix
HOST_BLOCK = 2**16  # for NumPy, which stores every intermediate, in float64
FEWEST_ROWS, ENOUGH_ROWS = 16, 256  # of a block: to be worth starting, and to make a fast product
SAMPLED_POINTS = 64  # of a cloud, against all of another, to see a table that is not stored
COLUMNS = 64  # vectors that share one evaluation of a table that is not stored
LAST_CACHE = 2**23  # entries; a larger tensor is read from main memory
ASSIGNS_UP_TO = 2000**2  # entries, at which the network simplex overtakes an assignment
DIFFERENCES_UP_TO = 8  # dimensions, in which differences are as fast as a matrix product

TILE = 8, 128  # a TPU pads the last two axes of an array to multiples of these
PADDED_UP_TO, TOLERABLE_PADDING = 2**24, 1.3  # entries, and times the tensor's own
