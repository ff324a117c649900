"""Django, with the routes and settings that one test needs."""

from contextlib import contextmanager

import django
from django.conf import settings
from django.core.handlers.asgi import ASGIHandler
from django.test import override_settings


@contextmanager
def django_with(urlpatterns, **changes):
    if not settings.configured:
        settings.configure(ROOT_URLCONF=None, ALLOWED_HOSTS=["*"], LOGGING_CONFIG=None)
        django.setup(set_prefix=False)
    urlconf = type("Urls", (), {"urlpatterns": urlpatterns})
    with override_settings(ROOT_URLCONF=urlconf, **changes):
        yield ASGIHandler()
