# The paper's baseline: users do not compare schemes. A fifth of each type prefers registration,
# and pays the fee if it would be worth it with all of that fifth registered.
assume: paper
information: complete
episodes: 2
market:
  reservation_cost: 0.3
  query_cost: 0.05
users:
  counts: [10, 10, 10, 10, 10, 10, 10, 10, 10, 10]
  behavior: fixed
  register_share: 0.2  # gamma
operator:
  opening: {reserved: 30, fee: 10}
