"""A multifrontal solver for many symmetric systems that share one sparsity pattern.

The systems are solved ``LANES`` at a time, one in each lane of a vector register, so the index work is
paid once. On a tree every front is small, and the cost is linear in the size of the system.
"""
