"""The driver: it hands out the tasks that a folder lacks, and writes their results as they come back."""

from __future__ import annotations

import contextlib
import functools
import os
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from .._errors import BPIWarning, InputError, check_integer
from .._estimate import emit
from .._progress import progress_bar
from .._samples.seeds import derive_seed
from ._dispatch import finished
from ._executors import in_process, is_dask_client, on_executor, on_processes
from ._folder import Folder
from ._growth import Part, parts_of
from ._measures import Cell
from ._study import Study, settings_of, tasks_of
from ._table import asked_columns, has_failures, schema, stored_rows, to_frame, updated_rows
from ._versions import mixed_versions, outdated_places
from ._work import Result

if TYPE_CHECKING:
    import pandas
    import pyarrow


def run(
    study: Study,
    folder: str | os.PathLike[str] | None = None,
    *,
    executor: Any = None,
    workers: int | None = None,
    threads: int | None = None,
    shard: tuple[int, int] = (0, 1),
    retry: bool = False,
    redo_outdated: bool = False,
    device: str | torch.device | Sequence[str | torch.device] | None = None,
    backend: str = "auto",
    memory: int | str | None = None,
    progress: bool | None = None,
) -> pandas.DataFrame:
    """Do the tasks of ``study`` that ``folder`` lacks, and return the table: one row for each estimate.

    A configuration that raises is recorded in its row's ``failure``, and the others go on. Only this process
    writes, so workers need no shared file system. Where it runs changes no result beyond rounding.

    In the table, ``data``, ``sample_size``, ``replicate`` and ``seed`` name the sample. ``measure``,
    ``configuration``, ``method`` and a column for each parameter say what was asked for. ``value``,
    ``stderr``, ``bias_error``, ``low``, ``high`` and ``unit`` are the estimate with its 95% interval, and
    ``truth`` is NaN if unknown. If the two sides of any interval differ, ``bias_below`` and ``bias_above``
    hold their bias errors. ``failure``, ``warnings`` and ``notes`` are text, and methods that share a search
    share the last two. ``resolved`` is the method with its automatic parameters. ``backend``, ``version``
    and, for a default method, ``estimator_version`` say what ran it.

    Short tasks travel in bundles of about two seconds. During a run each worker pauses Dask's profiler, and
    on glibc it keeps up to 64 MiB of freed memory in each heap, unless ``MALLOC_TRIM_THRESHOLD_`` is set.

    Args:
        folder: Where each task's rows are kept as they arrive. It must be new, empty, or made by
            this study or by one that it only adds to. With None nothing is written.
        executor: A ``concurrent.futures.Executor`` or a Dask ``Client``. It is left running.
        workers: Instead of an executor, the number of local processes to start. With neither, the tasks run
            in this process.
        threads: torch's threads in each of ``workers``; by default an equal share of this process's.
        shard: ``(i, n)`` does and returns only part ``i`` of ``n``, counting from 0.
        retry: Whether to repeat the finished tasks in which a configuration failed.
        redo_outdated: Whether to compute again the rows that an earlier version of a default estimator made.
            An old value stays until its replacement is on the disk, and also if that fails.
        device, backend, memory: As in :class:`bpi_torch.Options`, on each worker. With ``device="cuda"``,
            local ``workers`` take the GPUs in turn.
        progress: True, False, or None for a bar on long work in a terminal. False also silences the line
            which says that the run is waiting for Dask workers.
    """
    if not isinstance(study, Study):
        raise InputError(f"study={study!r:.60} is not usable. Pass a cluster.Study.")
    _check_pool(executor, workers, threads)
    index, count = _checked_shard(shard)
    schema()  # without pyarrow, fail before any work is done
    settings, tasks = settings_of(study, stored=folder is not None), tasks_of(study)
    store = None if folder is None else Folder.claim(Path(folder), settings, len(study))
    mine = [part for part in parts_of(store.stages if store else [settings]) if part.task % count == index]
    kept = {part.key: store.read(part) for part in store.present(mine)} if store else {}
    done = {
        key: rows for key, rows in kept.items() if rows is not None and not (retry and has_failures(rows))
    }
    todo = []
    for place, part in enumerate(mine):
        if part.key not in done:
            todo.append(replace(tasks[part.task], number=place, methods=part.methods))
        elif redo_outdated and (methods := _outdated(part, done[part.key])):
            todo.append(replace(tasks[part.task], number=place, methods=methods))
    # Replicate by replicate, so that an unfinished folder covers the whole study; long tasks first within.
    todo.sort(key=lambda task: (task.replicate, -task.size))
    not_redone: list[str] = []

    @functools.cache
    def asked(data: str, place: int) -> dict[Cell, Result]:
        measure = study._measures[place]
        return asked_columns(measure, measure._true_values(study._sources[data]))

    placement = {"device": device, "backend": backend, "memory": memory}
    with contextlib.ExitStack() as stack:
        if not todo or (executor is None and workers is None):
            pool = in_process(study, placement)
        elif workers is not None:
            workers = min(workers, len(todo))
            threads = threads or max(1, torch.get_num_threads() // workers)
            pool = stack.enter_context(on_processes(workers, threads, study, placement))
        elif is_dask_client(executor):
            from ._dask import on_dask

            identity = (
                (store.fingerprints[-1], store.path.resolve(), index, count) if store else (uuid.uuid4(),)
            )
            name = f"bpi-{derive_seed(0, *identity):x}"
            pool = stack.enter_context(on_dask(executor, name, study, placement, quiet=progress is False))
        else:
            pool = on_executor(executor, study, placement)
        advance = stack.enter_context(progress_bar(len(todo), "sweep", "task", progress if todo else False))
        for task, results in stack.enter_context(contextlib.closing(finished(pool, todo, study))):
            measure = study._measures[task.measure]
            columns = asked(task.data, task.measure)
            rows = stored_rows(task, [columns[cell] for cell in measure._cells(task.methods)], results)
            part = mine[task.number]
            if part.key in done:
                places = [at for at, (*_, method) in enumerate(part.order) if method in (task.methods or ())]
                rows, failures = updated_rows(done[part.key], rows, places)
                not_redone += failures
            done[part.key] = rows
            if store:
                store.write(part, rows)
            advance(1)
    if store:
        store.clear_stale()
    table = _table([(part, done[part.key]) for part in mine])
    if not_redone:
        text = f"{len(not_redone):,} outdated estimates failed when redone, and keep their old values."
        emit([BPIWarning(f"{text} The first: {not_redone[0].splitlines()[0]}")])
    emit([*mixed_versions(table), *_row_warnings(table)])
    return table


def load(folder: str | os.PathLike[str]) -> pandas.DataFrame:
    """The table in a folder of :func:`run`.

    It warns if tasks are missing, as they are during a run, and if it mixes versions of a default estimator.
    """
    schema()
    store = Folder.open(Path(folder))
    parts = parts_of(store.stages)
    read = [(part, store.read(part)) for part in store.present(parts)]
    whole = [(part, rows) for part, rows in read if rows is not None]
    if len(whole) < len(parts):
        damaged = f", not counting {len(read) - len(whole):,} damaged" * (len(whole) < len(read))
        text = f"{store.path} holds {len(whole):,} of {len(parts):,} tasks{damaged}. Run it to the end."
        emit([BPIWarning(text)])
    table = _table(whole)
    emit(mixed_versions(table))
    return table


def _table(stored: Sequence[tuple[Part, pyarrow.Table]]) -> pandas.DataFrame:
    """In the order of the last stage, as if the study had never grown."""
    order = [place for part, _ in stored for place in part.order]
    return to_frame([rows for _, rows in stored], sorted(range(len(order)), key=order.__getitem__))


def _outdated(part: Part, rows: pyarrow.Table) -> tuple[int, ...]:
    """The configurations that have outdated rows."""
    return tuple(dict.fromkeys(part.order[place][2] for place in outdated_places(rows)))


def _row_warnings(table: pandas.DataFrame) -> Iterator[BPIWarning]:
    """One warning for all failures and one for all warnings, however many rows have them."""
    for column, verb in (("failure", "failed"), ("warnings", "came with warnings")):
        texts = table[column][table[column] != ""]
        if len(texts):
            yield BPIWarning(
                f"{len(texts):,} of {len(table):,} estimates {verb}; see the table's column {column!r}. "
                f"The first: {texts.iloc[0].splitlines()[0]}"
            )


def _check_pool(executor: Any, workers: int | None, threads: int | None) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor={executor!r:.60} is not usable. Pass a concurrent.futures.Executor or a Dask Client."
        )
    if workers is not None:
        check_integer("workers", workers)
        if executor is not None:
            raise InputError("workers starts local processes, and executor has its own. Pass one of them.")
    if threads is not None:
        check_integer("threads", threads)
        if workers is None:
            raise InputError("threads applies to local workers. Pass workers too, or set OMP_NUM_THREADS.")


def _checked_shard(shard: Any) -> tuple[int, int]:
    if isinstance(shard, tuple | list) and len(shard) == 2:
        index, count = check_integer("shard", shard[0], 0), check_integer("shard", shard[1])
        if index < count:
            return index, count
    raise InputError(f"shard={shard!r} is not usable. Pass (i, n) with i from 0 to n - 1.")
