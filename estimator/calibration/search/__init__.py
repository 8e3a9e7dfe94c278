"""The search for the most probable hypothesis, and its confirmation on other days. Start with ``search``.

``candidates`` weighs the changes of one round, which come from ``reconnections`` and ``gross_errors``.
``swaps`` and ``emptied_laterals`` undo what one change at a time gets wrong. ``secondaries`` infers the
low-voltage trees, with ``clusters``, ``forests`` and ``forest_search``.
"""
