"""The columns of a results folder's tables. Those that were added after format 1 are in scenario/upgrade.py."""

_EPISODE = (
    "episode reserved fee mu0 mu1 registered_by_type buyers operator_utility forecast_utility mean_user_utility "
    "welfare updates slots nash users informed_utility regret"
)
_USER = "episode user name type choice queries paid utility"
_ACCOUNTS = "fees plans support reserving queries customers fixed"
_PRICES = "group reserved fee cutoff plan_price"
_COST_CURVE = "reservation_cost reserved fee forecast_utility operator_utility mean_user_utility mu0"
_GROUP = "attribute value users registered buyers served paid"
_JUDGED = {
    "offers": "offer reserved fee cutoff mean ci_low ci_high p05 p95 loss_share operator_utility "
    "mean_user_utility welfare mu0",
    "runs": f"run seed {_EPISODE} offer",  # in the file, `offer` and any varied keys come first
    "requirements": "offer requirement mean ci_low ci_high holds",
    "users": _USER,
    "groups": _GROUP,
    "sites": "name registers buys served paid",
    "effects": f"offer {_GROUP} surplus",
    "accounts": f"offer {_ACCOUNTS}",
    "prices": f"offer {_PRICES}",
    "what_if": "case offer runs operator_utility ci_low ci_high served holds",
}
# By command and table, the columns that it has in every format, separated by spaces.
COLUMNS = {
    "run": {
        "episodes": _EPISODE,
        "slots": "step episode slot mu0 mu1 operator_utility mean_user_utility updates want_to_switch",
        "users": _USER,
        "types": "episode type users believed registered buyers queries price",
        "accounts": f"episode {_ACCOUNTS}",
        "prices": f"episode {_PRICES}",
    },
    "solve": {
        "solution": "reserved fee mu0 mu0_low mu0_high forecast_utility equilibria equilibria_log10 "
        "utility_worst utility_best welfare_worst welfare_best",
        "menu": "type queries price",
        "types": "type users fewest most registers",
        "schemes": "scheme reserved fee mu0 forecast_utility",
        "grid": "reserved fee mu0 forecast_utility",
    },
    "batch": {
        "runs": f"run seed {_EPISODE}",
        "summary": "episode runs",
        "mu0": "episode mu0 runs share",
        "failures": "run seed error",
        "differences": "episode runs",
        "trace": "episode slot runs settled_share mu0_mean mu0_p05 mu0_median mu0_p95",
    },
    "sensitivity": {"runs": f"run seed {_EPISODE}", "failures": "run seed error", "indices": "output key"},
    "tune": _JUDGED | {"fees": "offer fee runs mean p05 p95"},
    "compare": _JUDGED,
    "reproduce": {
        **dict.fromkeys(("behavior_reservation", "behavior_utility"), _COST_CURVE),
        **dict.fromkeys(("information_reservation", "information_utility"), _COST_CURVE),
        "schemes": "information distribution hybrid registration_only plans_only",
        "menus": "distribution type queries price",
        "contracts": "draw types algorithm2 optimal ratio",
        "convergence": "users runs bound nash_share",
        "claims": "claim paper ours verdict",
    },
}

# Columns that a table may lack. Only markets with places have those of users.csv and summary.csv.
OPTIONAL = {
    "slots": ("reserved", "fee"),
    "users": ("neighbor_count", "latitude", "longitude", "x", "y", "free_mhz"),
    "summary": ("neighbor_bound",),
}
