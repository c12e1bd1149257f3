"""The mathematics, in exact arithmetic. It needs NumPy alone, and knows no files, agents or plots."""
