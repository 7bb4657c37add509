"""Puts a hook beneath other instrumentation, whichever came first, and takes it out again."""

from __future__ import annotations

import inspect
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar, Token
from functools import update_wrapper
from operator import attrgetter
from types import FunctionType, MethodType
from typing import Any, TypeVar

import wrapt

from ._guard import warn_once

T = TypeVar("T")

#: A function of another library. A hook passes on whatever arguments that version of it takes.
Function = Callable[..., Any]

#: In wrapt 2, wrappers no longer derive from `ObjectProxy`.
PROXY: Any = getattr(wrapt, "BaseObjectProxy", wrapt.ObjectProxy)
_MAX_LAYERS = 64
_MARK = "_errenvelope"

# Two threads may each give retries to their first client at once.
_installing = threading.RLock()


def _renew_lock() -> None:
    """Replace the lock in a forked child, where the thread that had it no longer exists."""
    global _installing
    _installing = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class Patch:
    """A hook at `path` under `root`, such as `HTTPTransport.handle_request` under `httpx`.

    The hook is a plain function, because the stock `uninstrument()` strips the topmost wrapt
    wrapper, whether or not that is its own.
    """

    #: True if `remove` must leave the hook in, because retries need it with the instrumentor off.
    is_kept = False

    def __init__(self, root: Any, path: str, make_hook: Callable[[Function], Function]) -> None:
        self._root = root
        self.path = path
        self._make_hook = make_hook

    def install(self) -> None:
        """Put the hook beneath all wrapt wrappers, unless it is there already or a mock is."""
        if not self._target_exists():
            where = f"{self._root.__name__}.{self.path}"
            warn_once(f"{where} is missing in this version, so it is not hooked")
            return
        with _installing:
            place = None
            for holder, name, value in self._layers():
                if self.is_hook(value):
                    return
                if place is None or isinstance(holder, PROXY):
                    place = holder, name, value
            assert place is not None
            holder, name, original = place
            # A mock is not bound to instances, so a function around it would change its arguments.
            if isinstance(holder, type) and not isinstance(original, FunctionType | PROXY):
                return
            # One that is made with `autospec` is a function, but its test checks what it is given.
            if not hasattr(original, "assert_called_with"):
                _put(holder, name, self._hook_around(original))

    def keep(self) -> None:
        """Install the hook for the life of the process."""
        self.is_kept = True
        self.install()

    def outlast_mock(self, instance: object) -> None:
        """Make `instance` reinstall the hook on each call, if another package patched the method.

        A mock that ends puts back the method that it found, which may have no hook.
        """
        name = self.path.rpartition(".")[2]

        def method(*arguments: object, **options: object) -> object:
            self.install()
            found = inspect.getattr_static(instance.__class__, name)
            bound = found.__get__(instance) if hasattr(type(found), "__get__") else found
            return bound(*arguments, **options)

        known = (self._root.__name__, __package__)
        if self._target_exists() and any(
            package_of(each) not in known for *_, each in self._layers()
        ):
            vars(instance).setdefault(name, method)

    def remove(self) -> None:
        """Take the hook out, unless `keep` was called."""
        if not self.is_kept:
            self._take_out()

    def is_hook(self, value: object) -> bool:
        """Return True if `value` is this patch's hook itself, and not a wrapper around it."""
        hook, make_hook, _ = getattr(value, "__dict__", {}).get(_MARK, (None, None, None))
        return hook is value and make_hook == self._make_hook

    def _hook_around(self, original: Function) -> Function:
        """Make the hook for `original`, marked so that it can be recognised and taken out."""
        hook = update_wrapper(self._make_hook(original), original)
        # The mark names the hook itself, since `functools.wraps` copies it to wrappers above us.
        vars(hook)[_MARK] = (hook, self._make_hook, original)
        return hook

    def _take_out(self) -> None:
        """Put the original back. Beneath another library's plain function, the hook has to stay."""
        layers = self._layers() if self._target_exists() else ()
        for depth, (holder, name, value) in enumerate(layers):
            if self.is_hook(value) and (depth == 0 or isinstance(holder, PROXY)):
                _put(holder, name, vars(value)[_MARK][2])
                return

    def _target_exists(self) -> bool:
        """Return True if this version of the library has something callable at `path`."""
        try:
            return callable(attrgetter(self.path)(self._root))
        except AttributeError:
            return False

    def _layers(self) -> Iterator[tuple[Any, str, Any]]:
        """Yield `(holder, attribute name, function)` for each wrapper, from the outside in."""
        owner, _, name = self.path.rpartition(".")
        holder = attrgetter(owner)(self._root) if owner else self._root
        if isinstance(holder, type):
            # Older stock instrumentors put a subclass in the place of a library's class.
            holder = next(cls for cls in holder.__mro__ if name in vars(cls))
        value = vars(holder)[name] if name in vars(holder) else getattr(holder, name)
        for _ in range(_MAX_LAYERS):
            yield holder, name, value
            if not hasattr(value, "__wrapped__") or type(value) is MethodType:
                return  # What is beneath a bound method belongs to its whole class.
            holder, name, value = value, "__wrapped__", value.__wrapped__


class PatchSet:
    """Hooks that go in as their libraries are imported, so that we never import one ourselves."""

    def __init__(self) -> None:
        self._installed: list[Patch] = []
        self._is_removed = False

    def add(self, module: str, find_patches: Callable[[], list[Patch]]) -> None:
        """Install the patches that `find_patches` returns, as soon as `module` is imported."""

        def install() -> None:
            if self._is_removed:
                return  # wrapt cannot take back a request to be told of an import.
            try:
                for patch in find_patches():
                    patch.install()
                    self._installed.append(patch)
            except Exception as error:  # This may run inside the application's `import`.
                warn_once(f"{module} cannot be hooked: {type(error).__name__}: {error}")

        when_imported(module, install)

    def remove(self) -> None:
        """Remove the installed patches, and install no more when their modules are imported."""
        self._is_removed = True
        while self._installed:
            self._installed.pop().remove()


def when_imported(module: str, callback: Callable[[], object]) -> None:
    """Call back now if a module is loaded, and otherwise once somebody else imports it."""
    wrapt.register_post_import_hook(lambda _: callback(), module)


def restore(variable: ContextVar[T], token: Token[T]) -> None:
    """Reset `variable` to `token`, and do nothing if the token is from another context."""
    try:
        variable.reset(token)
    except ValueError:
        return  # An abandoned coroutine is finalised in another context.


def with_arguments(
    function: Function, args: tuple[object, ...], kwargs: Mapping[str, object]
) -> Function:
    """Return a function of one request, which calls `function` with it and these arguments."""
    return lambda request: function(request, *args, **kwargs)


def package_of(function: object) -> str:
    """Return the top-level package that defines `function`, which `functools.wraps` cannot fake."""
    return str(getattr(function, "__globals__", {}).get("__name__")).partition(".")[0]


def _put(holder: object, name: str, value: object) -> None:
    """Set `holder.name` to `value`, also on the parent if `holder` is wrapt's bound copy."""
    setattr(holder, name, value)
    # A wrapper that was fetched from its class is a copy, and binding it goes back to its parent.
    # https://github.com/GrahamDumpleton/wrapt/blob/develop/src/wrapt/wrappers.py
    parent = getattr(holder, "_self_parent", None)
    if parent is not None and getattr(holder, "_self_instance", None) is None:
        setattr(parent, name, value)
