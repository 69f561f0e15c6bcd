"""Running fits side by side: joblib, one BLAS thread each, a progress bar, and Ctrl-C."""

import functools
import numbers
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

from vdastat.array_types import Ints
from vdastat.errors import VDAError
from vdastat.preprocessing.training_data import PreparedFitter, TrainingData
from vdastat.solver.signals import SOLVED, STOP, new_signals

Result = TypeVar("Result")

_BAR_DELAY = 1.0  # seconds before a bar appears by itself
_BRIEF_WORK = 1_200_000  # rows times columns times axes, for which a path takes under a second


class _BlasLimit:
    """Holds BLAS to one thread while any call is in progress, however the calls overlap."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limit: Any = None

    @functools.cached_property
    def controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def _let_go(self) -> None:
        """threadpoolctl 3.8 ignores every thread but the one that last set a limit, until this."""
        for library in self.controller.lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            if self.users == 0:
                self.limit = self.controller.limit(limits=1, user_api="blas")
                self._let_go()
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if self.users == 0:
                    self.limit.restore_original_limits()
                    self._let_go()


one_blas_thread = _BlasLimit().held


def _is_watched() -> bool:
    """Whether a person is likely to see stderr: a terminal or a notebook, not a log."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def _run_task(function: Callable[..., Result], *arguments: Any) -> Result:
    with one_blas_thread():  # a worker in another process has its own BLAS
        return function(*arguments)


@dataclass(frozen=True)
class Runner:
    """Where and how visibly work runs."""

    n_jobs: int | None = 1
    progress: bool | None = False
    signals: Ints = field(default_factory=new_signals)
    is_brief: bool = False  # whether each task ends too soon to be worth interrupting

    def __post_init__(self) -> None:
        n_jobs = self.n_jobs
        if n_jobs is not None and not (isinstance(n_jobs, numbers.Integral) and n_jobs != 0):
            raise VDAError(f"n_jobs must be a count, or -1 or None for all cores, not {n_jobs!r}.")
        if not isinstance(self.progress, bool | None):
            raise VDAError(f"progress must be True, False or None, not {self.progress!r}.")

    @property
    def nested(self) -> "Runner":
        """For work inside one of this runner's tasks."""
        return replace(self, n_jobs=1, progress=False)

    def for_fits_on(self, data: TrainingData) -> "Runner":
        """To hand a small fit to another thread takes a fifth of its time."""
        work = len(data.codes) * len(data.term_of_column) * data.geometry.vertices.shape[1]
        return replace(self, is_brief=work <= _BRIEF_WORK)

    def map(self, label: str, tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The result of each task, which is a function followed by its arguments."""
        with one_blas_thread(), self._bar(label, len(tasks), "fit") as bar:
            results = []
            try:
                for outcome in self._outcomes(tasks):
                    results.append(outcome)
                    bar.update(1)
            except BaseException:
                self.signals[STOP] = 1
                raise
            return results

    def _outcomes(self, tasks: Sequence[tuple[Any, ...]]) -> Iterable[Any]:
        guarded = functools.partial(self.call, _run_task)
        if self.n_jobs == 1:
            return (guarded(*task) for task in tasks)
        from joblib import Parallel, delayed
        from joblib.parallel import get_active_backend

        backend, configured = get_active_backend()
        n_jobs = self.n_jobs or configured or -1
        streams = getattr(backend, "supports_return_generator", False)
        return_as = "generator" if streams else "list"
        parallel = Parallel(n_jobs, prefer="threads", return_as=return_as, pre_dispatch="all")
        return parallel(delayed(guarded)(*task) for task in tasks)

    def call(
        self,
        function: Callable[..., Result],
        *arguments: Any,
        tick: Callable[[], object] | None = None,
    ) -> Result:
        """`function(*arguments)`, such that Ctrl-C is not held up by compiled code."""
        if threading.current_thread() is not threading.main_thread() or (
            self.is_brief and not self.progress
        ):
            return function(*arguments)
        outcome: dict[str, Any] = {}
        finished = threading.Event()

        def work() -> None:
            try:
                outcome["value"] = function(*arguments)
            except BaseException as error:
                outcome["error"] = error
            finished.set()

        try:
            threading.Thread(target=work, name="vdastat", daemon=True).start()
            while not finished.wait(0.1):
                if tick:
                    tick()
        except BaseException:
            self.signals[STOP] = 1
            finished.wait(0.5)
            raise
        if "error" in outcome:
            raise outcome.pop("error")
        return outcome["value"]  # type: ignore[no-any-return]

    def on_all_rows(self, data: TrainingData, work: Callable[[PreparedFitter], Result]) -> Result:
        """What `work` makes of a fitter on every row in use."""
        with one_blas_thread():
            return self.call(lambda: work(PreparedFitter(data, signals=self.signals)))

    def watch(
        self, label: str, total: int, function: Callable[..., Result], *arguments: Any
    ) -> Result:
        """`function(*arguments)`, with a bar that counts the points solved out of `total`."""
        with self._bar(label, total, "point") as bar:
            return self.call(
                function,
                *arguments,
                tick=lambda: bar.update(min(int(self.signals[SOLVED]), total) - bar.n),
            )

    @contextmanager
    def _bar(self, label: str, total: int, unit: str) -> Iterator[Any]:
        if not (self.progress or (self.progress is None and _is_watched())):
            yield _NoBar()
            return
        from tqdm import tqdm

        delay = 0 if self.progress else _BAR_DELAY
        with tqdm(desc=label, total=total, unit=unit, delay=delay, leave=False) as bar:
            yield bar


class _NoBar:
    n = 0

    def update(self, count: int) -> None:
        """There is nothing to draw."""
