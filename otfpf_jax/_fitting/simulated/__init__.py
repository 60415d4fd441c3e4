"""The fit of a model that draws its own noise, from the values of a noisy likelihood alone.

Such a model's gradient is the score of its draws. That misses a parameter that is rounded or
compared with a draw, and is swamped by noise where the draws are far more precise than the
readings. Differences between runs that are a standard error or two apart have neither fault.
"""
