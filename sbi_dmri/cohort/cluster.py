"""Running the sessions on Dask."""

import contextlib
import gc
import logging
import os
import shutil
import threading
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sbi_dmri._runtime import cores, locks
from sbi_dmri._runtime.cache_folder import VARIABLE, cache_folder
from sbi_dmri._version import __version__
from sbi_dmri.cohort.ledger import TRIES, Ledger
from sbi_dmri.cohort.session import FAILED, Cohort, Outcome, failure, process
from sbi_dmri.errors import InputError
from sbi_dmri.io.bids import Session

log = logging.getLogger("sbi_dmri")

# torch's thread count, and matplotlib, belong to the whole process.
_ONE_AT_A_TIME = threading.Lock()
_MOST_WORKERS = 4  # unless --workers says otherwise; judgement, since each holds a brain in memory
_CONNECT_TIMEOUT = 20  # s; judgement


@dataclass(frozen=True)
class _Attempt:
    """One run of the command, as its workers need to know it. `cache` is the folder of trained posteriors."""

    name: str
    ledger: Ledger
    cache: str
    threads: int | None
    version: str


def run_sessions(
    cohort: Cohort, sessions: Sequence[Session], scheduler: str | None, workers: int | None, threads: int | None
) -> list[Outcome]:
    """A session fails once `TRIES` workers have died while working on it. Waiting on one that dies costs nothing."""
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise InputError("`cohort` needs Dask. In a clone, run: pip install '.[cohort]'") from error
    if scheduler is None:
        workers, threads = _share_cores(workers, threads, len(sessions))
    log.info("Working on %d session(s).", len(sessions))
    name = uuid.uuid4().hex
    attempt = _Attempt(name, Ledger(cohort.locks / name), str(cache_folder().absolute()), threads, __version__)
    outcomes: list[Outcome] = []
    with _keeping(attempt.ledger), _client(scheduler, workers) as client:
        for outcome in _as_they_end(client, cohort, sessions, attempt):
            outcomes.append(outcome)
            if outcome.about_locks:
                locks.report(outcome.about_locks)
            text = f"{len(outcomes)}/{len(sessions)} {outcome.session.name}: {outcome.state}. {outcome.message}"
            log.log(logging.WARNING if outcome.state == FAILED else logging.INFO, text.strip())
    return outcomes


def _share_cores(workers: int | None, threads: int | None, n_sessions: int) -> tuple[int, int]:
    """The local workers, and the threads of each, where the user left them open."""
    available = cores.available()
    if not workers:
        workers = max(1, min(available // (threads or 1), _MOST_WORKERS))
    workers = min(workers, n_sessions)
    if not threads:
        threads = min(cores.threads_asked_for() or available, max(1, available // workers))
    return workers, threads


def _as_they_end(client: Any, cohort: Cohort, sessions: Sequence[Session], attempt: _Attempt) -> Iterator[Outcome]:
    from distributed import CancelledError, KilledWorker, as_completed

    pending = {}
    completed = as_completed(loop=client.loop)
    given_up: Counter[Session] = Counter()  # by Dask

    def submit(session: Session) -> None:
        future = client.submit(_on_worker, cohort, session, attempt, pure=False)
        pending[future] = session
        completed.add(future)

    for session in sessions:
        submit(session)
    for future in completed:
        session = pending.pop(future)
        try:
            outcome = attempt.ledger.outcome(session) or future.result()
        except KilledWorker:
            given_up[session] += 1
            # Dask gives up only after a death. Deaths that no begun session accounts for must not go on for ever.
            if given_up[session] <= TRIES or given_up[session] <= TRIES + attempt.ledger.unfinished():
                submit(session)
                continue
            outcome = failure(cohort, session, "Workers keep dying before they begin it. See the cluster's logs.")
        except (Exception, CancelledError) as error:
            outcome = failure(cohort, session, f"The cluster did not finish it ({error!r}). Run it again.")
        finally:
            future.release()  # or Dask would compute it again when the worker that holds its result dies
        yield outcome


@contextlib.contextmanager
def _keeping(ledger: Ledger) -> Iterator[None]:
    with contextlib.suppress(OSError):
        ledger.folder.mkdir(parents=True)
    try:
        yield
    finally:
        shutil.rmtree(ledger.folder, ignore_errors=True)


@contextlib.contextmanager
def _client(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        if scheduler is None:
            # Its profiler keeps an hour of call stacks, about a megabyte for each second of work.
            stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
            # Dask retires a worker for good if it is absent this long after a death, as it is if it has died again.
            stack.enter_context(dask.config.set({"distributed.deploy.lost-worker-timeout": "365 days"}))
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                memory_limit=0,  # Dask's own would pause a worker in the middle of a brain that it has room for
                silence_logs=logging.ERROR,
                # Even with no dashboard it listens on a port, and warns if another cluster has the usual one.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
            )
            cluster = stack.enter_context(local)
        try:
            client = stack.enter_context(Client(scheduler or cluster, timeout=_CONNECT_TIMEOUT, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check --scheduler.") from error
        if not client.nthreads():
            log.info("The scheduler has no workers yet; waiting for them.")
        yield client


def _on_worker(cohort: Cohort, session: Session, attempt: _Attempt) -> Outcome:
    from distributed import get_worker

    from sbi_dmri._runtime.devices import use_threads

    if attempt.version != __version__ or not (cohort.root.is_dir() and cohort.out.is_dir()):
        cause = f"A worker does not see {cohort.root} and {cohort.out}, or has another version than {attempt.version}."
        return Outcome(session, FAILED, f"{cause} Give all the same file system and installation.")
    with _ONE_AT_A_TIME:
        if outcome := attempt.ledger.outcome(session):  # its worker died before the client heard
            return outcome
        if not attempt.ledger.begin(session):
            cause = f"{TRIES} workers died while fitting it, most likely for lack of memory."
            return failure(cohort, session, f"{cause} Give fewer --workers, or workers with more memory.")
        os.environ[VARIABLE] = attempt.cache  # one cache for all, so that a posterior is trained once
        logging.getLogger("sbi_dmri").setLevel(logging.ERROR)  # warnings go into each record and the group's page
        use_threads(attempt.threads or get_worker().state.nthreads)
        locks.reported.clear()  # a worker outlives the command
        outcome = replace(process(cohort, session, attempt.name), about_locks="".join(locks.reported))
        attempt.ledger.end(outcome)
        gc.collect()  # figures refer to themselves, and would otherwise pile up with their arrays
        return outcome
