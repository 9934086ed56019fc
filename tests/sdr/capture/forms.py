"""Writers of other tools' recordings, which share no code with our readers.

FORMS maps a name to `function(folder, samples, rate_hz) -> (path, flags that ofc replay needs)`. Each scales the
samples so that the largest I or Q is at 90% of what the tool's converter gives.
"""

import io
import json
import struct
import tarfile
import zlib
from functools import partial

import numpy as np

CARRIER_HZ = 2_450_000_000


def pairs(samples, dtype="<f4", full_scale=1.0, zero=0.0):
    """[sample, I or Q] in a tool's number type."""
    values = np.stack([samples.real, samples.imag], axis=1).astype(np.float64)
    values = values * (0.9 * full_scale / np.abs(values).max()) + zero
    return (values if np.dtype(dtype).kind == "f" else np.round(values)).astype(dtype)


def counts(samples, dtype="<i2"):
    """As a Pluto's 12-bit converter gives them."""
    return pairs(samples, "<i2", 2048).astype(dtype)


def as_complex(values, dtype=np.complex128):
    return (values[:, 0] + 1j * values[:, 1]).astype(dtype)


BODIES = {
    "cf32_le": pairs,
    "cf64_le": partial(pairs, dtype="<f8"),
    "ci16_le": counts,
    "ci16_be": partial(counts, dtype=">i2"),
    "ci32_le": partial(pairs, dtype="<i4", full_scale=2**23),
    "ci8_le": partial(pairs, dtype="i1", full_scale=128),
    "cu8": partial(pairs, dtype="u1", full_scale=128, zero=127.5),
}


def rate_flag(rate_hz):
    return ["--rate", f"{rate_hz:.10g}"]


def save(path, data):
    path.write_bytes(data)
    return path


def raw(name, datatype, format, folder, samples, rate_hz):
    path = save(folder / name, BODIES[datatype](samples).tobytes())
    return path, rate_flag(rate_hz) + (["--format", format] if format else [])


def gqrx(folder, samples, rate_hz):
    return save(folder / f"gqrx_20260105_101500_{CARRIER_HZ}_{rate_hz:.0f}_fc.raw", pairs(samples).tobytes()), []


def sigmf_meta(datatype, rate_hz, header=(), captures=({"core:sample_start": 0},), **options):
    header = {"core:datatype": datatype, "core:version": "1.2.0", **dict(header)}
    if rate_hz is not None:
        header.setdefault("core:sample_rate", rate_hz)
    captures = [{"core:frequency": CARRIER_HZ, **capture} for capture in captures]
    annotations = [{"core:sample_start": 0, "core:label": 'a "burst" ]}'}]
    return json.dumps({"global": header, "captures": captures, "annotations": annotations}, **options).encode()


def sigmf_pair(datatype, folder, samples, rate_hz, header=()):
    save(folder / "pair.sigmf-data", BODIES[datatype](samples).tobytes())
    return save(folder / "pair.sigmf-meta", sigmf_meta(datatype, rate_hz, header)), []


def sigmf_by_data_name(folder, samples, rate_hz):
    save(folder / "Été [1] v1.2.SIGMF-META", sigmf_meta("cf32_le", rate_hz, sort_keys=True, indent=4))
    return save(folder / "Été [1] v1.2.SIGMF-DATA", pairs(samples).tobytes()), []


def sigmf_without_rate(folder, samples, rate_hz):
    return sigmf_pair("ci16_le", folder, samples, None)[0], rate_flag(rate_hz)


def sigmf_dataset(folder, samples, rate_hz):
    """Another file, with two captures' headers and a trailer, none of them whole samples long."""
    body, half = counts(samples), len(samples) // 2
    save(folder / "other.dat", b"h" * 7 + body[:half].tobytes() + b"H" * 13 + body[half:].tobytes() + b"t" * 5)
    captures = [{"core:sample_start": 0, "core:header_bytes": 7}, {"core:sample_start": half, "core:header_bytes": 13}]
    header = {"core:dataset": "other.dat", "core:trailing_bytes": 5}
    return save(folder / "dataset.sigmf-meta", sigmf_meta("ci16_le", rate_hz, header, captures)), []


def tar(path, members):
    with tarfile.open(path, "w", format=tarfile.PAX_FORMAT) as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return path


def sigmf_archive(folder, samples, rate_hz):
    members = {"é/inner.sigmf-data": counts(samples).tobytes(), "é/inner.sigmf-meta": sigmf_meta("ci16_le", rate_hz)}
    return tar(folder / "archive.sigmf", members), []


def riff_chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + b"\0" * (len(body) % 2)


def wav_bytes(body, rate_hz, before=b"", after=b"", stated_bytes=None, extensible=False):
    codec, size, rate = 3 if body.dtype.kind == "f" else 1, body.dtype.itemsize, round(rate_hz)
    layout = struct.pack("<HHIIHH", 0xFFFE if extensible else codec, 2, rate, rate * 2 * size, 2 * size, 8 * size)
    if extensible:
        layout += struct.pack("<HHIH14x", 22, 8 * size, 3, codec)
    data = b"data" + struct.pack("<I", body.nbytes if stated_bytes is None else stated_bytes) + body.tobytes()
    content = b"WAVE" + riff_chunk(b"fmt ", layout) + before + data + after
    return b"RIFF" + struct.pack("<I", len(content) if stated_bytes is None else stated_bytes) + content


