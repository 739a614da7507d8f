"""Which sessions the workers have begun and ended, in one run of the command.

Dask holds a worker's death against every task that was assigned to it, begun or not, and forgets the results that
it held. These files outlive the worker. They are an aid: if they cannot be written, the work goes on.
"""

import contextlib
import json
from dataclasses import dataclass
from pathlib import Path

from sbi_dmri.cohort.session import Outcome
from sbi_dmri.io.bids import Session

TRIES = 3  # at one session, each ended by its worker's death; judgement


@dataclass(frozen=True)
class Ledger:
    folder: Path

    def begin(self, session: Session) -> bool:
        """Note a try at `session`; False if it has had all of them."""
        for number in range(TRIES):
            try:
                (self.folder / f"{session.name}.{number}.begun").touch(exist_ok=False)
            except FileExistsError:
                continue
            except OSError:
                pass
            return True
        return False

    def end(self, outcome: Outcome) -> None:
        with contextlib.suppress(OSError):
            (self.folder / f"{outcome.session.name}.ended").write_text(
                json.dumps([outcome.state, outcome.message, outcome.about_locks])
            )

    def outcome(self, session: Session) -> Outcome | None:
        try:
            return Outcome(session, *json.loads((self.folder / f"{session.name}.ended").read_text()))
        except (OSError, ValueError):  # not there, or half written
            return None

    def unfinished(self) -> int:
        """How many tries have not ended: at least as many as the workers that died during one."""
        return len(list(self.folder.glob("*.begun"))) - len(list(self.folder.glob("*.ended")))
