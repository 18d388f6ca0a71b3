"""Telling people of a failure, a publication or a new signal, through Apprise.

The addresses hold passwords, so they come from the environment: no study file, manifest or flow parameter has them,
and a study file that cannot be read can still be reported.
"""

import logging
import os
from typing import Any, Literal, get_args

from ...common.user_errors import InputError
from ..progress import listener

Event = Literal["failure", "published", "signal"]
VARIABLE = "FRAILMIX_NOTIFY"
_KINDS = {"failure": "failure", "published": "success", "signal": "warning"}


def _variables(event: Event) -> list[str]:
    return [name for name in (VARIABLE, f"{VARIABLE}_{event.upper()}") if os.environ.get(name, "").strip()]


def _recipients(variable: str) -> Any:
    import apprise

    recipients = apprise.Apprise(asset=apprise.AppriseAsset(app_id="frailmix", app_desc="frailmix", image_url_mask=""))
    for number, address in enumerate(os.environ[variable].split(), 1):
        if not recipients.add(address):
            raise InputError(
                f"Address {number} in {variable} is not in a form that the notification library Apprise knows. Write "
                "it like mailtos://user:password@host?to=name@example.org or jsons://host/path. Put spaces between "
                "addresses."
            )
    return recipients


def check_addresses() -> list[Event]:
    """Refuse an address that cannot be read, and return the events that somebody is notified of."""
    for variable in dict.fromkeys(name for event in get_args(Event) for name in _variables(event)):
        _recipients(variable)
    return [event for event in get_args(Event) if _variables(event)]


def notify(event: Event, title: str, body: str) -> None:
    """Send a message. If it cannot be sent, log a warning and let the run go on."""
    for variable in _variables(event):
        try:
            sent = _recipients(variable).notify(body, title, notify_type=_KINDS[event], body_format="text")
        except InputError:
            sent = False
        if not sent:
            text = f"A notification could not be sent to every address in {variable}. Check them and their servers."
            logging.getLogger("prefect.frailmix").warning(text)
            listener.get().say(text)


# Its warnings quote the addresses.
logging.getLogger("apprise").disabled = True
