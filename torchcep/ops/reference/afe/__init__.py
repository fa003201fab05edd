"""ETSI's Advanced Front End (ES 202 050), as its reference program 1.1.3 computes it.

Samples are on the 16-bit scale, in float64 on the CPU: the method's thresholds and peaks would turn a rounding into
another result. Arrays are ``(batch, blocks, values)``. Each part keeps its own state, so one call and a stream are the
same code. A block's *age* counts from 1 at its item's first block that is not all zero, and is 0 before that.
"""
