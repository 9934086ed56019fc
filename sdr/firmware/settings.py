"""From a tag's config to the numbers that its firmware is built with, and whether the RP2040 can keep up with them."""

import math
from dataclasses import dataclass, replace

from bd_firmware_model.firmware.program import FINE_BITS, FINE_MASK, frame_period_fine, ticks_per_symbol
from bd_firmware_model.hardware.envelope import HOLD_SYMBOLS, QUIET_SYMBOLS
from bd_firmware_model.hardware.parts import TICKS_PER_CYCLE_RANGE, WakeUp
from bd_firmware_model.hardware.switch import Circuit, make_switch
from dsp.waveform.access.downlink import DOWNLINK_BYTES, usable_shifts
from dsp.waveform.access.ids import ID_BYTES, id_bytes
from dsp.waveform.address import Address
from dsp.waveform.numerology import CODE_LENGTHS, DATA_SYMBOLS, GAP_SYMBOLS, Waveform
from sdr.base.errors import InputError
from sdr.config.sections.board import LAST_PIN, MAX_SWITCH_PINS, BoardSection
from sdr.config.sections.tags import Tag

# As in firmware/rp2040.
SYSTEM_HZ = 96e6
TICK_HZ = SYSTEM_HZ / 4
_CAPTURE_TICKS = 1.75  # how late the PIO reports a rise: its synchroniser, and the place of its sample in a tick
_PLANNING_SYMBOLS = 8

_RING_WORDS = 32768  # more than the edges of a frame; a power of two, like the next
_QUEUED_LINES = 64
_MAX_FIXED_BYTES = 1024  # more would take too long to copy from the flash

# The processor's cycles, as measured on the emulator and rounded up. A test runs images at the limits.
_EDGE_CYCLES = 100
_SYMBOL_CYCLES = 350
_FIRST_EDGES_CYCLES = 9_000  # from a mark to the first batch of edges
_PACKET_CYCLES = {"none": 110_000, "convolutional": 230_000}  # the longest packet, and a report
_DOWNLINK_CYCLES = 8 * DOWNLINK_BYTES * 250 + 40_000  # an interrupt for each bit, reading them, and a reply
_MOST_LOAD = 0.8


@dataclass(frozen=True)
class PinWiring:
    """A board, with its defaults filled in."""

    comparator_pin: int
    comparator_inverted: bool
    switch_pins: tuple[int, ...]  # [bit]
    control_codes: tuple[int, ...]  # [state], the last being the matched load's


def wiring_of(waveform: Waveform, tag: Tag) -> PinWiring:
    board, circuit, name = tag.board or BoardSection(), tag.circuit.circuit() if tag.circuit else Circuit(), _name(tag)
    if tag.switch == "ideal" and circuit.loads_ohm is None:
        raise InputError(f"{name}: no pins can drive switch: ideal. Choose ssb4 or onoff, or give circuit.loads_ohm.")
    steps = make_switch(waveform, tag.switch, circuit).steps
    codes = board.switch_codes
    if codes is None:
        others = [code for code in range(2**MAX_SWITCH_PINS) if code != board.rest_code]
        absorbs = tag.switch == "onoff" and circuit.loads_ohm is None
        codes = (others[0], board.rest_code) if absorbs else tuple(others[:steps])
    if len(codes) != steps:
        raise InputError(
            f"{name}: its switch has {steps} loads, but board.switch_codes has {len(codes)} codes. "
            f"Give one for each load, in at most {MAX_SWITCH_PINS} bits."
        )
    if board.rest_code in codes and steps > 2:
        raise InputError(f"{name}: board.rest_code, {board.rest_code}, is also among board.switch_codes. Change one.")
    pins = range(board.switch_pin, board.switch_pin + max(*codes, board.rest_code).bit_length())
    if pins[-1] > LAST_PIN or board.comparator_pin in pins:
        raise InputError(
            f"{name}: its switch takes GP{pins[0]} to GP{pins[-1]}, which must end by GP{LAST_PIN} "
            f"and leave GP{board.comparator_pin} to the comparator. Change board.switch_pin."
        )
    return PinWiring(board.comparator_pin, board.comparator_inverted, tuple(pins), (*codes, board.rest_code))


def sends(tag: Tag) -> str:
    """messages, prbs9, counter, uart or temperature."""
    own = tag.pattern or ("messages" if tag.message or tag.messages else "counter" if tag.every_s else "uart")
    return (tag.board and tag.board.sends) or own


