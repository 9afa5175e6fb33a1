"""What the compiled kernels share: how they are compiled, vector registers, and sine and cosine."""
