"""What lies between the virtual radios' converters: crystals, front ends and the paths through the air.

It knows nothing of the waveform. Amplitudes are in square roots of milliwatts until a receiver's gain is applied.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsp.channel.impairments import amplitude, complex_noise, convert
from dsp.channel.mixer import Mixer
from dsp.channel.resampling import ClockResampler
from dsp.compiled.kernel import Samples
from sdr.radio.pluto.hardware import ADC, DAC, RX_FULL_SCALE, RX_GAIN_DB, TX_FULL_SCALE
from sdr.radio.virtual.device import VirtualPluto
from sdr.radio.virtual.noise import PooledGenerator

_TX_FULL_SCALE_DBM = 7.0  # at a gain of 0 dB
_RX_FULL_SCALE_DBM = 0.0
_NOISE_DBM_HZ = -174.0 + 5.0  # thermal, and the noise figure
_CONVERTER_NOISE_DBFS = -66.0
_AGC_TARGET_DBFS = -14.0
_IMAGE_DBC = -50.0
_LEAKAGE_DBFS = -60.0  # of the carrier, against the transmitter's full scale
_RX_DC_DBFS = -65.0
_PHASE_NOISE_DEG = 0.3  # rms, of a path's two oscillators together
_WARM_UP_S = 40.0
_WARM_UP_PPM = (0.25, -0.15)  # how much farther each crystal is off while it is cold
_PIPELINE_SAMPLES = 16  # the least that a transmitter, and a receiver, delays the signal


@dataclass(frozen=True)
class Bench:
    """How the two radios are built and placed."""

    seed: int = 1
    ppm: tuple[float, float] = (17.0, -21.0)
    path_loss_db: float = 45.0  # from either radio's transmitter to the other's receiver
    coupling_loss_db: float = 40.0  # from a radio's transmitter to its own receiver


class _FrontEnd:
    """One radio's crystal and converters."""

    def __init__(self, radio: VirtualPluto, ppm: float, warm_up_ppm: float, rng: np.random.Generator) -> None:
        self.radio = radio
        self.tx_delay, self.rx_delay = _PIPELINE_SAMPLES + 20 * rng.random(2)
        self._tx_image, self._rx_image, self.leakage, self._rx_dc = (
            complex(amplitude(level_db) * np.exp(2j * np.pi * rng.random()))
            for level_db in (_IMAGE_DBC, _IMAGE_DBC, _LEAKAGE_DBFS, _RX_DC_DBFS)
        )
        self._ppm, self._warm_up_ppm, self._rng = ppm, warm_up_ppm, rng
        self._next_fraction = rng.random()
        self.tick(0.0, 0.0)

    def tick(self, time_s: float, step_s: float) -> None:
        """Run the clock through one step, and play that step's samples."""
        radio = self.radio
        self.speed = 1 + 1e-6 * (self._ppm + self._warm_up_ppm * math.exp(-time_s / _WARM_UP_S))
        self.rate_hz = radio.rate_hz
        self.fraction = self._next_fraction  # the step's first sample lies this far before the step, in samples
        whole, self._next_fraction = divmod(self.fraction + step_s * self.rate_hz * self.speed, 1)
        self.count = int(whole)
        self.tx_amplitude = 0.0 if radio.tx_powerdown else amplitude(_TX_FULL_SCALE_DBM + radio.tx_gain_db)
        self.stream: Samples | None = None
        if buffer := radio.transmitting:
            counts, status = buffer.play(self.count)
            radio.flag(DAC, status)
            self.stream = np.multiply(counts & -16, 1 / TX_FULL_SCALE, dtype=np.float32).view(np.complex64).ravel()
            convert(self.stream, 1.0, self._tx_image, self.leakage, 0)

    def idle_signal(self, time_s: float, count: int, rate_hz: float) -> Samples:
        """Without a buffer a transmitter sends its tone generators and its carrier, sampled here at any rate."""
        signal = np.full(count, self.leakage, np.complex64)
        for axis, tone in zip((1, 1, 1j, 1j), self.radio.tones, strict=True):
            if tone.raw and tone.scale and tone.frequency < rate_hz / 2:
                turns = tone.frequency * (time_s + np.arange(count) / rate_hz) + tone.phase / 360e3
                signal += axis * tone.scale * np.sin(2 * np.pi * turns)
        return signal

    def receive(self, arrivals: list[Samples]) -> None:
        radio, buffer = self.radio, self.radio.receiving
        gain = amplitude(radio.rx_gain_db - _RX_FULL_SCALE_DBM)
        thermal = amplitude(_NOISE_DBM_HZ) * math.sqrt(self.rate_hz)
        samples = complex_noise(self._rng, self.count, math.hypot(thermal, amplitude(_CONVERTER_NOISE_DBFS) / gain))
        for arrival in arrivals:
            samples += arrival
        if radio.gain_mode != "manual":
            level_dbm = 10 * math.log10(np.vdot(samples, samples).real / self.count)
            radio.rx_gain_db = float(np.clip(round(_AGC_TARGET_DBFS + _RX_FULL_SCALE_DBM - level_dbm), *RX_GAIN_DB))
        convert(samples, gain, self._rx_image, self._rx_dc / gain, 12)
        if buffer:
            counts = (samples.view(np.float32) * np.float32(RX_FULL_SCALE)).astype(np.int16).reshape(-1, 2)
            radio.flag(ADC, buffer.capture(counts))


