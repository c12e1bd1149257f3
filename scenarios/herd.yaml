# Watch users herd. All of them act in every slot, on the same counts: they rush into the reserved band together,
# find it crowded, and leave together. With --set users.activity=0.2 they settle.
assume: paper
episodes: 1
users:
  counts: [10, 10, 10, 10, 10, 10, 10, 10, 10, 10]
  activity: 1
  start: unregistered
operator:
  policy: fixed
  opening: {reserved: 30, fee: 10}
