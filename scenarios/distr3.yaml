# The paper's Distr. 3: low types are the most common.
#
# distr4.yaml explains the keys that are left at their defaults here.
assume: paper
information: incomplete
users:
  counts: [19, 17, 15, 13, 11, 9, 7, 5, 3, 1]  # users of types 1 to 10
operator:
  opening: {reserved: 30, fee: 200}  # episode 1; later episodes use the paper's prices
