# The paper's convergence study of Algorithm 3: how long uniform types take to settle at fixed prices.
#
#   python run.py batch convergence --runs 200 --sweep users.total=100:1000:100
assume: paper
episodes: 1
users:
  total: 100
  shares: uniform
operator:
  policy: fixed
  opening: {reserved: 30, fee: 200}
