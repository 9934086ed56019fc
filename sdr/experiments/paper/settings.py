"""`--set` for the ideal link: changes to the config `paper`, of those keys that such a link has."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sdr.base.errors import InputError
from sdr.config import Config, build, load_config
from sdr.config.syntax.overrides import plain_key
from sdr.config.syntax.words import shown
from sdr.experiments.paper.ideal_link import Case

_WAVEFORM_KEYS = ("fft_size", "cp_length", "subcarrier_spacing", "modulation", "code_length", "codes")
_TAG_KEYS = ("code", "alpha", "level_db", "switch")
_KEYS = (
    *(f"waveform.{name}" for name in _WAVEFORM_KEYS),
    *("tags", *(f"tags.*.{name}" for name in _TAG_KEYS)),
    *("channel.snr_db", "channel.path_gains_db", "detector.pfa", "seed"),
)
_FIELDS = {"tags.*.alpha": "alpha", "tags.*.level_db": "alpha", "channel.snr_db": "snr_db", "detector.pfa": "pfa"}


class Settings:
    """Some `KEY=VALUE`, checked.

    Attributes:
        case: the paper's scene with these changes.
        given: the fields of `case` that they name, of those that a figure varies.
    """

    def __init__(self, overrides: Sequence[str] = ()) -> None:
        overrides = [overrides] if isinstance(overrides, str) else overrides
        # The taps lie one sample apart, however many there are.
        self._overrides = ["channel.path_delays_us=null", *overrides]
        config = load_config("paper", self._overrides, use=None)
        keys = [re.sub(r"^tags\.\d+", "tags.*", plain_key(each.partition("=")[0])) for each in overrides]
        if unknown := [key for key in keys if key not in _KEYS]:
            raise InputError(
                f"The ideal link has no {shown(unknown[0])}. It takes {', '.join(_KEYS)}. "
                "For any other key, sweep the blind receiver: ofc sweep paper."
            )
        self.case, self.seed = _case(config), config.seed
        self.given = {_FIELDS[key] for key in keys if key in _FIELDS}
        if any(tag.model_fields_set & {"alpha", "level_db"} for tag in config.tags) and "tags" in keys:
            self.given.add("alpha")

    def case_with(self, **fields: Any) -> Case | None:
        """None if the codes have no such length, or too few that can be parted."""
        case = self.case
        if (length := fields.pop("code_length", case.code_length)) != case.code_length:
            try:
                config = load_config("paper", [*self._overrides, f"waveform.code_length={length}"], use=None)
            except InputError:
                return None
            case = replace(case, waveform=replace(build.waveform(config), oversampling=1))
        case = replace(case, **fields)
        if len(case.tag_codes) < case.tags:
            return None
        waveform = replace(case.waveform, listed_codes=tuple(sorted(case.tag_codes)))
        try:
            waveform.codes  # noqa: B018 - it refuses codes that cannot be parted
        except ValueError:
            return None
        return replace(case, waveform=waveform)


def _case(config: Config) -> Case:
    waveform, tags, gains_db = build.waveform(config), config.tags, config.channel.path_gains_db
    alphas = {tag.alpha if tag.level_db is None else 10 ** (tag.level_db / 20) for tag in tags} - {None}
    switches = {tag.switch for tag in tags if "switch" in tag.model_fields_set}
    for holds, problem in (
        (config.snr_db is not None, "channel.snr_db must be a number"),
        (len(set(gains_db)) == 1, "channel.path_gains_db must all be equal, as in [0, 0] for two taps"),
        (
            len(gains_db) <= waveform.cp_length + 1,
            f"channel.path_gains_db must have at most {waveform.cp_length + 1} taps, which is what the CP holds",
        ),
        (
            tags and len(alphas) <= 1 and len(switches) <= 1,
            "there must be tags, all of one level and switch: use tags.*",
        ),
        (0 not in alphas, "alpha must be above 0"),
        (
            all(tag.model_dump(exclude={*_TAG_KEYS, "timing"}, exclude_defaults=True) == {} for tag in tags),
            f"a tag takes only {', '.join(_TAG_KEYS)}",
        ),
    ):
        if not holds:
            raise InputError(f"On the ideal link, {problem}.")
    return Case(
        waveform=replace(waveform, oversampling=1),
        alpha=next(iter(alphas), None) or 1.0,
        snr_db=config.snr_db or 0.0,
        tags=len(tags),
        first_codes=tuple(tag.address.code for tag in tags),
        pfa=config.detector.pfa,
        switch=next(iter(switches), "ideal"),
        taps=len(gains_db),
    )
