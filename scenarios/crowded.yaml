# A low fee draws a crowd. Each newcomer thins the others' share of the reserved band and pushes
# a lower type out, so equilibrium (22 registered) takes several rounds. Watch it with `viz`.
episodes: 2
users:
  counts: [10, 10, 10, 10, 10, 10, 10, 10, 10, 10]
operator:
  opening: {reserved: 30, fee: 10}
