"""Telling people of a failure, a publication, a withdrawal or a new signal, through Apprise.

The addresses hold passwords, so they come from the environment: no study file, manifest or flow parameter has them,
and a study file that cannot be read can still be reported.
"""

import logging
import os
import re
from logging.handlers import BufferingHandler
from typing import Any, Literal, get_args
from urllib.parse import unquote

from ...common.user_errors import InputError
from ..progress import listener

Event = Literal["failure", "published", "signal"]
VARIABLE = "FRAILMIX_NOTIFY"
_KINDS = {"failure": "failure", "published": "success", "signal": "warning"}
_APPRISE_WARNINGS = BufferingHandler(capacity=1000)
_APPRISE_WARNINGS.setLevel(logging.WARNING)


def _variables(event: Event) -> list[str]:
    return [name for name in (VARIABLE, f"{VARIABLE}_{event.upper()}") if os.environ.get(name, "").strip()]


def _recipients(variable: str) -> Any:
    import apprise

    recipients = apprise.Apprise(asset=apprise.AppriseAsset(app_id="frailmix", app_desc="frailmix", image_url_mask=""))
    for number, address in enumerate(os.environ[variable].split(), 1):
        _APPRISE_WARNINGS.flush()
        if not recipients.add(address):
            raise InputError(
                f"Address {number} in {variable} is not in a form that the notification library Apprise knows. Write "
                "it like mailtos://user:password@host?to=name@example.org or jsons://host/path. Put spaces between "
                "addresses. In a user name or a password, write @ as %40, / as %2F, ? as %3F, # as %23 and % as %25."
            )
        if _drops_a_recipient(address):
            raise InputError(
                f"Address {number} in {variable} has a recipient that cannot be read, so that person would get no "
                "message. Correct it, and put commas between recipients."
            )
    return recipients


def _drops_a_recipient(address: str) -> bool:
    """Tell whether Apprise has left out a recipient of the address that it just accepted. It does not always warn."""
    lists = re.findall(r"[?&](?:to|cc|bcc)=([^&]*)", address) if address.startswith("mailto") else []
    has_bad_mail = any("@" not in one for some in lists for one in unquote(some).split(",") if one)
    return has_bad_mail or any("invalid" in record.getMessage().lower() for record in _APPRISE_WARNINGS.buffer)


def hosts() -> list[str]:
    """List the hosts of all the addresses."""
    addresses = [one for event in get_args(Event) for name in _variables(event) for one in os.environ[name].split()]
    return [found[1] for address in addresses if (found := re.match(r"\w+://(?:[^/@]*@)?([\w.-]+)", address))]


def check_addresses() -> list[Event]:
    """Refuse an address that cannot be read, and return the events that somebody is notified of."""
    for variable in dict.fromkeys(name for event in get_args(Event) for name in _variables(event)):
        _recipients(variable)
    return [event for event in get_args(Event) if _variables(event)]


def notify(event: Event, title: str, body: str, kind: str | None = None, also: Event | None = None) -> None:
    """Send a message to those who follow an event. If it cannot be sent, log a warning and let the run go on.

    Those who follow the event in `also` get it too, but nobody gets it twice from one variable.
    """
    for variable in dict.fromkeys([*_variables(event), *_variables(also or event)]):
        try:
            sent = _recipients(variable).notify(body, title, notify_type=kind or _KINDS[event], body_format="text")
        except InputError:
            sent = False
        if not sent:
            text = f"A notification could not be sent to every address in {variable}. Check them and their servers."
            logging.getLogger("prefect.frailmix").warning(text)
            listener.get().say(text)


# Apprise's warnings quote the addresses, so they go to no log.
logging.getLogger("apprise").propagate = False
logging.getLogger("apprise").addHandler(_APPRISE_WARNINGS)
