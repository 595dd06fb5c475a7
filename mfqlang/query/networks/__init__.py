"""Methods for buffers that depend on each other. A buffer that depends on no other is an ordinary queue."""
