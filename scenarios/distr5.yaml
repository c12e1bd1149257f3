# The paper's Distr. 5: low and high types are common, middle ones rare.
#
# distr4.yaml explains the keys that are left at their defaults here.
assume: paper
information: incomplete
users:
  counts: [18, 14, 10, 6, 2, 2, 6, 10, 14, 18]  # users of types 1 to 10
operator:
  opening: {reserved: 30, fee: 200}  # episode 1; later episodes use the paper's prices
