"""Measures each stage and the whole chain on this machine, in one thread and in memory."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dsp.channel.impairments import complex_noise
from dsp.compiled.kernel import Samples
from dsp.receiver.batch import Batch
from dsp.receiver.receiver import Receiver
from dsp.receiver.sync import acquisition
from dsp.transmitter import Transmitter
from sdr.base.errors import OfcError
from sdr.base.usage import process_usage
from sdr.config import Config, build, load_config
from sdr.offline.replay import CHUNK_SAMPLES
from sdr.pipeline.scene import Scene
from sdr.pipeline.session import Session

_FRAMES, _SETTLING_FRAMES = 100, 20
_HARD_SCENES = "room", "crowd-60"
_MOST_SAMPLES = 4_000_000  # held at once, so that a wide waveform is measured on fewer frames


class Meter:
    """CPU seconds and samples by name. The best round counts: other programs can only slow a round down."""

    def __init__(self) -> None:
        self.best: dict[str, float] = {}  # samples for each CPU-second
        self._round: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])

    @contextmanager
    def timing(self, name: str, samples: int) -> Iterator[None]:
        began_s = time.thread_time()
        yield
        self.add(name, samples, time.thread_time() - began_s)

    def add(self, name: str, samples: int, cpu_s: float) -> None:
        self._round[name][0] += cpu_s
        self._round[name][1] += samples

    def end_round(self) -> None:
        for name, (cpu_s, samples) in self._round.items():
            self.best[name] = max(self.best.get(name, 0.0), samples / max(cpu_s, 1e-9))
        self._round.clear()


class _TimedReceiver(Receiver):
    feed_forward_s = 0.0

    def _feed_forward(self, *parts: Any) -> Batch | None:
        began_s = time.thread_time()
        batch = super()._feed_forward(*parts)
        self.feed_forward_s += time.thread_time() - began_s
        return batch


class Benchmark:
    """The config's scene, received as it is, with the other detector, and with every code of length 256 in use.

    The built-in moving room and crowd stand beside it, if they have its waveform.
    """

    def __init__(self, config: Config) -> None:
        self.config, self.waveform = config, build.waveform(config)
        self._frames = max(6, min(_FRAMES, _MOST_SAMPLES // self.waveform.frame_samples))
        self._payload = np.random.default_rng(config.seed).bytes(self._frames * self.waveform.frame_bits // 8)
        self._samples = self._emulate(config, self._frames)
        crowd = config.to_dict() | {"crowds": [], "tags": [{"code": code, "level_db": -30} for code in range(1, 256)]}
        crowd_config = load_config(crowd, ["waveform.code_length=256"])
        self._chains = {
            f"receiver, {kind}": (load_config(config.to_dict(), [f"detector.kind={kind}"]), self._samples)
            for kind in ("energy", "matched")
        } | {"receiver, 255 codes": (crowd_config, self._emulate(crowd_config, max(6, self._frames // 2)))}
        for name in _HARD_SCENES:
            if build.waveform(hard := load_config(name)) == self.waveform:
                self._chains[f"receiver, {name}"] = hard, self._emulate(hard, self._frames)
        self._stages, self._whole = Meter(), Meter()

    def run_round(self) -> None:
        self._time_sender()
        self._time_receiver_stages()
        for name, (config, samples) in self._chains.items():
            self._time_session(name, config, samples)
        self._stages.end_round()
        self._whole.end_round()

    def result(self) -> dict[str, Any]:
        def rates(meter: Meter) -> dict[str, dict[str, float]]:
            return {
                name: {
                    "samples_per_cpu_s": rate,
                    "symbols_per_cpu_s": rate / self.waveform.symbol_samples,
                    "times_real_time": rate / self.waveform.sample_rate_hz,
                }
                for name, rate in meter.best.items()
            }

        return {
            "sample_rate_hz": self.waveform.sample_rate_hz,
            "chains": rates(self._whole),
            "stages": rates(self._stages),
            "latency_ms": self._latency_ms(),
            "peak_mb": process_usage()["peak_mb"],
        }

    def _emulate(self, config: Config, frames: int) -> Samples:
        transmitter, scene = Transmitter(build.waveform(config), self._payload), Scene(config)
        return np.concatenate([scene.process(transmitter.read(self.waveform.frame_samples)) for _ in range(frames)])

    def _time_sender(self) -> None:
        count, frames = self.waveform.frame_samples, self._frames
        transmitter = Transmitter(self.waveform, self._payload)
        with self._whole.timing("transmitter", frames * count):
            for _ in range(frames):
                transmitter.read(count)
        transmitter, scene, tags_alone = Transmitter(self.waveform), Scene(self.config), Scene(self.config)
        for _ in range(frames // 2):
            sent = transmitter.read(count)
            with self._whole.timing("emulator", count):
                scene.process(sent)
            with self._stages.timing("emulate the tags", count):
                tags_alone.echoes(sent)

    def _time_receiver_stages(self) -> None:
        waveform, timing, count = self.waveform, self._stages.timing, self.waveform.frame_samples
        hop = acquisition.hop_symbols(waveform) * waveform.symbol_samples
        noise = complex_noise(np.random.default_rng(1), count)
        with timing("search noise for a frame", hop):
            acquisition.search(waveform, noise)

        receiver = _TimedReceiver(waveform, build.codecs(self.config), build.detector(self.config))
        began_s = time.thread_time()
        receiver.process(self._samples, known_finite=True, take=lambda _: None)
        if not (samples := receiver.counters.frames * count):
            raise OfcError("The receiver finds no frame in this config's scene, so there is nothing to time.")
        loop_s = time.thread_time() - began_s - receiver.feed_forward_s
        self._stages.add("demodulate, equalise, read a preamble", samples, loop_s)
        self._stages.add("decode the primary and the tags", samples, receiver.feed_forward_s)

    def _time_session(self, name: str, config: Config, samples: Samples) -> None:
        session = Session(config)
        done = min(_SETTLING_FRAMES * self.waveform.frame_samples, len(samples) // 3)
        session.process(samples[:done])
        with self._whole.timing(name, len(samples) - done):
            while done < len(samples):  # cut as in a replay
                count = session.receiver.samples_to_batch_end(done, CHUNK_SAMPLES)
                session.process(samples[done : done + count])
                done += count

    def _latency_ms(self) -> dict[str, float] | None:
        """From a block's last sample to its decision, for samples that come each millisecond: waiting plus work."""
        waveform, session, delays_s = self.waveform, Session(self.config), []
        step = max(1, round(waveform.sample_rate_hz / 1000))
        for start in range(0, len(self._samples), step):
            began_s = time.perf_counter()
            decided = session.process(self._samples[start : start + step])
            work_s = time.perf_counter() - began_s
            for block_starts in decided:
                waited = start + step - block_starts - waveform.block_samples
                delays_s += (waited / waveform.sample_rate_hz + work_s).tolist()
        return {f"p{rank}": 1e3 * float(np.percentile(delays_s, rank)) for rank in (50, 99)} if delays_s else None


def run_benchmark(config: Config, rounds: int, after_round: Callable[[], None] = lambda: None) -> dict[str, Any]:
    benchmark = Benchmark(config)
    for _ in range(rounds + 1):  # the first loads the kernels
        benchmark.run_round()
        after_round()
    return benchmark.result()


def result_lines(result: dict[str, Any]) -> list[str]:
    lines = []
    for title, rows in (("whole chain", result["chains"]), ("stage", result["stages"])):
        lines.append(f"{title:38}{'Msamples/CPU-s':>16}{'ksymbols/CPU-s':>16}{'x real time':>13}")
        lines += [
            f"  {name:36}{row['samples_per_cpu_s'] / 1e6:16.1f}{row['symbols_per_cpu_s'] / 1e3:16.0f}"
            f"{row['times_real_time']:13.1f}"
            for name, row in rows.items()
        ]
    if latency := result["latency_ms"]:
        lines.append(f"receiver's latency: median {latency['p50']:.1f} ms, 99% within {latency['p99']:.1f} ms")
    return [*lines, f"peak memory: {result['peak_mb']:.0f} MB, with the test signals"]
