"""What a session's operator can do. Each action is a marker: a verb, and perhaps a name."""

from rtinv.errors import InputError

OPERATOR = "rtinv-operator"  # the source of such markers
MAX_TEXT = 200

_PLAIN = ("baseline", "pause", "resume", "record", "stop-recording")
_WITH_TEXT = ("raise", "lower", "exclude", "include", "method", "unit", "note")


def checked_action(label: object) -> str:
    if isinstance(label, str) and label.isprintable():
        verb, _, text = label.partition(" ")
        if label in _PLAIN or (verb in _WITH_TEXT and 0 < len(text) <= MAX_TEXT):
            return label
    raise InputError(
        f"An action is {', '.join(_PLAIN)}, or else {', '.join(_WITH_TEXT)} with a line of up to "
        f"{MAX_TEXT} characters."
    )
