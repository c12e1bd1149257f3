# 200 synthetic sites in a city, in three towns and on farms. Only neighbors contend, and only buyers share.
# The operator opens with a guess, and then plays offers to find its prices.
#
#   python run.py tune province
episodes: 2
market:
  reservation_cost: 3  # the paper's
  range: 15            # km
users:
  file: synthetic-province.csv  # its names, places and valuations are made up
  attributes: [region]
  max_bandwidth: 12    # MHz: a radio uses two channels at most
  type_error: 0.2      # in each run, each type is worth up to 20% more or less than listed
  min_gain: 1          # what it takes to move a user
  served_mhz: 0        # any bandwidth counts as being served
operator:
  opening: {reserved: 30, fee: 20}
