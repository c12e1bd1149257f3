# The radio market as an operator would meet it: valuations are guesses, and users are slow to move.
#
#   python run.py tune uncertain
episodes: 1
market:
  reservation_cost: 1
users:
  counts: [2, 6, 10, 14, 18, 18, 14, 10, 6, 2]
  max_bandwidth: 6     # MHz
  type_error: 0.2      # in each run, each type is worth up to 20% more or less than listed
  min_gain: 1          # what it takes to move a user
  start: unregistered  # a new service
operator:
  fee: {step: 1}
