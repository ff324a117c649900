"""How the wrapped app's framework reads a path, where that differs from Starlette."""

from signgate.asgi.app_routes import visible_routes
from signgate.asgi.layers import django_script_name, is_django, wrapped_layers


class RoutingHabits:
    def __init__(self, app: object = None) -> None:
        self.ignores_method = is_django(app)
        script_name = django_script_name() if app is not None else ""
        self.own_root = script_name if self.ignores_method else ""
        """Taken off the path in place of the server's root. A pattern may be written with it."""
        self.other_root = "" if self.ignores_method else script_name
        """What a Django app that is mounted somewhere inside might take off."""
        is_litestar = any(hasattr(layer, "asgi_router") for layer in wrapped_layers(app))
        routes = visible_routes(app) if is_litestar else []
        self._mounts = [route.path.removesuffix("/*") for route in routes if route.is_mount]
        self._own_paths = {route.path for route in routes}

    def mount_readings(self, path: str) -> set[str]:
        """Litestar gives `/shoporders` to the mount at `/shop`, as if it were `/shop/orders`."""
        mounts = self._mounts if path not in self._own_paths else []
        return {f"{one}/{path[len(one) :].lstrip('/')}" for one in mounts if path.startswith(one)}
