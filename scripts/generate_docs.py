"""Fills the parts of docs/ between `<!-- generated: NAME -->` and `<!-- end -->` from the code that they describe."""

import importlib
import re
from collections import Counter
from pathlib import Path

import typer
import yaml

from gapless.main import build_app
from gapless_operator.core.model.life import LIFE, STATE, Signal, Stage

ROOT = Path(__file__).parents[1]
SETTINGS = {
    "Every process": ["gapless_common.settings:ProcessSettings"],
    "Master": ["gapless_operator.settings:MasterSettings", "gapless_operator.workflows.settings:LimiterSettings"],
    "Worker": ["gapless_worker.settings:WorkerSettings"],
    "Pilot": ["gapless_worker.pilot.settings:PilotSettings"],
    "Archive": ["gapless_archive.settings:ArchiveSettings", "gapless_archive.inspector.service:InspectorSettings"],
}


def table(headings, rows):
    def cell(value):
        return " ".join(str(value).split()).replace("|", r"\|")

    return [f"| {' | '.join(map(cell, line))} |" for line in [headings, ["---"] * len(headings), *rows]]


def code(value):
    return "" if value in (None, "", [], (), {}, False) else f"`{value}`"


def life():
    def name(stage):
        return stage.name.capitalize()

    stages = [stage for stage in Stage if stage not in (Stage.SUSPENDED, Stage.REMOVED)]
    lines = [f'  state "{name(stage)} ({STATE[stage]})" as {name(stage)}' for stage in stages]
    lines.append(f"  [*] --> {name(LIFE[Stage.REMOVED, Signal.RESUME])}: {Signal.RESUME.value}")
    for (stage, signal), to in LIFE.items():
        if stage in stages and to in stages:
            lines.append(f"  {name(stage)} --> {name(to)}: {signal.value}")
    return ["```mermaid", "stateDiagram-v2", *lines, "```"]


def fields(schema, path):
    for name, field in schema.get("properties", {}).items():
        inner = field.get("items", field)
        kind = " or ".join(inner.get("enum", [])) or inner.get("type", "integer or string")
        default = "required" if name in schema.get("required", ()) else code(field.get("default"))
        yield f"`{path}{name}`", f"list of {kind}" if "items" in field else kind, default, field.get("description", "")
        yield from fields(inner, f"{path}{name}{'[]' if 'items' in field else ''}.")


def resources():
    lines = []
    for path in sorted((ROOT / "crds").glob("*.yaml")):
        definition = yaml.safe_load(path.read_text())["spec"]
        schema, names = definition["versions"][0]["schema"]["openAPIV3Schema"], definition["names"]
        lines += [f"## {names['kind']}", "", f"{schema['description']} Short name: `{names['shortNames'][0]}`.", ""]
        lines += [
            *table(["Field of `spec`", "Type", "Default", "Meaning"], fields(schema["properties"]["spec"], "")),
            "",
        ]
    return lines[:-1]


def leaves(command, name):
    if not hasattr(command, "commands"):
        return [(name, command)]
    return [leaf for word, inner in sorted(command.commands.items()) for leaf in leaves(inner, f"{name} {word}")]


def spelling(parameter):
    if parameter.param_type_name != "argument":
        return ", ".join(parameter.opts + parameter.secondary_opts)
    return (parameter.metavar or parameter.name.upper()).removesuffix("...") + "..." * (parameter.nargs == -1)


def row(parameter):
    return (
        f"`{spelling(parameter)}`",
        "required" if parameter.required else code(parameter.default),
        parameter.help or "",
    )


def commands():
    every = leaves(typer.main.get_command(build_app()), "gapless")
    counts = Counter(row(p) for _, command in every for p in command.params if p.param_type_name != "argument")
    shared, headings = [line for line, count in counts.most_common() if count >= 4], ["Option", "Default", "Meaning"]
    lines = ["## Shared options", "", "A command takes those that its usage line shows.", "", *table(headings, shared)]
    for name, command in every:
        usage = [name]
        for parameter in command.params:
            if parameter.param_type_name == "argument":
                usage.append(spelling(parameter) if parameter.required else f"[{spelling(parameter)}]")
            elif row(parameter) in shared:
                usage.append(f"[{parameter.opts[0]}]")
        lines += ["", f"## {name}", "", f"`{' '.join(usage)}`", "", command.help or ""]
        if own := [row(p) for p in command.params if row(p) not in shared and (p.help or p.opts[0].startswith("-"))]:
            lines += ["", *table(headings, own)]
    return lines


def settings():
    lines, common = [], set()
    for title, models in SETTINGS.items():
        found = {}
        for module, _, model in (reference.partition(":") for reference in models):
            found |= getattr(importlib.import_module(module), model).model_fields
        rows = [
            (f"`GAPLESS_{name.upper()}`", "required" if field.is_required() else code(default), field.description)
            for name, field in found.items()
            if name not in common
            for default in [None if field.default_factory else field.default]
        ]
        common = common or set(found)
        lines += [f"## {title}", "", *table(["Variable", "Default", "Meaning"], rows), ""]
    return lines[:-1]


PARTS = {part.__name__: part for part in (life, resources, commands, settings)}


def regenerated(text):
    def fill(match):
        return "\n".join([f"<!-- generated: {match[1]} -->", *PARTS[match[1]](), "<!-- end -->"])

    return re.sub(r"<!-- generated: (\w+) -->.*?<!-- end -->", fill, text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in (ROOT / "docs").rglob("*.md"):
        if (text := regenerated(page.read_text())) != page.read_text():
            page.write_text(text)
