# The paper's Distr. 2: high types are the most common.
#
# distr4.yaml explains the keys that are left at their defaults here.
assume: paper
information: incomplete
users:
  counts: [1, 3, 5, 7, 9, 11, 13, 15, 17, 19]  # users of types 1 to 10
operator:
  opening: {reserved: 30, fee: 200}  # episode 1; later episodes use the paper's prices
