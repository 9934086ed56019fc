"""The figures of the oscillator and the envelope detector, apart from their models so that a config needs no Numba."""

from dataclasses import dataclass

DEFAULT_TICKS_PER_CYCLE = 512
TICKS_PER_CYCLE_RANGE = (16, 8192)  # the fewest holds for a cycle of the tag's own shift


@dataclass(frozen=True)
class Clock:
    tick_hz: float | None = None  # nominal; DEFAULT_TICKS_PER_CYCLE times the subcarrier spacing unless given
    drift_ppm_s: float = 1.0  # at its steepest, which is at the start
    jitter_ns: float = 2.0  # rms, gathered in 1 ms; it grows with the root of time

    def ticks_per_cycle(self, subcarrier_spacing_hz: float, shift: int = 1) -> float:
        """In one cycle of the subcarrier spacing. The timer must be fast enough for `shift`."""
        ticks = DEFAULT_TICKS_PER_CYCLE if self.tick_hz is None else self.tick_hz / subcarrier_spacing_hz
        fewest, most = TICKS_PER_CYCLE_RANGE[0] * abs(shift), TICKS_PER_CYCLE_RANGE[1]
        if not fewest <= ticks <= most:
            raise ValueError(f"tick_hz must be {fewest} to {most} times the subcarrier spacing, not {ticks:.4g} times")
        return ticks


@dataclass(frozen=True)
class WakeUp:
    incident_dbm: float = -25.0  # the transmitter's mean power at the tag's antenna
    sensitivity_dbm: float = -40.0  # the comparator's threshold
    noise_dbm: float = -55.0  # the input that would equal the rms noise at the comparator
    filter_us: float | None = None  # the RC time; a 64th of a cycle of the shift unless given
    comparator_delay_us: float = 0.26
    delay_correction_us: float | None = None  # what the firmware takes off each mark; the comparator's delay if None

    @property
    def correction_us(self) -> float:
        return self.comparator_delay_us if self.delay_correction_us is None else self.delay_correction_us

    def check_against(self, symbol_us: float) -> None:
        if abs(self.comparator_delay_us - self.correction_us) > symbol_us:
            raise ValueError(
                f"delay_correction_us must be within a symbol, {symbol_us:.4g} us, of the comparator's delay"
            )
