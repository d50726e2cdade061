"""What kernels and threads are built with."""
