"""What a signer has to know of a scheme, read from its public fields and its compiled format."""

from signgate.schemes.cavage import Cavage, ListedLines
from signgate.schemes.common.format import BaseScheme, wire_format
from signgate.schemes.common.policy import Policy, expected_names
from signgate.schemes.common.templates import Template
from signgate.schemes.common.timestamps import TIMESTAMP_FORMATS
from signgate.schemes.custom import CustomFormat
from signgate.schemes.definition.layout import REQUIRED, Layout
from signgate.schemes.definition.recipe import Recipe
from signgate.schemes.jwt import Jwt
from signgate.schemes.presets import PRESET_NAMES
from signgate.schemes.rfc9421 import Rfc9421
from signgate.schemes.sigv4 import AwsSigV4
from signgate.schemes.token import Token
from signgate.settings import Settings

SET_BY_HTTP_CLIENTS = ("host", "content-type", "content-length")


def layout_of(scheme: BaseScheme) -> Layout | None:
    """Only a scheme that is written as data has one."""
    wire = wire_format(scheme)
    return wire.layout if isinstance(wire, Recipe) else None


def is_webhook(scheme: BaseScheme) -> bool:
    wire, layout = wire_format(scheme), layout_of(scheme)
    if wire.has_key_id:
        return scheme.webhook
    # A few APIs have no key id either. They sign the method, and none of them is a preset.
    signs_method = layout is None or "method" in layout.parts
    return wire.redelivery or not signs_method or scheme.name in PRESET_NAMES


def with_sample_expectations(scheme: BaseScheme) -> BaseScheme:
    """A guide is public, so it shows none of the server's own."""
    names = expected_names(scheme)
    return scheme.replace(expect={name: f"your-{name}" for name in names}) if names else scheme


def as_documented(scheme: BaseScheme, settings: Settings) -> BaseScheme:
    """With no admin scope, no key could use On-Behalf-Of, so nothing is said of it."""
    return scheme if settings.document_on_behalf_of else scheme.replace(admin_scope="")


def hidden_fields(scheme: Policy) -> set[str]:
    return set() if scheme.admin_scope else {"on_behalf_of"}


def field_headers(scheme: BaseScheme) -> dict[str, str]:
    """For each field that partners are told of, its header."""
    names, hidden = wire_format(scheme).header_names, hidden_fields(scheme)
    return {field: name for field, name in names.items() if field not in hidden}


def is_required(template: Template) -> bool:
    return not REQUIRED.isdisjoint(template.fields)


def required_headers(scheme: BaseScheme) -> dict[str, str]:
    """Each header of a signed request, with a description of its value."""
    wire = wire_format(scheme)
    if isinstance(wire, Recipe):
        return {one.name: one.template for one in wire.headers.signing}
    if isinstance(scheme, Token | Jwt):
        value = f"{scheme.token_word} {'JWT' if isinstance(scheme, Jwt) else 'TOKEN'}".lstrip()
        return dict.fromkeys(wire.header_names.values(), value)
    if isinstance(scheme, Rfc9421):
        return {
            "Signature-Input": f"RFC 9421, covering {', '.join(scheme.covered)}",
            "Signature": f"RFC 9421, with {' or '.join(scheme.algorithms)}",
        }
    if isinstance(scheme, AwsSigV4):
        return {
            "Authorization": f"AWS Signature Version 4, for {scheme.service} in {scheme.region}",
            "X-Amz-Date": TIMESTAMP_FORMATS["compact"].description,
        }
    if isinstance(wire, ListedLines):
        listed = b" ".join(wire.least).decode()
        return {
            "Authorization": wire.header("ID", "ALGORITHM", listed, "BASE64"),
            "Date": TIMESTAMP_FORMATS["http_date"].description,
        }
    names = wire.survey.headers if isinstance(wire, CustomFormat) else ()
    return {name.decode().title(): f"As the scheme {scheme.name} writes it" for name in names}


def digest_header(scheme: BaseScheme) -> str | None:
    """The header that a request has if it has a body, besides the `required_headers`."""
    if isinstance(scheme, Rfc9421):
        return "Content-Digest"
    return "Digest" if isinstance(scheme, Cavage) else None


def callers_headers(scheme: BaseScheme) -> list[str]:
    """The signed headers whose values are the caller's to choose, and not the signer's."""
    if layout := layout_of(scheme):
        named = layout.named("header")
        return [named[part].strip() for part in named if part not in layout.scheme.conditions]
    if not isinstance(scheme, Rfc9421 | Cavage):
        return []
    ours = [*required_headers(scheme), digest_header(scheme) or ""]
    made = {name.lower() for name in ours}
    return [name for name in scheme.covered if name[0] != "@" and name.lower() not in made]
