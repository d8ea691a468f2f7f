"""What a server refuses. Each limit lies well above real use.

The limits on q and on the points of an integral are those of the kernels, in `em_shared.integral`,
and those on the columns are in `em_shared.mixture`.
"""

MIB = 1 << 20

MAX_MESSAGE_BYTES = 512 * MIB
# What the arrays of a message may take. The rest is for its framing.
MAX_PAYLOAD_BYTES = MAX_MESSAGE_BYTES - 16 * MIB
MAX_ITEMS = 4096  # in one call
MAX_COMPONENTS = 4096
MAX_BURN_IN = 1_000_000
MAX_REGROUPINGS = 1000
MAX_ROW_NUMBER = 1 << 48
MAX_FIT_ID_LENGTH = 128
DEFAULT_MAX_CALLS = 64

# Of a fit on the coordinator service.
MAX_CANDIDATES = 1024
MAX_STARTS = 10_000
MAX_BLOCKS = 1 << 20
MAX_NAME_LENGTH = 1024
MAX_SILENCE_SECONDS = 120  # between the messages of an upload; longer than a stall that pings bear
