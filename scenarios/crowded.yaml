# Watch users settle. A low fee draws a crowd, and each newcomer thins the others' share of the reserved band
# and pushes a lower type out, so equilibrium takes several rounds.
assume: paper
episodes: 2
users:
  counts: [10, 10, 10, 10, 10, 10, 10, 10, 10, 10]
operator:
  opening: {reserved: 30, fee: 10}
