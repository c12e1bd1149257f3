"""The model's two Mesa DataCollectors: totals by slot, and every user at each episode's end."""

import mesa
import pandas as pd

from tvws_abm.simulation.agents import SecondaryUser
from tvws_abm.theory.market import Scheme


def choice_of(user: SecondaryUser) -> str:
    return "registered" if user.scheme is Scheme.REGISTERED else "plan" if user.plan.queries else "neither"


class Logs:
    def __init__(self) -> None:
        self.slots = mesa.DataCollector(
            model_reporters={
                "step": "clock",
                "episode": lambda model: model.episode.number,
                "slot": "slot",
                "mu0": lambda model: model.database.mu0,
                "mu1": lambda model: model.database.mu1,
                "operator_utility": lambda model: model.database.earnings()[0],
                "mean_user_utility": lambda model: model.database.earnings()[1],
                "updates": "updates",
                "want_to_switch": lambda model: model.database.want_to_switch,
            }
        )
        self.users = mesa.DataCollector(
            agenttype_reporters={
                SecondaryUser: {
                    "episode": lambda user: user.model.episode.number,
                    "user": "user_id",
                    "name": "name",
                    "type": lambda user: float(user.theta),
                    "choice": choice_of,
                    "queries": lambda user: user.plan.queries,
                    "paid": lambda user: float(user.payment(user.model.database)),
                    "utility": lambda user: float(user.utility(user.scheme, user.model.database)),
                }
            }
        )

    def slot_table(self) -> pd.DataFrame:
        return self.slots.get_model_vars_dataframe()

    def user_table(self) -> pd.DataFrame:
        return self.users.get_agenttype_vars_dataframe(SecondaryUser).reset_index(drop=True)
