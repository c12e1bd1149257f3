# The paper's Distr. 1: every type is equally common.
#
# distr4.yaml explains the keys that are left at their defaults here.
assume: paper
information: incomplete
users:
  counts: [10, 10, 10, 10, 10, 10, 10, 10, 10, 10]  # users of types 1 to 10
operator:
  opening: {reserved: 30, fee: 200}  # episode 1; later episodes use the paper's prices
