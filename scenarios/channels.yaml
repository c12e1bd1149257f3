# 160 synthetic sites, each with the TV channels that are free there: few in the city, and many on the farms.
# Only neighbors contend, and only buyers share.
#
#   python run.py tune channels
episodes: 2
market:
  bandwidth: 96        # MHz: the channels 14 to 29
  sharing: buyers
  range: 15            # km
users:
  file: synthetic-channels.csv  # its names, places, valuations and channels are made up
  columns: {free_channels: channels}
  attributes: [region]
  max_bandwidth: 12    # MHz: a radio uses two channels at most
  type_error: 0.2      # in each run, each type is worth up to 20% more or less than listed
  min_gain: 1          # what it takes to move a user
  start: unregistered  # a new service
operator:
  policy: simulate
  opening: {reserved: 30, fee: 20}
