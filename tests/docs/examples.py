"""The examples in the docs."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def blocks(*languages, pages=PAGES):
    return [text for page in pages for language, text in _BLOCK.findall(page.read_text()) if language in languages]


def languages():
    return {language for page in PAGES for language, _ in _BLOCK.findall(page.read_text())}


def scripts():
    return blocks("sh") + [re.sub(r"^\$ ", "", text, flags=re.MULTILINE) for text in blocks("console")]


def commands(*programs):
    """Each simple command in a block, as its words, without variables, redirections and comments."""
    found = []
    for line in (line for script in scripts() for line in script.splitlines()):
        words = shlex.shlex(
            line.replace("$(", " ; ").replace("base64 -d)", "base64 -d"), posix=True, punctuation_chars=True
        )
        words.whitespace_split, command = True, []
        for word in [*words, ";"]:
            if word in (";", "&&", "|", "&"):
                found += [command[:-2] if {"<", ">"} & set(command) else command] if command else []
                command = []
            elif command or not re.match(r"[A-Z_]+=", word):
                command.append(word)
    return [command for command in found if not programs or command[0] in programs]


def mentions(program):
    """Each command in the running text. It may be only a beginning."""
    texts = (_BLOCK.sub("", page.read_text()) for page in PAGES if page.name != "command.md")
    return sorted({" ".join(m.split()) for text in texts for m in re.findall(rf"`({program}\s[^`]+)`", text)})
