"""The one checker and the one scaler, written once for NumPy and JAX arrays.

On NumPy arrays they take a batch along leading axes. With JAX, map them by `vmap`.

- An *entry* is a variable or a row's value: anything that has limits.
- Its *unit* is the power of two that the scaler divides it by.
- Its *floor* is the least size that a violation is measured against: the 1 of the usual
  `max(1, |limit|)`, or less if the entry is tiny.
- A *speck* is a coefficient such as 1e-16, which rounding left in place of a zero.
"""
