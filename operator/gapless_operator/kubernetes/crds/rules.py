"""The models' validators once more, for the API server, so that `kubectl apply` refuses what the Master would.

Generating the CRDs fails while a validator has no entry here. The server multiplies the cost of a rule by the
`maxItems` of each list around it, and takes a string without `maxLength` to be 3 MB long.
"""

from collections.abc import Callable

from pydantic import BaseModel

from gapless_common.batch import MAX_VALUE_BYTES
from gapless_common.resources.conditions import CEL_ENTRIES, as_re2
from gapless_common.resources.pod import Volume
from gapless_common.resources.refusals import NAME_FORMS, REFUSALS
from gapless_common.resources.source import BUILT_IN
from gapless_operator.kubernetes.kinds import Body


def _rule(rule: str, message: str, field: str = "") -> Body:
    return {"rule": rule, "message": message, **({"fieldPath": f".{field}"} if field else {})}


def _exactly_one(*fields: str) -> str:
    return f"[{', '.join(f'has(self.{field})' for field in fields)}].exists_one(given, given)"


def _filled(field: str) -> str:
    return f"(has(self.{field}) && size(self.{field}) > 0)"


def _some_name_fits(protocol: str, pattern: str) -> Body:
    """For the lists that are too long for CEL. A schema has no budget, but no message of ours either."""
    other_protocol = {"source": {"properties": {"protocol": {"not": {"enum": [protocol]}}}}}
    none_fits = {"minItems": CEL_ENTRIES + 1, "items": {"not": {"pattern": as_re2(pattern)}}}
    return {"anyOf": [{"properties": other_protocol}, {"properties": {"channels": {"not": none_fits}}}]}


_VOLUME_SOURCES = [field.alias or name for name, field in Volume.model_fields.items() if name != "name"]

_OF_MODELS: dict[str, list[Body]] = {
    "Requirement._values_suit_the_operator": [
        _rule(
            f"{_filled('values')} == (self.operator in ['In', 'NotIn'])",
            "In and NotIn need values; Exists and DoesNotExist take none",
            "values",
        )
    ],
    "Deadband._has_one_width": [_rule(_exactly_one("absolute", "percent"), "set exactly one of absolute and percent")],
    "Transform._is_one_transform": [
        _rule(
            _exactly_one("onChange", "deadband", "sample"),
            "set exactly one of onChange, deadband and sample, as in `onChange: {}`",
        )
    ],
    "Validation._fits_a_batch": [
        _rule(
            f"!has(self.maxBytes) || (type(self.maxBytes) == int ? self.maxBytes <= {MAX_VALUE_BYTES}"
            f" : !isQuantity(self.maxBytes) || quantity(self.maxBytes).compareTo(quantity('{MAX_VALUE_BYTES}')) <= 0)",
            "maxBytes is at most 64Mi",
            "maxBytes",
        )
    ],
    "EventNumber._has_one_origin": [
        _rule("has(self.nanosecondBits) != self.userTag", "set exactly one of nanosecondBits and userTag")
    ],
    "MqttOptions._paths_are_in_json": [
        _rule(
            f"!({_filled('valuePath')} || {_filled('timePath')}) || self.format in ['auto', 'json', 'number']",
            "valuePath and timePath need the format json or number",
            "format",
        )
    ],
    "SourceSpec._settings_suit_the_protocol": [
        *(
            _rule(f"!has(self.{name}) || self.protocol == '{name}'", f"{name} is only for the protocol {name}", name)
            for name in ("mqtt", "opcua", "tango")
        ),
        _rule(
            "!has(self.epics) || self.protocol in ['ca', 'pva']", "epics is only for the protocols ca and pva", "epics"
        ),
        _rule(f"!({_filled('options')} && self.protocol in {[*BUILT_IN]})", "options is only for a plug-in", "options"),
    ],
    "Recipe._tags_come_from_pva": [
        _rule(
            "!has(self.eventNumber) || !self.eventNumber.userTag || self.source.protocol == 'pva'"
            f" || !(self.source.protocol in {[*BUILT_IN]})",
            "eventNumber.userTag needs the protocol pva",
            "eventNumber",
        )
    ],
    "SubscriptionSpec._can_record": [_rule(f"!({each.cel()})", each.message, each.field) for each in REFUSALS],
    "Variable._has_one_value": [
        _rule(f"!({_filled('value')} && has(self.valueFrom))", "set only one of value and valueFrom")
    ],
    "Volume._has_one_source": [
        _rule(_exactly_one(*_VOLUME_SOURCES), "set exactly one source, such as configMap or persistentVolumeClaim")
    ],
    # Counting bytes, as the model does, is beyond the budget.
    "Step._fits_a_command_line": [
        _rule(
            "self.command.map(word, size(word)).sum() + (has(self.env)"
            " ? self.env.filter(each, has(each.value)).map(each, size(each.value)).sum() : 0) <= 65536",
            "a step's command and env have at most 64 KiB together",
        )
    ],
    # The Master reports the rest in the status: control characters, and an output that expressions would select.
    "WorkflowSpec._is_coherent": [
        _rule(
            f"{_filled('input.matchLabels')} || {_filled('input.matchExpressions')}",
            "input must ask for at least one label",
            "input",
        ),
        _rule("self.steps.all(a, self.steps.exists_one(b, a.name == b.name))", "two steps have one name", "steps"),
        _rule(
            f"!{_filled('input.matchLabels')} || {_filled('input.matchExpressions')} || !has(self.output.labels)"
            " || size(self.input.matchLabels) > size(self.output.labels.filter(key, key in self.input.matchLabels"
            " && self.output.labels[key] in [self.input.matchLabels[key]]))",
            "output.labels match input, and a Workflow cannot feed on its own output",
            "output",
        ),
    ],
    "WorkerPool._name_fits_a_label": [
        _rule(
            "size(self.metadata.name) <= 63",
            "metadata.name has at most 63 characters, since it labels the pool's pods",
        )
    ],
}

