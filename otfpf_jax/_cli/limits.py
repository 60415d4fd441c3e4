"""The sizes beyond which the command refuses at once, rather than run out of time or memory."""

DATA_BYTES = 100_000_000
DATA_LINES = 2_000_000
LINE_LENGTH = 100_000
LINES_ABOVE_HEADER = 200
SERIES = 10_000
STATE_BYTES = 1_000_000_000
MODEL_BYTES = 100_000
POPULATION_BYTES = 10_000_000  # For a model file that holds each series' own values.
EXPRESSION_LENGTH = 1_000
EXPRESSION_DEPTH = 32
PARTICLES = 1_000_000
PAIRED_PARTICLES = 2_000  # For the filters that work on all N × N pairs.
FORECAST_STEPS = 100_000
PLOT_PANELS = 24
