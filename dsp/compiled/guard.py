"""The check of shapes for kernels that run in every frame, where one in Python would cost as much as their work."""

from dsp.compiled.kernel import kernel


@kernel
def guard(shapes_agree: bool) -> None:
    if not shapes_agree:
        raise ValueError("a kernel was given arrays whose shapes do not belong together")
