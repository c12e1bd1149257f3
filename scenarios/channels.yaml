# 160 synthetic sites, each with the TV channels that are free there: few in the city, and many on the farms.
# Only neighbors contend, and only buyers share.
#
#   python run.py tune channels
episodes: 2
market:
  bandwidth: 96        # MHz: the 16 channels from 14 to 29
  channel_width: 6     # MHz
  reservation_cost: 3  # reserving b MHz costs the operator 3 × b^1.2, as in the paper
  reservation_exponent: 1.2
  query_cost: 0        # a plan costs the operator 100 times this
  range: 15            # km: sites farther apart do not contend
users:
  file: synthetic-channels.csv  # its names, places, valuations and channels are made up
  columns: {free_channels: channels}
  attributes: [region]
  max_bandwidth: 12    # MHz: a radio uses two channels at most
  type_error: 0.2      # in each run, each type is worth up to 20% more or less than listed
  min_gain: 1          # what it takes to move a user
  served_mhz: 0        # any bandwidth counts as being served
operator:
  opening: {reserved: 30, fee: 20}
