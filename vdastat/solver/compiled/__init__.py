"""The compiled inner loops.

Shapes: n cases, p columns, m vertex coordinates. Per-case arrays are (m, n), so loops run
along the cases. Coefficients are (p + 1, m); column p is the intercept and group 0.
Plain loops stand where NumPy expressions would be shorter, because they compile far faster.
"""
