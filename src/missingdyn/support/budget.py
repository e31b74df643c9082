"""The time that a user allows for a fit."""

import math
import time


class Budget:
    """It counts from when it is made, and remembers whether it ever stopped anything."""

    def __init__(self, seconds: float | None) -> None:
        self.began = time.monotonic()
        self.seconds = seconds or math.inf
        self.ran_out = False

    def spent(self, share: float = 1.0) -> bool:
        is_spent = time.monotonic() - self.began > share * self.seconds
        self.ran_out |= is_spent
        return is_spent

    @property
    def left(self) -> float | None:
        """In seconds, and always some; None without a limit."""
        if math.isinf(self.seconds):
            return None
        return max(self.seconds - (time.monotonic() - self.began), self.seconds / 100)

    def warnings(self, what: str) -> list[str]:
        """For a summary."""
        if not self.ran_out:
            return []
        return [f"Warning: {what} stopped early, at its budget of {self.seconds:g} s."]
