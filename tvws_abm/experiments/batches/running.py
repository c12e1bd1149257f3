"""What `batch` and `sensitivity` share: from a checked experiment to a folder with all its runs."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from tvws_abm.errors import InputError
from tvws_abm.experiments.batches.dispatch import Dispatcher
from tvws_abm.experiments.batches.experiment import Experiment
from tvws_abm.experiments.batches.store import KEPT, Store, open_store
from tvws_abm.progress import Progress, watching
from tvws_abm.results.folder import Figures, PathText, add_figures, writable_folder, writing
from tvws_abm.results.tables import checksum_of, write_table
from tvws_abm.scenario import numerals
from tvws_abm.scenario.values import argument

ENGINES = ("auto", "fast", "mesa")
MOST_WORKERS = 1024


@contextmanager
def finished_runs(
    experiment: Experiment, out: PathText | None, workers: int | None, scheduler: str | None, progress: Progress | bool
) -> Iterator[Store]:
    """Without `out`, the folder is a temporary one."""
    if not isinstance(experiment.engine, str) or experiment.engine not in ENGINES:
        raise InputError(f"engine: must be auto, fast or mesa, not {experiment.engine!r}.")
    if workers is not None and scheduler is not None:
        raise InputError("workers: contradicts scheduler, whose cluster has its own workers; keep one.")
    if workers is not None:
        workers = argument("workers", workers, partial(numerals.whole, least=1, most=MOST_WORKERS))
    with watching(progress, "Checking", counts=False) as report:
        experiment.check(report)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory())) if out is None else writable_folder(out).absolute()
        store = stack.enter_context(open_store(folder, experiment))
        with watching(progress, "Running") as report:
            Dispatcher(store, report).run(workers, scheduler)
        store.put_in_order()
        yield store


def save_derived(store: Store, tables: Mapping[str, pd.DataFrame], figures: Figures, pdf: bool) -> None:
    with writing(store.folder, KEPT):
        for name, table in tables.items():
            write_table(table, store.folder / f"{name}.csv")
        store.record.tables = {name: checksum_of(store.folder / f"{name}.csv") for name in ("runs", *tables)}
        add_figures(store.folder, figures, pdf)