_ABOVE_ZERO = {"pattern": "[1-9]"}
_UNDER_1MS = r"0+\.(\d+ms|000\d*s?)"
_OVER_200Y = r"0*((20[1-9]|2[1-9]\d|[3-9]\d\d|[1-9]\d{3,})y|(7[4-9]|[89]\d|[1-9]\d{2,})\d{3}[dw])"
# Adding up a duration's parts is beyond the budget, so the Master reports other spellings of these in the status.
# The bounds exclude every integer, which would otherwise fit the pattern.
_IN_RANGE = {"allOf": [_ABOVE_ZERO, {"not": {"minimum": 1, "maximum": 0, "pattern": f"^({_UNDER_1MS}|{_OVER_200Y})$"}}]}
_EDGE = r"[^\x00-\x1f\x7f\x85\p{Z}]"
_OF_FUNCTIONS: dict[str, Body] = {
    # No rule is cheap enough for a million names.
    "_printable": {"pattern": rf"^{_EDGE}([^\x00-\x1f\x7f]*{_EDGE})?$"},
    "parse_decimal": {},
    "parse_duration": {**_IN_RANGE, "maximum": 200 * 365 * 86400},
    "parse_lifetime": _IN_RANGE,
    "parse_size": {"allOf": [_ABOVE_ZERO]},
    "SubscriptionSpec._can_record": {
        "allOf": [_some_name_fits(protocol, form.pattern) for protocol, form in NAME_FORMS.items()]
    },
}


def rules_of_model(model: type[BaseModel]) -> list[Body]:
    validators = model.__pydantic_decorators__.model_validators.values()
    return [rule for validator in validators for rule in _OF_MODELS.get(validator.func.__qualname__, ())]


def rules_of_function(validator: Callable[..., object]) -> Body:
    """What to add to the schema of a value that passes through this validator."""
    name = validator.__qualname__
    if name not in _OF_MODELS and name not in _OF_FUNCTIONS:
        raise LookupError(f"the validator {name} needs its counterpart in {__name__}")
    return _OF_FUNCTIONS.get(name, {})
