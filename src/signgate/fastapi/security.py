"""The security schemes of an OpenAPI document, which carry the steps to sign."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from signgate.guide.examples import added_parameters
from signgate.guide.javascript import signer_definition, why_no_signer
from signgate.guide.markdown import code, paragraphs
from signgate.guide.page import recipe
from signgate.guide.traits import digest_header, required_headers
from signgate.schemes.common.format import BaseScheme, wire_format

_BEARER = "A bearer key, which is sent as it is. Never put a signing secret here."


class _Described(NamedTuple):
    scheme: BaseScheme
    steps: str
    names: list[str]
    """Of its security schemes: one for each header or query parameter of a signed request."""


class Security:
    def __init__(self, definitions: dict[str, Any]) -> None:
        self._definitions = definitions
        self._described: dict[str, _Described] = {}

    def require(
        self,
        operation: dict[str, Any],
        schemes: Sequence[BaseScheme],
        scopes: list[str],
        signed_only: bool,
        is_optional: bool,
    ) -> None:
        ways: list[list[str]] = []
        for scheme in schemes:
            described = self._described.get(scheme.name) or self._describe(scheme)
            if described.names:
                ways.append(described.names)
            else:
                # OpenAPI has no security scheme for a body, and an empty one would mean "open".
                operation["description"] = paragraphs(
                    operation.get("description", ""),
                    f"**The body carries a signature, in the scheme `{scheme.name}`.**",
                    described.steps,
                )
            if (bearer := wire_format(scheme).header_names.get("bearer")) and not signed_only:
                ways.append([self._define(scheme, "header", bearer, _BEARER)])
        ours = [{name: list(dict.fromkeys(scopes)) for name in names} for names in ways]
        theirs = operation.get("security") or [{}]
        if ours:
            both = [{**other, **one} for other in theirs for one in ours]
            operation["security"] = [*ours, *theirs] if is_optional else both

    def for_swagger(self) -> list[dict[str, Any]]:
        """What swagger.js needs of each scheme."""
        found = []
        for scheme, steps, names in self._described.values():
            why = why_no_signer(scheme)
            how = {"whyNot": why} if why else {"signer": signer_definition(scheme)}
            about = {"name": scheme.name, "securitySchemes": names, "steps": steps}
            fields = wire_format(scheme).header_names
            actors = [fields[one] for one in ("actor_type", "actor_id") if one in fields]
            headers = {"digestHeader": digest_header(scheme), "actorHeaders": actors}
            if names:
                found.append(about | how | headers)
        return found

    def _describe(self, scheme: BaseScheme) -> _Described:
        wire, steps = wire_format(scheme), recipe(scheme)
        names = [
            self._define(scheme, "header", header, code(value))
            for header, value in required_headers(scheme).items()
        ]
        for name in added_parameters(scheme) if wire.rewrites_request else ():
            names.append(self._define(scheme, "query", name, "Added when the request is signed."))
        if names:
            signature = f"{scheme.name}.{wire.header_names.get('signature', 'Signature')}"
            carrier = self._definitions[signature if signature in names else names[0]]
            carrier["description"] = paragraphs(carrier["description"], steps)
        return self._described.setdefault(scheme.name, _Described(scheme, steps, names))

    def _define(self, scheme: BaseScheme, place: str, name: str, description: str) -> str:
        key = f"{scheme.name}.{name}"
        self._definitions[key] = {
            "type": "apiKey",
            "in": place,
            "name": name,
            "description": description,
        }
        return key
