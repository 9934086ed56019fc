"""Picks a tag's codec. Nothing here compiles a kernel, so a config's validation may import it."""

from bd_firmware_model.protocol.codec import Codec
from bd_firmware_model.protocol.on_off import OnOffCodec
from bd_firmware_model.protocol.phase_keyed import PhaseCodec
from dsp.waveform.address import TAG_BITS_PER_SYMBOL, Address
from dsp.waveform.numerology import FECS


def codec_for(address: Address, modulation: str = "ook", fec: str = "none") -> Codec:
    """
    >>> [codec_for(Address(1), *kind).packet_symbols(8) for kind in (["ook"], ["qpsk"], ["bpsk", "convolutional"])]
    [144, 92, 296]
    """
    if modulation not in TAG_BITS_PER_SYMBOL:
        raise ValueError(f"a tag's modulation must be one of {', '.join(TAG_BITS_PER_SYMBOL)}, not {modulation!r}")
    if fec not in FECS:
        raise ValueError(f"a tag's fec must be {' or '.join(FECS)}, not {fec!r}")
    if modulation != "ook":
        return PhaseCodec(address, modulation, coded=fec != "none")
    if fec != "none":
        raise ValueError(f"fec: {fec} needs modulation: bpsk or qpsk. Any switch can do bpsk, and it reaches further")
    return OnOffCodec(address)
