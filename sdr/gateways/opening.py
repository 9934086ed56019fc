"""The gateways that a job asks for."""

from importlib.util import find_spec

from sdr.base.errors import InputError, install_command
from sdr.base.job import Job
from sdr.gateways.command_file import CommandFile
from sdr.gateways.gateway import Gateway


def gateways_for(job: Job) -> list[Gateway]:
    """Checked, but not started."""
    gateways: list[Gateway] = [] if job.downlink is None else [CommandFile(job.downlink)]
    if job.mqtt is not None:
        if find_spec("paho") is None:
            raise InputError(f"--mqtt needs paho-mqtt. Install it with: {install_command('mqtt')}")
        from sdr.gateways.broker_url import parse_broker_url
        from sdr.gateways.mqtt import MqttGateway

        gateways.append(MqttGateway(parse_broker_url(job.mqtt, insecure=job.insecure)))
    return gateways
