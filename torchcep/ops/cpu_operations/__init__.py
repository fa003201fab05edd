"""Operations and streams on the C++ kernels: a whole tail, or a whole chunk, in one call."""
