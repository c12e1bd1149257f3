# Users from a device list, each with a name and a type of its own. The list is synthetic: its names and numbers
# are made up.
assume: paper
users:
  file: synthetic-devices.csv  # relative to this file
operator:
  contract: optimal  # Algorithm 2 stops early when most types have few users
  opening: {reserved: 30, fee: 20}
