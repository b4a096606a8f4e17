"""Chooses the form and the passes of what is written as C. Neither depends on the target."""

from dataclasses import replace

from cse_compiler.backends.c_source.network import NetworkSource
from cse_compiler.backends.c_source.prelude import is_in_prelude
from cse_compiler.backends.c_source.source import CSource
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.targets import C99
from cse_compiler.base.errors import CompileError, option
from cse_compiler.compiler.networks.fitting import network_code
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.model.graph import Model

_MOST_UNROLLED = 2_000  # terms and rows; C compilers slow down steeply on longer functions
_MOST_SEARCHED_AT_ONCE = 50_000  # non-zeros; beyond that, panels keep the search linear


def c_source(T: object, options: Options, name: str) -> CSource:
    if options.backend not in ("auto", "unrolled", "loop"):
        raise CompileError(
            f"C source is 'unrolled' or a 'loop'; leave out {option('backend', options.backend)}"
        )
    _refuse_budget(options)
    prepared = Prepared.of(T, options)
    backend, reason = _form(prepared.profile, options)
    if prepared.job.may_search:
        prepared = prepared.after(_passes(prepared.profile, backend))
    prepared.show_passes()
    return CSource(name, prepared.with_job(for_size=options.smallest).plan(backend, reason))


def network_source(model: Model, options: Options, name: str) -> NetworkSource:
    _refuse_budget(options)
    if is_in_prelude(name):
        raise CompileError(f"the C source has a helper named {name!r}; choose another name")
    return NetworkSource(network_code(model, replace(options, target=C99), name))


def _refuse_budget(options: Options) -> None:
    for keyword, limit in ("max_flash", options.max_flash), ("max_ram", options.max_ram):
        if limit is not None:
            raise CompileError(
                f"the bytes of C source depend on your compiler; leave out {option(keyword, limit)}"
            )


def _form(profile: Profile, options: Options) -> tuple[str, str]:
    if options.backend != "auto":
        return options.backend, f"{options.backend} was asked for"
    if options.smallest:
        return "loop", "a loop takes fewer bytes for a term"
    size = profile.terms + profile.rows
    reason = f"{size:,} terms and rows; up to {_MOST_UNROLLED:,} are unrolled"
    return "unrolled" if size <= _MOST_UNROLLED else "loop", reason


def _passes(profile: Profile, backend: str) -> str:
    if backend == "loop":  # here a shared sum costs a store and its counts, so it needs more uses
        return (
            "panels{columns=256,sums=8192,uses=4}," * (profile.pair_repeats >= 0.2) + "share-products{uses=4}"
        )
    return "top-down,lift-scales" if profile.nonzeros <= _MOST_SEARCHED_AT_ONCE else "panels"
