"""The sizes to which arrays are padded, so that models of similar size share a compiled program."""


def round_up(size: int, step: int) -> int:
    """The next multiple of `step`."""
    return -(-size // step) * step


def close_size(size: int, least_step: int) -> int:
    """One of eight sizes in each doubling, for arrays whose padding is worked on."""
    size = max(size, 1)
    return round_up(size, max(least_step, 2 ** (size.bit_length() - 4)))


def roomy_size(size: int, least: int) -> int:
    """`least` times a power of two, for arrays whose padding costs only memory.

    The steps are fourfold while that memory is of no account.
    """
    while least < size:
        least *= 4 if least < 2**17 else 2
    return least
