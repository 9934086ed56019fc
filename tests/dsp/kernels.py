from functools import cache

from dsp.compiled.kernel import kernel

compiled = cache(kernel)  # a subroutine as Python can call it