def wav(name, encode, folder, samples, rate_hz, **options):
    return save(folder / name, wav_bytes(encode(samples), rate_hz, **options)), []


def sdriq(bits, folder, samples, rate_hz):
    header = struct.pack("<IQQII", round(rate_hz), CARRIER_HZ, 1_767_608_100_000, bits, 0)
    body = BODIES["ci16_le" if bits == 16 else "ci32_le"](samples)
    return save(folder / "angel.sdriq", header + struct.pack("<I", zlib.crc32(header)) + body.tobytes()), []


def npy(encode, folder, samples, rate_hz):
    np.save(folder / "array.npy", encode(samples))
    return folder / "array.npy", rate_flag(rate_hz)


def mat(variables, folder, samples, rate_hz, **options):
    from scipy.io import savemat

    savemat(folder / "workspace.mat", variables(samples), **options)
    return folder / "workspace.mat", rate_flag(rate_hz)


def mat_row(samples):
    return {"fs": 1.0, "note": "bench 2", "setup": {"gain": 3}, "rx": as_complex(pairs(samples))}


def mat_cell(samples):
    cell = np.empty((1, 1), object)
    cell[0, 0] = as_complex(counts(samples), np.complex64)[:, None]
    return {"output": cell}


def mat_oscilloscope(encode, samples):
    body = encode(samples)
    return {"cf_ad9361_lpc_voltage0": body[:, :1], "cf_ad9361_lpc_voltage1": body[:, 1:]}


def csv(text, folder, samples, rate_hz):
    return save(folder / "table.csv", text(samples).encode()), rate_flag(rate_hz)


def csv_oscilloscope(samples):
    return "".join(f"{i}, {q}, \n" for i, q in counts(samples).tolist()) + "\n\n"


def csv_semicolons(samples):
    return "".join(f"{i};{q}\n" for i, q in counts(samples).tolist())


def csv_decimal_commas(samples):
    return "\ufeffI;Q\r\n" + "".join(f"{i:.5f};{q:.5f}\r\n" for i, q in pairs(samples).tolist()).replace(".", ",")


def csv_savetxt(samples):
    text = io.StringIO()
    np.savetxt(text, as_complex(counts(samples)), fmt="%.4e")
    return text.getvalue()


AUXI = riff_chunk(b"auxi", struct.pack("<32xI128x", CARRIER_HZ))
TRAILERS = riff_chunk(b"LIST", b"INFOISFT\x03\0\0\0ab\0") + riff_chunk(b"id3 ", b"ID3" + bytes(20))
SDRANGEL_KEYS = {"core:version": "0.0.2", "sdrangel:rx_bits": 24}

FORMS = {
    "gnuradio": partial(raw, "flow.CFILE", "cf32_le", None),
    "iio_readdev": partial(raw, "pluto capture", "ci16_le", "ci16"),
    "rtl_sdr": partial(raw, "dongle.cu8", "cu8", None),
    "hackrf": partial(raw, "hackrf.cs8", "ci8_le", None),
    "gqrx": gqrx,
    **{f"sigmf_{datatype}": partial(sigmf_pair, datatype) for datatype in BODIES},
    "sigmf_sdrangel": partial(sigmf_pair, "ci32_le", header=SDRANGEL_KEYS),
    "sigmf_by_data_name": sigmf_by_data_name,
    "sigmf_without_rate": sigmf_without_rate,
    "sigmf_dataset": sigmf_dataset,
    "sigmf_archive": sigmf_archive,
    "wav_uint8": partial(
        wav, f"SDRSharp_20260105_101500Z_{CARRIER_HZ}Hz_IQ.wav", partial(pairs, dtype="u1", full_scale=128, zero=128)
    ),
    "wav_int16": partial(wav, "angel.WAV", counts, before=AUXI, after=TRAILERS),
    "wav_int32": partial(wav, "wide.wav", partial(pairs, dtype="<i4", full_scale=2**31), extensible=True),
    "wav_float32": partial(wav, f"baseband_{CARRIER_HZ}Hz_10-15-00_05-01-2026.wav", pairs),
    "wav_crashed": partial(wav, "crashed.wav", counts, stated_bytes=0),
    "wav_piped": partial(wav, "piped.wav", counts, stated_bytes=0xFFFFFFFF),
    "wav_wrapped": partial(wav, "wrapped.wav", counts, stated_bytes=40),
    "sdriq_16": partial(sdriq, 16),
    "sdriq_24": partial(sdriq, 24),
    "npy_complex64": partial(npy, lambda samples: as_complex(pairs(samples), np.complex64)),
    "npy_pyadi": partial(npy, lambda samples: as_complex(counts(samples))),
    "mat_row": partial(mat, mat_row),
    "mat_compressed": partial(mat, mat_row, do_compression=True, oned_as="column"),
    "mat_cell": partial(mat, mat_cell, do_compression=True),
    "mat_oscilloscope_counts": partial(mat, partial(mat_oscilloscope, partial(counts, dtype="<f4"))),
    "mat_oscilloscope_scaled": partial(mat, partial(mat_oscilloscope, BODIES["cf64_le"]), do_compression=True),
    "csv_oscilloscope": partial(csv, csv_oscilloscope),
    "csv_semicolons": partial(csv, csv_semicolons),
    "csv_decimal_commas": partial(csv, csv_decimal_commas),
    "csv_savetxt": partial(csv, csv_savetxt),
}