def core_settings(
    waveform: Waveform, tag: Tag, steps: int, ticks_per_cycle: float, delay_ticks: float
) -> dict[str, int]:
    """The fields of `struct tag_settings`, for any chip. The last two arguments are those of the model's `Program`."""
    symbol_ticks = ticks_per_symbol(waveform, ticks_per_cycle)
    address, tag_id = (Address(1), tag.id or "") if tag.joins else (tag.address, "")
    inverted = sum(1 << place for place, chip in enumerate(waveform.chips[address.code]) if chip < 0)
    return {
        "period_fine": frame_period_fine(waveform, ticks_per_cycle),
        "delay_fine": round(delay_ticks * 2**FINE_BITS) & FINE_MASK,
        "symbol_ticks": round(symbol_ticks),
        "quiet_ticks": round(QUIET_SYMBOLS * symbol_ticks),
        "hold_ticks": round(HOLD_SYMBOLS * symbol_ticks),
        "fft_size": waveform.fft_size,
        "cp_length": waveform.cp_length,
        "frame_symbols": waveform.frame_symbols,
        "lead_symbols": waveform.preamble_symbols - GAP_SYMBOLS,
        "code_length": waveform.code_length,
        "address.code": address.code,
        "address.shift": address.shift,
        **{f"inverted[{word}]": inverted >> 32 * word & 0xFFFFFFFF for word in range(max(CODE_LENGTHS) // 32)},
        "id_digits": len(tag_id),
        **{f"id[{place}]": byte for place, byte in enumerate(id_bytes(tag_id) if tag_id else bytes(ID_BYTES))},
        "steps": steps,
        "keying.bits_per_symbol": tag.keying.bits_per_symbol,
        "keying.phase_keyed": int(tag.keying.phase_keyed),
        "keying.coded": int(tag.fec != "none"),
        "free_shift": int(waveform.shift == "free"),
        "prbs9": int(sends(tag) == "prbs9"),
    }


def settings_header(waveform: Waveform, tag: Tag) -> str:
    """The text of settings.h. A user's text is in it only as numbers."""
    wiring, spacing_hz = wiring_of(waveform, tag), waveform.subcarrier_spacing_hz
    steps = len(wiring.control_codes) - 1
    delay_us = WakeUp(**dict(tag.wake_up or {})).correction_us(spacing_hz)
    _check_pace(waveform, tag, steps, delay_us)
    core = core_settings(waveform, tag, steps, TICK_HZ / spacing_hz, 1e-6 * delay_us * TICK_HZ + _CAPTURE_TICKS)
    fields = (f".{name} = {value}{'ull' * name.endswith('_fine')}" for name, value in core.items())
    links = [waveform] if tag.joins else [replace(waveform, downlink=downlink) for downlink in (False, True)]
    frames = (f"{{{link.frame_symbols}, {frame_period_fine(link, TICK_HZ / spacing_hz)}ull}}" for link in links)
    values = {
        "TAG_SETTINGS": "{" + ", ".join(fields) + "}",
        "FRAME_LENGTHS": "{" + ", ".join(frames) + "}",
        "BANNER": f'"ofc-backscatter tag {describe(tag)}"',
        "MESSAGES": _array(_fixed_messages(tag)),
        "SENDS_UART": int(sends(tag) == "uart"),
        "EVERY_US": f"{round(1e6 * (tag.every_s or 0))}ull",
        "SENDS_COUNTER": int(sends(tag) == "counter"),
        "SENDS_TEMPERATURE": int(sends(tag) == "temperature"),
        "COMPARATOR_PIN": wiring.comparator_pin,
        "COMPARATOR_INVERTED": int(wiring.comparator_inverted),
        "SWITCH_PIN": wiring.switch_pins[0],
        "SWITCH_PINS": len(wiring.switch_pins),
        "CONTROL_CODES": _array(wiring.control_codes),
        "REST_CODE": wiring.control_codes[-1],
        "RING_WORDS": _RING_WORDS,
        "QUEUED_LINES": _QUEUED_LINES,
    }
    return "".join(f"#define {name} {value}\n" for name, value in values.items())


def name_of(tag: Tag) -> str:
    """Its address, or the ID by which it joins."""
    return str(tag.id) if tag.joins else tag.address.name


def describe(tag: Tag) -> str:
    return f"{name_of(tag)}: {'coded ' * (tag.fec != 'none')}{tag.modulation}, sends {sends(tag)}"


def processor_load(waveform: Waveform, shift: int, steps: int, fec: str, *, joins: bool = False) -> float:
    """The share of the worst frame, or of the part before its downlink, for which the processor is busy, at most."""
    planning = _frame_edges(waveform, shift, steps) * _EDGE_CYCLES + DATA_SYMBOLS * _SYMBOL_CYCLES + _FIRST_EDGES_CYCLES
    symbol_cycles = SYSTEM_HZ * waveform.symbol_samples / waveform.sample_rate_hz
    before_downlink = (waveform.preamble_symbols + DATA_SYMBOLS) * symbol_cycles
    if not joins:  # it must also keep up on a link without a downlink
        return (planning + _PACKET_CYCLES[fec]) / before_downlink
    whole = planning + _PACKET_CYCLES[fec] + _DOWNLINK_CYCLES
    return max(planning / before_downlink, whole / (waveform.frame_symbols * symbol_cycles))


def widest_shift(waveform: Waveform, steps: int, fec: str, *, joins: bool = False) -> int:
    """The largest that the chip keeps up with; 0 for none."""
    symbol_cycles = SYSTEM_HZ * waveform.symbol_samples / waveform.sample_rate_hz
    if _PLANNING_SYMBOLS * symbol_cycles < _FIRST_EDGES_CYCLES:
        return 0
    possible = [
        shift
        for shift in range(1, waveform.fft_size, 2)
        if processor_load(waveform, shift, steps, fec, joins=joins) <= _MOST_LOAD
        and _frame_edges(waveform, shift, steps) < _RING_WORDS
    ]
    return max(possible, default=0)


def _frame_edges(waveform: Waveform, shift: int, steps: int) -> int:
    """At most: the steps, an edge at each symbol's start, and the rests."""
    return DATA_SYMBOLS * (math.ceil(steps * abs(shift) * waveform.symbol_samples / waveform.fft_samples) + 1) + 4


def _check_pace(waveform: Waveform, tag: Tag, steps: int, delay_us: float) -> None:
    name, spacing_hz = _name(tag), waveform.subcarrier_spacing_hz
    if spacing_hz < (lowest_hz := TICK_HZ / TICKS_PER_CYCLE_RANGE[1]):
        raise InputError(
            f"{name}: the RP2040's timer cannot span frames at a waveform.subcarrier_spacing of {spacing_hz:g} Hz. "
            f"Raise it to {math.ceil(lowest_hz)} Hz or more."
        )
    if not (widest := widest_shift(waveform, steps, tag.fec, joins=tag.joins)):
        raise InputError(
            f"{name}: the RP2040 cannot keep up with a waveform.subcarrier_spacing of {spacing_hz:g} Hz "
            f"and a switch of {steps} loads. Lower the spacing."
        )
    if tag.joins and (needed := max(usable_shifts(waveform))) > widest:
        raise InputError(
            f"{name}: a tag that joins may draw a shift of {needed}, and the RP2040 keeps up only to {widest}. "
            "Lower waveform.subcarrier_spacing, or use a switch with fewer loads."
        )
    if abs(tag.subcarrier_shift) > widest:
        raise InputError(
            f"{name}: the RP2040 cannot keep up with a subcarrier_shift of {tag.subcarrier_shift}. "
            f"With this waveform and switch, keep it from -{widest} to {widest}."
        )
    if delay_us > (symbol_us := 1e6 * waveform.symbol_samples / waveform.sample_rate_hz):
        raise InputError(
            f"{name}: wake_up reports a mark {delay_us:.4g} us late, which leaves no time to plan the frame. "
            f"Keep it under a symbol, {symbol_us:.4g} us."
        )


def _fixed_messages(tag: Tag) -> bytes:
    """Each one's length, and then its bytes."""
    texts = [text.encode() for text in ((tag.message,) if tag.message else tag.messages or ())]
    packed = b"".join(bytes([len(text)]) + text for text in texts if sends(tag) == "messages")
    if len(packed) > _MAX_FIXED_BYTES:
        raise InputError(
            f"{_name(tag)}: an image holds {_MAX_FIXED_BYTES} bytes of messages, and these take {len(packed)}. "
            "Give fewer, or set board.sends to uart."
        )
    return packed or bytes(1)


def _array(numbers: bytes | tuple[int, ...]) -> str:
    return "{" + ", ".join(map(str, numbers)) + "}"


def _name(tag: Tag) -> str:
    return f"Tag {name_of(tag)}"
