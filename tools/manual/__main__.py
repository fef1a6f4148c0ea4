"""Write docs/reference: python -m tools.manual"""

from pathlib import Path

from tools.manual import api, commands, messages, settings

REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
NOTICE = "<!-- `python -m tools.manual` writes this page. Do not edit it. -->"


def pages() -> dict[Path, str]:
    writers = {"api": api, "commands": commands, "settings": settings, "messages": messages}
    return {
        REFERENCE / f"{name}.md": "\n\n".join([NOTICE, *writer.paragraphs()]) + "\n"
        for name, writer in writers.items()
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8", newline="\n")
