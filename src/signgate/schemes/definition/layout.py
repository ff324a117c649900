"""Works out where a description's fields travel and which are signed, and finds its mistakes."""

from signgate.errors import ConfigurationError, unknown_choice
from signgate.schemes.common.message import FIELD_LIMITS, HEADER_NAME
from signgate.schemes.common.templates import IDEMPOTENCY_KEY, Place, Template
from signgate.schemes.definition.description import Description

REQUIRED = frozenset({"key_id", "timestamp", "nonce", "signature", "body_hash", "message_id"})
"""The fields that a request must have, if its scheme has them."""
HOST_PARTS = frozenset({"host", "url", "url_without_query"})
QUERY_PARTS = frozenset({"query", "path_and_query", "url"})
PATH_PARTS = frozenset({"path", "path_and_query", "url", "url_without_query"})

_REQUEST_PARTS = {"method", "body", "body_hash", "pairs"} | HOST_PARTS | QUERY_PARTS | PATH_PARTS
_SIGNABLE_FIELDS = FIELD_LIMITS.keys() - {"signature", "bearer"}
_NAMED_PARTS = ("header:NAME", "query:NAME", "form:NAME", "json:PATH", "text:TEXT")
_PART_PREFIXES = {"query_parameters": "query:", "form_fields": "form:", "json_fields": "json:"}


