"""Finds kernels, weights, bases, extrapolators and readers by name, through pluggy."""

import threading
from dataclasses import dataclass, field
from importlib import import_module, metadata
from types import SimpleNamespace
from typing import Any, NamedTuple

import pluggy

from spectralx.errors import InputError, warn
from spectralx.interfaces import plugins


class PluginKind(NamedTuple):
    """A kind of object that plugins offer: its hook, and the class that it must have."""

    hook: str
    base: type
    built_in: str | None = None  # the module, which is loaded like any other plugin


PLUGIN_KINDS = {
    "kernel": PluginKind(
        "spectralx_kernels", plugins.Kernel, "spectralx.interfaces.kernels.builtin"
    ),
    "weight": PluginKind("spectralx_weights", plugins.Weight),
    "basis": PluginKind("spectralx_bases", plugins.Basis, "spectralx.interfaces.bases"),
    "extrapolator": PluginKind(
        "spectralx_extrapolators", plugins.Extrapolator, "spectralx.steps.widths.methods.auto"
    ),
    "reader": PluginKind(
        "spectralx_readers", plugins.Reader, "spectralx.io.reading.formats.builtin"
    ),
}


@dataclass
class Registry:
    """The objects that plugins offer, and why any installed plugin failed to load."""

    manager: pluggy.PluginManager
    #: kind -> name -> every (plugin name, object) that claims it
    entries: dict[str, dict[str, list[tuple[str, Any]]]]
    failures: dict[str, str] = field(default_factory=dict)

    def add(self, plugin: object, name: str, allow_clash: bool = False) -> None:
        """Add all of a plugin's objects, or none. With `allow_clash`, `find` reports clashes."""
        try:
            self.manager.register(plugin, name)
            offered = self._collect(plugin, name)
            for kind, item in offered if not allow_clash else ():
                owners = [owner for owner, _ in self.entries[kind].get(item.name, [])]
                if owners or sum((k, i.name) == (kind, item.name) for k, i in offered) > 1:
                    raise InputError(_clash_message(kind, item.name, [*(owners or [name]), name]))
        except BaseException:
            if self.manager.get_plugin(name) is plugin:
                self.manager.unregister(name=name)
            raise
        for kind, item in offered:
            self.entries[kind].setdefault(item.name, []).append((name, item))

    def _collect(self, plugin: object, name: str) -> list[tuple[str, Any]]:
        """Call a plugin's hooks, and return each (kind, object) that they offer."""
        callers = {caller.name: caller for caller in self.manager.get_hookcallers(plugin) or ()}
        kind_of_hook = {kind.hook: name for name, kind in PLUGIN_KINDS.items()}
        if not callers or callers.keys() - kind_of_hook.keys():
            raise InputError(
                f"Plugin {name!r} implements {sorted(callers) or 'no hook'}. Mark one or more of "
                f"{', '.join(kind_of_hook)} with @sx.hookimpl."
            )
        offered = []
        for hook, caller in callers.items():
            kind = kind_of_hook[hook]
            for implementation in (
                impl for impl in caller.get_hookimpls() if impl.plugin is plugin
            ):
                items = implementation.function()
                if not isinstance(items, list | tuple) or not all(
                    isinstance(item, PLUGIN_KINDS[kind].base)
                    and isinstance(getattr(item, "name", 0), str)
                    for item in items
                ):
                    raise InputError(
                        f"{hook} of plugin {name!r} returned {items!r}. It must return a list of "
                        f"sx.{kind.title()} instances, each with a `name`."
                    )
                offered += [(kind, item) for item in items]
        return offered


_registry: Registry | None = None
_lock = threading.RLock()


def _clash_message(kind: str, name: str, owners: list[str]) -> str:
    return (
        f"The {kind} name {name!r} is claimed by both {owners[0]} and {owners[-1]}. "
        "Rename one of them, or remove one of the plugins."
    )


def current() -> Registry:
    """Return the registry, loading the built-in and installed plugins on first use."""
    global _registry
    with _lock:
        if _registry is None:
            manager = pluggy.PluginManager(plugins.PROJECT)
            manager.add_hookspecs(plugins)
            loaded = Registry(manager, {kind: {} for kind in PLUGIN_KINDS})
            for module in filter(None, (kind.built_in for kind in PLUGIN_KINDS.values())):
                loaded.add(import_module(module), module)
            _registry = loaded
            for entry_point in metadata.entry_points(group=plugins.PROJECT):
                try:
                    loaded.add(entry_point.load(), entry_point.value, allow_clash=True)
                except Exception as error:
                    loaded.failures[f"{entry_point.name} ({entry_point.value})"] = repr(error)
            if loaded.failures:
                warn(f"{_failure_message(loaded)} The other plugins work; mend or uninstall these.")
        return _registry


def _failure_message(registry: Registry) -> str:
    return " ".join(f"Plugin {k} failed to load: {why}." for k, why in registry.failures.items())


def register(plugin: object) -> None:
    """Add a plugin to the running program.

    Args:
        plugin: A module or object with `@sx.hookimpl` functions. A single `Kernel`, `Weight`,
            `Basis`, `Extrapolator` or `Reader` will do as well.

    Raises:
        InputError: If one of its names is taken. Nothing is then registered.
    """
    name = getattr(plugin, "__name__", type(plugin).__name__)
    for kind in PLUGIN_KINDS.values():
        if isinstance(plugin, kind.base):
            plugin = SimpleNamespace(**{kind.hook: _hook_for(plugin)})
    with _lock:
        registry = current()
        if registry.manager.is_registered(plugin):
            return
        while registry.manager.has_plugin(name):
            name += "'"
        registry.add(plugin, name)


def _hook_for(item: object) -> Any:
    return plugins.hookimpl(lambda: [item])


def find(kind: str, name: str) -> Any:
    """Return the object of this kind and name, unless no plugin or several claim it."""
    registry = current()
    claims = registry.entries[kind].get(name, [])
    if not claims:
        known = ", ".join(sorted(registry.entries[kind])) or "none; install a plugin that has one"
        raise InputError(
            f"Unknown {kind} {name!r}. Known: {known}. {_failure_message(registry)}".strip()
        )
    if len(claims) > 1:
        raise InputError(_clash_message(kind, name, [owner for owner, _ in claims]))
    return claims[0][1]


def every(kind: str) -> list[Any]:
    """Return all registered objects of one kind."""
    return [item for claims in current().entries[kind].values() for _, item in claims]


def recorded_name(kind: str, plugin: Any) -> str:
    """Return the name to record for a plugin, with its class if the name leads to another."""
    name = str(getattr(plugin, "name", type(plugin).__name__))
    claims = current().entries[kind].get(name, [])
    taken = claims and not any(type(x) is type(plugin) for _, x in claims)
    return f"{name} ({type(plugin).__name__})" if taken else name


def is_registered(kind: str, plugin: Any) -> bool:
    """Return whether a plugin's name leads back to it, or to its class if it has no attributes."""
    claims = current().entries[kind].get(getattr(plugin, "name", ""), [])
    return any(x is plugin or (type(x) is type(plugin) and not vars(plugin)) for _, x in claims)
