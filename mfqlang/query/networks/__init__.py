"""Methods for buffers that depend on each other. A buffer that depends on no other is an ordinary queue.

structure    recognises a priority link or a tandem, and the ordinary queues that sums of its levels are
means        the method for their mean levels, mean delays and throughputs
priority     the methods for the law of one class's level or delay
total        the queue of a class and all those above it, by the kernel or by resolvents
lower_class  a class's laws, on the fewest lumps of states
waiting      the law of its delay, when the classes above it have many states
"""
