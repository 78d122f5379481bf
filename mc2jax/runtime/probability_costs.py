"""What the draws of `normal_probability` cost, in about a nanosecond of one CPU core."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class ProbabilityCosts:
    """The constants that size a batch of draws and say when to stop."""

    # One truncated coordinate, and one element of a row in a matrix product.
    coordinate: float = 80.0
    product: float = 0.08
    # Rows times draws in one batch.
    batch_elements: int = 2**18
    # NumPy draws the first batches, so that a short job does not wait for compilation.
    work_before_compiling: float = 2e9
    # Work that nobody notices, and the most that a call without a time limit does.
    cheap_work: float = 4e7
    most_work: float = 1.2e11

    def draw_work(self, dimension: int, rows: int) -> float:
        return dimension * (self.coordinate + rows * self.product)

    def points_per_batch(self, rows: int, copies: int) -> int:
        """Points of each copy of the sequence. A batch has from 16 to 1,024 of them on a CPU."""
        most = self.batch_elements // 256
        return min(max(self.batch_elements // (rows * copies), 16), most)


_CPU = ProbabilityCosts()
# Not measured: an accelerator is taken to be 30 times as fast once a batch fills it.
_ACCELERATOR = ProbabilityCosts(
    coordinate=80 / 30, product=0.08 / 30, batch_elements=2**24, work_before_compiling=-1.0
)


def probability_costs(platform: str) -> ProbabilityCosts:
    return _CPU if platform == "cpu" else _ACCELERATOR
