"""Host work that takes a `Problem` to a `PreparedModel`: reductions, and questions for HiGHS.

An *entry* is a variable or a row's value. A *held* entry is one that an equality keeps fixed.
"""
