"""The baseline for `page`: the same model under SolaraViz, showing one line of text."""

import json
import sys
from contextlib import suppress
from typing import Any

from tvws_abm import load_scenario
from tvws_abm.viz.server import serve_page

if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        serve_page(
            "benchmarks.text_page", 0, open_browser=False, ready=lambda url: print(json.dumps({"url": url}), flush=True)
        )
else:  # Solara imports the module again, once the server's settings are in place
    import solara
    from mesa.visualization import SolaraViz

    from tvws_abm.simulation.model import SpectrumMarket

    scenario = load_scenario(sys.argv[1])

    def slot(model: SpectrumMarket) -> Any:
        return solara.HTML(unsafe_innerHTML=f'<b id="slot">{model.slot}</b>')

    @solara.component
    def Page() -> None:
        model = solara.use_memo(lambda: SpectrumMarket(scenario), [])
        SolaraViz(model, components=[slot], model_params={"scenario": scenario})
