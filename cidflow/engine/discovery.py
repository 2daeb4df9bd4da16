"""The first stage of a plan: the questions that workers must answer before its runs are known."""

from collections import deque
from collections.abc import Sequence
from typing import Any

from cidflow.core.version import __version__
from cidflow.engine.task_queue import RetryState, Task
from cidflow.engine.tasks import Errand, answer
from cidflow.sources.base import Discovery, DiscoveryResult, Source
from cidflow.store.format.layout import source_folder
from cidflow.store.writer import StoreWriter
from cidflow.sweep.plan import Part


class Surveys:
    def __init__(self, parts: Sequence[Part], store: StoreWriter) -> None:
        self.waiting: deque[Task] = deque()
        self._store = store
        self._surveys: dict[str, Discovery] = {}
        self._answers: dict[tuple[str, int], Any] = {}
        models = store.manifest.models
        for part in parts:
            kin = [models[other.label] for other in parts if other.family == part.family]
            folder = source_folder(store.root, part.label)
            if survey := part.source.survey(models[part.label], folder, kin):
                self._surveys[part.label] = survey
                for number, question in enumerate(survey.questions):
                    order = Errand(store.lease.path, __version__, question)
                    name, key = (f"survey-{part.label}", str(number)), (part.label, number)
                    self.waiting.append(Task(answer, order, name, RetryState(), key))
        self.total = len(self.waiting)

    def __contains__(self, label: str) -> bool:
        return label in self._surveys

    @property
    def unanswered(self) -> int:
        return self.total - len(self._answers)

    def record(self, task: Task, found: Any) -> None:
        self._answers[task.subject] = found

    def conclude(self) -> dict[str, tuple[Source, DiscoveryResult]]:
        """Extend the store by all the findings at once, which rewrites its metadata."""
        findings = {
            label: survey.conclude([self._answers[label, n] for n in range(len(survey.questions))])
            for label, survey in self._surveys.items()
        }
        if findings:
            self._store.revise({k: (f.form, f.runs, f.withdrawn) for k, f in findings.items()})
        return {label: (self._surveys[label].commit(), found) for label, found in findings.items()}
