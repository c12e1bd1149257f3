# Users who move at once rush into the reserved band together, find it crowded, and leave together.
# At an activity of 0.8 they keep swinging. At 1 they cycle, and at 0.2 they settle.
#
#   python run.py viz herd
assume: paper
episodes: 1
users:
  counts: [10, 10, 10, 10, 10, 10, 10, 10, 10, 10]
  activity: 0.8  # each user's chance to act in a slot
  start: unregistered
operator:
  policy: fixed
  opening: {reserved: 30, fee: 10}
