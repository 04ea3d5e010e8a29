"""The shapes of arrays, for the parts that must work without NumPy too."""

Shape = tuple[int, ...]


def squeezed(shape: Shape) -> Shape:
    """Axes of length 1 make no difference to the order of the values."""
    return tuple(size for size in shape if size != 1)
