"""The arguments and options that several commands share."""

from typing import Annotated, Any

import typer


def option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


ConfigName = Annotated[
    str | None,
    typer.Argument(metavar="CONFIG", help="A YAML file or a built-in name; loopback if none.", show_default=False),
]
Settings = Annotated[
    list[str] | None, option("--set", "KEY=VALUE", "Change a config key, as in channel.snr_db=20. May be repeated.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output, and nothing else.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite a file that is in the way, and keep no copy of it.")]
Append = Annotated[bool, typer.Option("--append", help="Add to the tables of --messages, --frames and --events.")]
Virtual = Annotated[bool, typer.Option("--virtual", help="Start two emulated Plutos, and use them as the radios.")]
Payload = Annotated[str | None, option("--payload", "FILE", "Send this file once on the primary link.")]
PayloadOut = Annotated[str | None, option("--payload-out", "FILE", "Save the payload that arrives.")]
Bits = Annotated[str | None, option("--bits", "FILE.csv", "Save every decision on every listened code.")]
Record = Annotated[str | None, option("--record", "X.sigmf-meta", "Record what the receiver gets, with the config.")]
Note = Annotated[str | None, option("--note", "TEXT", "Keep this remark in the recording.")]
RecordFormat = Annotated[
    str, option("--record-format", "cf32|ci16", "ci16 takes half the room, and keeps all of a Pluto's 12 bits.")
]
Messages = Annotated[
    str | None, option("--messages", "FILE.csv", "Save each tag's message, with its time; - prints them.")
]
Frames = Annotated[str | None, option("--frames", "FILE.csv", "Save each frame's measurements; - prints them.")]
Tags = Annotated[str | None, option("--tags", "FILE.csv", "Save each tag's figures, at the end.")]
Events = Annotated[str | None, option("--events", "FILE.csv", "Save each arrival and departure of a tag.")]
Downlink = Annotated[
    str | None, option("--downlink", "FILE", "Send each line, `ID TEXT`, to that tag. The file is followed.")
]
WithChannel = Annotated[bool, typer.Option("--with-channel", help="Add each subcarrier's direct channel to --frames.")]
