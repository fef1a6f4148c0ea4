"""`rtinv simulate`"""

import contextlib
from typing import Annotated

from typer import Option

from rtinv.cli.terminal import tell

_CHUNK = 5


def simulate(
    name: Annotated[str, Option("--name", metavar="NAME", help="The stream's name.")] = "Simulated",
) -> None:
    """Play a simulated person's EEG as an LSL stream, in place of a headset."""
    from rtinv.inputs.lsl import streams as lsl
    from rtinv.inputs.lsl.outlet import Player
    from rtinv.inputs.simulated.resting import POOR_ELECTRODE, SPELL, RestingPerson

    lsl.configure()
    person = RestingPerson(name)
    about = person.description
    player = Player(about, person.markers())
    tell(
        f'Stream "{name}": {len(about.channels)} channels at {about.sfreq:g} Hz. The eyes open or '
        f"close every {SPELL:g} s, and {POOR_ELECTRODE} has a poor contact. Ctrl-C ends it."
    )
    with contextlib.suppress(KeyboardInterrupt):
        player.play(person.chunks, _CHUNK)
