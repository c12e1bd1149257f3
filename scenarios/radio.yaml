# Distr. 4 with real radios: a device can use one 6 MHz channel at most. The operator can no longer sell
# the whole reserved band to one user, so several register at the best prices.
assume: paper
market:
  reservation_cost: 1
users:
  counts: [2, 6, 10, 14, 18, 18, 14, 10, 6, 2]
  max_bandwidth: 6  # MHz
operator:
  opening: {reserved: 30, fee: 20}
  fee: {step: 1}
