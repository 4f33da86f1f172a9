"""The search for the coarsest QP that reaches `target_psnr` and the floors."""

from dataclasses import dataclass, field, replace

from workers.codecs.video.settings import MAX_QP, Settings

TOLERANCE_DB = 0.5
AIM_DB = TOLERANCE_DB / 2
_LEAST_DB_PER_QP = 0.2  # keeps the steps short where a nearly blank picture's PSNR hardly moves
_LEAST_MOVE = 0.03  # of a step


def at_qp(settings: Settings, qp: float) -> Settings:
    whole, hundredths = divmod(round(100 * qp), 100)
    return replace(settings, qp=whole, qp_fraction=hundredths / 100)


@dataclass
class Search:
    """A surplus is the decibels by which a coding's weakest part exceeds what is asked of it."""

    qp: float
    db_per_qp: float
    _surpluses: dict[float, float] = field(default_factory=dict)

    def advance(self, surplus_db: float) -> bool:
        """Takes the result at `qp`, and moves `qp` on. False if no other is worth trying."""
        self._surpluses[self.qp] = surplus_db
        if 0 <= surplus_db <= TOLERANCE_DB:
            return False
        self.qp = min(max(self._next(surplus_db), 0), MAX_QP)
        return all(abs(self.qp - tried) >= _LEAST_MOVE for tried in self._surpluses)

    def _next(self, surplus_db: float) -> float:
        passed = [qp for qp, surplus in self._surpluses.items() if surplus >= 0]
        failed = [qp for qp, surplus in self._surpluses.items() if surplus < 0]
        if passed and failed:
            fine, coarse = max(passed), min(failed)
            above, below = self._surpluses[fine], self._surpluses[coarse]
            return fine + (coarse - fine) * (above - AIM_DB) / (above - below)
        first_qp, first_db = next(iter(self._surpluses.items()))
        slope = self.db_per_qp if first_qp == self.qp else (first_db - surplus_db) / (self.qp - first_qp)
        return self.qp + (surplus_db - AIM_DB) / max(slope, _LEAST_DB_PER_QP)
