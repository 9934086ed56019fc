"""The formulas at a case's settings. Each gives None where it does not cover the case."""

from typing import Any

from numpy.typing import ArrayLike

from dsp.compiled.kernel import Doubles
from dsp.theory import baseline, formulas
from sdr.experiments.paper.ideal_link import Case


def primary_ber(case: Case, snr_db: ArrayLike) -> Doubles | None:
    if case.scheme == "baseline":
        return baseline.primary_ber(snr_db, case.tags, case.alpha, case.waveform.modulation) if _is_psk(case) else None
    # A two-state switch puts its mean on the data.
    return None if case.switch == "onoff" else formulas.primary_ber(snr_db, modulation=case.waveform.modulation)


def detection(case: Case, snr_db: ArrayLike, pfa: ArrayLike, *, misses: bool) -> Doubles | None:
    """The first tag's miss rate, or its detection rate."""
    if case.symbols != "known" or case.switch != "ideal" or not _is_psk(case):
        return None
    formula = formulas.miss_rate if misses else formulas.roc
    return formula(snr_db=snr_db, pfa=pfa, **_arguments(case, case.tag_codes[0]))


def sum_rate(case: Case, *, despreading_gain: bool) -> float | None:
    if case.switch != "ideal":
        return None
    each = [_arguments(case, code) for code in case.tag_codes]
    arguments: dict[str, Any] = each[0] | {"alpha": [own["alpha"] for own in each]}
    rates = formulas.sum_rate(
        case.snr_db,
        tags=case.tags,
        subcarrier_spacing_hz=case.waveform.subcarrier_spacing_hz,
        despreading_gain=despreading_gain,
        **arguments,
    )
    return float(rates.mean())


def _is_psk(case: Case) -> bool:
    return case.waveform.bits_per_carrier <= 2


def _arguments(case: Case, code: int) -> dict[str, Any]:
    return {
        "alpha": case.alpha / case.waveform.codes.noise_gain[code].item() ** 0.5,
        "code_length": case.code_length,
        "nulls": case.waveform.active_carriers,
        "forward_taps": case.taps if case.forward == "rayleigh" else None,
    }
