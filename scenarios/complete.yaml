# Complete information: the operator sees each user's type, so plans take all of a buyer's surplus.
# Users register from the highest type down (Algorithm 1).
assume: paper
information: complete
market:
  reservation_cost: 2  # at the default of 3, this operator would reserve nothing
users:
  counts: [10, 10, 10, 10, 10, 10, 10, 10, 10, 10]
operator:
  opening: {reserved: 30, fee: 10}