class Layout:
    def __init__(self, scheme: Description) -> None:
        self.scheme = scheme
        self.further_signatures: list[Template] = []
        """In each place, those after the first that may hold a signature. A signer writes none."""
        self.headers = self._compile("headers")
        self.query = self._compile("query_parameters")
        self.form = self._compile("form_fields")
        self.json = self._compile("json_fields")
        self.carriers: dict[str, list[Template]] = {}
        """For each field, the templates that may hold it."""
        for template in (*self.headers, *self.query, *self.form, *self.json):
            for name in template.fields:
                self.carriers.setdefault(name, []).append(template)
        # Not for webhooks: a recorded 5xx would be the answer to each of the sender's retries.
        if "key_id" in self.carriers and "idempotency_key" not in self.carriers:
            self.headers.append(IDEMPOTENCY_KEY)
            self.carriers["idempotency_key"] = [IDEMPOTENCY_KEY]
        self._check_places()

        self.parts = [part[:-1] if _is_optional(part) else part for part in scheme.signed]
        self.omitted = next((part[:-1] for part in scheme.signed if _is_optional(part)), None)
        """The part that is left out when empty."""
        self.pair_sources = scheme.pairs.sources if scheme.pairs else ()
        self._check_parts()
        self.reads_query = bool(self.query or self.named("query") or "query" in self.pair_sources)
        self.reads_form = bool(self.form or self.named("form") or "form" in self.pair_sources)
        self.reads_json = bool(self.json or self.named("json"))
        self.parses = self.reads_query or self.reads_form or self.reads_json
        self.signs_query = scheme.query != "unsigned" and not QUERY_PARTS.isdisjoint(self.parts)
        self.signed_fields = frozenset(self.parts).union(
            name
            for name, templates in self.carriers.items()
            if name in _SIGNABLE_FIELDS and all(map(self._covers, templates))
        )
        self._check_coverage()

    def named(self, kind: str) -> dict[str, str]:
        """For `header`, each part like `header:Date` with its name, and so on."""
        return {part: part[len(kind) + 1 :] for part in self.parts if part.startswith(f"{kind}:")}

    def _compile(self, place: Place) -> list[Template]:
        brand, several = self.scheme.brand, self.scheme.several_signatures
        templates = [
            Template(
                name.replace("{Brand}", brand),
                template.replace("{Brand}", brand),
                place,
                several_signatures=several,
            )
            for name, template in getattr(self.scheme, place).items()
        ]
        holders = [one for one in templates if "signature" in one.fields]
        if several and all(len(one.fields) == 1 for one in holders):
            self.further_signatures += holders[1:]
        return [one for one in templates if one not in self.further_signatures]

    def signature_names(self, place: Place) -> set[bytes]:
        holders = (*self.carriers["signature"], *self.further_signatures)
        return {one.wire_name for one in holders if one.place == place}

    def _covers(self, template: Template) -> bool:
        """Whether a value is signed by being inside the query or the body."""
        if template.place == "headers" or "signature" in template.fields:
            return False
        prefix = _PART_PREFIXES[template.place]
        if prefix + template.name in self.parts:
            return True
        pairs = self.scheme.pairs
        if pairs and prefix[:-1] in pairs.sources and template.name not in pairs.without:
            return True
        if template.place == "query_parameters":
            return self.signs_query
        return "body" in self.parts or "body_hash" in self.parts

    def _check_places(self) -> None:
        if "signature" not in self.carriers:
            raise ConfigurationError(
                "headers: no header carries {signature}, and nor does anything in "
                "query_parameters, form_fields or json_fields"
            )
        for name, templates in self.carriers.items():
            places = [template.place for template in templates]
            if places.count("headers") > 1:
                needs = ". That needs several_signatures = true, and no other field in them"
                hint = needs if name == "signature" else ""
                raise ConfigurationError(f"headers: {{{name}}} is in more than one header{hint}")
            if len(set(places)) < len(places) or ("headers" in places and len(places) > 1):
                raise ConfigurationError(
                    f"{places[-1]}: {{{name}}} is in two places. It may be in one header, or else "
                    "once in each of the query, the form and the JSON"
                )
            if places != ["headers"] and name not in {*REQUIRED, "max_age_ms"}:
                raise ConfigurationError(f"{places[0]}: {{{name}}} can only be in a header")
            if name == "body_hash" and {"form_fields", "json_fields"}.intersection(places):
                raise ConfigurationError(f"{places[-1]}: a body cannot hold its own {{body_hash}}")
            for template in templates:
                if len(template.fields) > 1 and name not in REQUIRED:
                    raise ConfigurationError(
                        f"{template.place}: {template.name}: an optional field needs a header "
                        "of its own"
                    )
        every = (*self.headers, *self.further_signatures)
        names = [one.wire_name for one in every if one.place == "headers"]
        if len(set(names)) < len(names):
            raise ConfigurationError("headers: a header is named twice")
        if "bearer" in self.carriers and self.carriers["signature"][0].place != "headers":
            raise ConfigurationError("headers: {bearer} needs {signature} to be in a header too")
        if "max_age_ms" in self.carriers and "timestamp" not in self.carriers:
            raise ConfigurationError("headers: {max_age_ms} needs a {timestamp} to count from")
        in_json = [one.fields for one in self.json]
        if self.scheme.json_items and (in_json != [["signature"]] or self.form or self.query):
            raise ConfigurationError(
                "json_items: needs {signature} alone in json_fields, and nothing in "
                "form_fields or query_parameters"
            )

    def _check_parts(self) -> None:
        scheme, parts = self.scheme, self.parts
        known = _REQUEST_PARTS | _SIGNABLE_FIELDS
        kinds = [one.partition(":")[0] for one in _NAMED_PARTS]
        for part in parts:
            kind, _, argument = part.partition(":")
            if not (part in known or (kind in kinds and argument)):
                raise unknown_choice("signed: the part", part, [*known, *_NAMED_PARTS])
            if kind == "header" and not HEADER_NAME.fullmatch(argument.strip()):
                raise ConfigurationError(f"signed: {argument!r} is not a header name")
            if part in _SIGNABLE_FIELDS - _REQUEST_PARTS - self.carriers.keys():
                raise ConfigurationError(
                    f"signed: {part} is signed, but no header carries {{{part}}}"
                )
        if not parts or parts.count("body") > 1:
            raise ConfigurationError("signed: needs at least one part, and body at most once")
        if sum(map(_is_optional, scheme.signed)) > 1:
            raise ConfigurationError(
                "signed: only one part may end in ?, or a value could pass for another part's"
            )
        if {"body?", "body_hash?"}.intersection(scheme.signed):
            raise ConfigurationError("signed: the body is signed even when empty, so it takes no ?")
        if "\0" in scheme.separator + "".join(parts):
            raise ConfigurationError("separator: the NUL character cannot be used")
        if ("pairs" in parts) != (scheme.pairs is not None):
            raise ConfigurationError(
                "pairs: the table [pairs] and the part pairs in signed each need the other"
            )
        signature_is_in_json = any("signature" in one.fields for one in self.json)
        if signature_is_in_json and {"body", "body_hash"}.intersection(parts):
            raise ConfigurationError(
                "signed: a JSON body cannot hold a signature of itself. Sign its values, as "
                'json:PATH, and add "body" to unsigned'
            )
        if isinstance(scheme.decode_target, str) and not scheme.decode_target.isascii():
            raise ConfigurationError("decode_target: must be true, false or ASCII characters")

    def _check_coverage(self) -> None:
        scheme, signed = self.scheme, self.signed_fields
        covered = {
            "timestamp": "timestamp" in signed,
            "nonce": "nonce" in signed or "nonce" not in self.carriers,
            "method": "method" in signed,
            "path": not PATH_PARTS.isdisjoint(signed),
            "body": "body" in signed or "body_hash" in signed or "form" in self.pair_sources,
        }
        missing = [name for name, is_in in covered.items() if not is_in]
        if not_meant := [name for name in missing if name not in scheme.unsigned]:
            raise ConfigurationError(
                f"signed: leaves out {', '.join(not_meant)}, which anyone could then change. "
                f"If that is on purpose, add unsigned = {missing}"
            )
        if not (scheme.query == "unsigned" or self.signs_query or "query" in self.pair_sources):
            raise ConfigurationError(
                "signed: has neither query nor path_and_query. If that is on purpose, add "
                'query = "unsigned"'
            )


def _is_optional(part: str) -> bool:
    return part.endswith("?") and not part.startswith("text:")
