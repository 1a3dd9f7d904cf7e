"""Get a score from the journal, or else from a worker. Only this process opens the journal."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

from rlrp_torch.comparison.bench import Bench, Observation
from rlrp_torch.comparison.cells import Score
from rlrp_torch.comparison.entrants import Entrant, Options
from rlrp_torch.comparison.fingerprint import fingerprint
from rlrp_torch.comparison.journal import Journal
from rlrp_torch.comparison.scoring import Outcome
from rlrp_torch.parallel.workers import Task, Workers


@dataclass(frozen=True)
class Scorer:
    bench: Bench
    workers: Workers
    journal: Journal
    device_type: str

    def request(
        self,
        entrant: Entrant,
        options: Options,
        seen: Observation,
        then: Callable[[Outcome], object],
    ) -> None:
        """Give `then` the outcome, now or as the workers run. Failures are not journalled."""
        draw = seen.draw
        metrics = self.bench.metrics if draw.entry.is_scored else {}
        key = fingerprint(entrant.name, entrant.key, options, seen.key, self.device_type)
        record, drawn = self.journal.get(key) or ({}, None)
        # The journal has a user's metrics under the fingerprints of their code.
        own = record.get("metrics", {})
        if record and (drawn or not draw.shown) and all(m.key in own for m in metrics.values()):
            values = {name: own[metric.key] for name, metric in metrics.items()}
            then((replace(Score(**record), metrics=values), drawn))
            return

        def keep(outcome: Outcome) -> None:
            score, picture = outcome
            if score.status == "ok":
                score = replace(score, beside_others=self.workers.executor is not None)
                new = {metric.key: score.metrics[name] for name, metric in metrics.items()}
                self.journal.put(key, entrant.name, asdict(score) | {"metrics": own | new}, picture)
            then((score, picture))

        name = f"{entrant.name} on {draw.listing.name}"
        self.workers.add(Task(name, Bench.score, (entrant.name, options, seen), keep))
