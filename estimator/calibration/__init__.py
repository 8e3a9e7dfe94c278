"""Mending the model and the meters from the history. ``calibrate.py`` is the way in.

The history is solved as power flows of its measured loads. What the sensors read beyond those is explained by
each step's own unknowns (``noise``), by steady ones (``parameters``), and by other connections (``moves``),
all under one likelihood (``search``). Gross errors go first (``audit``).
"""
