"""A scheme as a server with these settings would run it."""

from signgate.gate.scheme_set import SchemeSet
from signgate.guide.traits import as_documented, with_sample_expectations
from signgate.schemes.common.format import BaseScheme
from signgate.schemes.presets.loading import resolve_scheme
from signgate.settings import Settings, protected_routes


def as_served(scheme: BaseScheme, settings: Settings) -> BaseScheme:
    """Unlike a server, this does without `authorities`."""
    scheme = with_sample_expectations(scheme)
    is_default = any(resolve_scheme(one).name == scheme.name for one in settings.scheme)
    has_others = settings.scheme or protected_routes(settings)
    alone = settings.model_copy(
        update={
            "scheme": (scheme,),
            "protect": {"/*": (scheme,)} if has_others and not is_default else None,
            "scheme_routes": {},
            "optional": (),
            "authorities": settings.authorities or ("unknown.invalid",),
        }
    )
    served = as_documented(SchemeSet(alone).first.definition, settings)
    return served if settings.authorities or scheme.authorities else served.replace(authorities=())