class _Path:
    """From one transmitter to one receiver. On a bench it is nanoseconds long, so it has no echoes to resolve."""

    def __init__(self, source: _FrontEnd, sink: _FrontEnd, loss_db: float, rng: np.random.Generator) -> None:
        self._source, self._sink, self._rng = source, sink, rng
        self._gain = amplitude(-loss_db)
        self._rates = (0, 0)
        self._clock: ClockResampler | None = None
        self._ready = np.empty(0, np.complex64)

    def carry(self, time_s: float, heard: bool) -> Samples | None:
        """This step's samples at the receiver, or None if nothing arrives."""
        source, sink = self._source, self._sink
        offset_hz = source.radio.tx_lo_hz * source.speed / sink.speed - sink.radio.rx_lo_hz
        if not (heard and source.tx_amplitude and abs(offset_hz) < sink.rate_hz / 2):
            self._clock = None
            return None
        if self._rates != (source.rate_hz, sink.rate_hz):
            self._rates, self._clock = (source.rate_hz, sink.rate_hz), None
            self._mixer = Mixer(sink.rate_hz, phase_noise_deg=_PHASE_NOISE_DEG, rng=self._rng)
            self._mixer.phase_turns = self._rng.random()
        if source.stream is None:
            self._clock = None
            signal = source.idle_signal(time_s - sink.fraction / sink.rate_hz, sink.count, sink.rate_hz * sink.speed)
        else:
            signal = self._resample(source.stream)
        self._mixer.frequency_hz = offset_hz
        arrival = self._mixer.process(signal)
        arrival *= np.float32(self._gain * source.tx_amplitude)
        return arrival

    def _resample(self, stream: Samples) -> Samples:
        """True between radios at the same nominal rate; between others the signal only keeps its power."""
        source, sink = self._source, self._sink
        step = source.rate_hz * source.speed / (sink.rate_hz * sink.speed)
        if self._clock is None:
            # All four paths must agree on when a sample left, whenever each of them was first listened to.
            delay = source.tx_delay + (sink.rx_delay + sink.fraction) * step - source.fraction
            self._clock = ClockResampler(step, math.ceil(delay) - delay)
            self._ready = self._clock.process(np.zeros(math.ceil(delay), np.complex64))
        self._clock.step = step
        ready = np.concatenate([self._ready, self._clock.process(stream)])
        self._ready = ready[sink.count :]
        return ready[: sink.count]


class Air:
    """Two radios and the four paths between them. Nothing is computed for a receiver that is not open."""

    def __init__(self, bench: Bench) -> None:
        rng = PooledGenerator(bench.seed)
        self.radios = [
            VirtualPluto(f"virtual-{name}-{bench.seed}", np.random.default_rng(rng.integers(2**63))) for name in "ab"
        ]
        self.time_s = 0.0
        self._ends = [
            _FrontEnd(radio, ppm, warm_up_ppm, rng)
            for radio, ppm, warm_up_ppm in zip(self.radios, bench.ppm, _WARM_UP_PPM, strict=True)
        ]
        self._paths_to = {
            sink: [
                _Path(source, sink, bench.coupling_loss_db if source is sink else bench.path_loss_db, rng)
                for source in self._ends
            ]
            for sink in self._ends
        }

    def advance(self, step_s: float) -> None:
        for end in self._ends:
            end.tick(self.time_s, step_s)
        for sink, paths in self._paths_to.items():
            listening = sink.radio.receiving is not None
            arrivals = [path.carry(self.time_s, listening and not sink.radio.rx_powerdown) for path in paths]
            if listening:
                sink.receive([arrival for arrival in arrivals if arrival is not None])
        self.time_s += step_s
