"""The sizes beyond which the command refuses at once, rather than run out of time or memory."""

DATA_BYTES = 100_000_000
DATA_LINES = 2_000_000
LINE_LENGTH = 100_000
LINES_ABOVE_HEADER = 200
MODEL_BYTES = 100_000
EXPRESSION_LENGTH = 1_000
EXPRESSION_DEPTH = 32
PARTICLES = 1_000_000
ETPF_PARTICLES = 2_000  # Its transport plan is N × N.
FORECAST_STEPS = 100_000
PLOT_PANELS = 24
