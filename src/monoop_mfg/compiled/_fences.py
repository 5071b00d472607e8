"""Keeps the exchanges between processes on CPUs in one order.

XLA starts an exchange once the one before it has begun. If that is a whole loop, the two then run at once, in another
order in each process, and Gloo waits for ever or pairs the wrong messages. So each such loop is followed by an empty
exchange that reads one of its results. All later ones wait for that.
"""

import functools
import re

import jax.extend.xla

_COMPUTATION = re.compile(r"^((?:ENTRY )?(%\S+) [^\n]*\{\n)(.*?)^\}", re.M | re.S)
_EXCHANGE = re.compile(r" (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\(")
_CONTROL = re.compile(r"^ +(?:ROOT )?(%\S+) = (.*?) (?:while|conditional)\(.*$", re.M)
_NAME, _ARRAY = re.compile(r"%[\w.\-]+"), re.compile(r"\w+\[[\d,]*\](?:\{[\d,]*\})?")


def fenced(text: str) -> str:
    """The text of a scheduled module, with those empty exchanges."""
    bodies = {name: body for _, name, body in _COMPUTATION.findall(text)}

    @functools.cache
    def exchanges(code: str) -> bool:
        called = (bodies[name] for name in _NAME.findall(code) if name in bodies)
        return bool(_EXCHANGE.search(code)) or any(map(exchanges, called))

    def written(line: str) -> int:
        """The first result that is not merely handed on. Reading one that is would not wait for the loop."""
        body = re.search(r"body=(%[\w.\-]+)", line)
        root = body and re.search(r"ROOT .* tuple\((.*?)\)", bodies[body[1]])
        results = _NAME.findall(root[1]) if root else []
        return next((k for k, name in enumerate(results) if not name.startswith("%get-tuple-element")), 0)

    def fence(found: re.Match) -> str:
        line, name, shapes = found[0], found[1], found[2]
        if not exchanges(line):
            return line
        shape = _ARRAY.findall(shapes)[index := written(line)]
        reading = f"get-tuple-element({name}), index={index}" if shapes.startswith("(") else f"bitcast({name})"
        return (
            f"{line}\n  {name}.done = {shape} {reading}\n"
            f"  {name}.fence = {shape} collective-permute({name}.done), channel_id=1, source_target_pairs={{}}"
        )

    return _CONTROL.sub(fence, text)


def _transformed(module: bytes) -> bytes | None:
    # JAX offers the hook, but no public way to read what it is given.
    from jax._src.lib import hlo  # pyright: ignore

    options = hlo.HloPrintOptions()
    options.print_large_constants, options.print_metadata = True, False
    text = hlo.HloModule.from_serialized_hlo_module_proto(module).to_string(options)
    return None if (new := fenced(text)) == text else hlo.hlo_module_from_text(new).as_serialized_hlo_module_proto()


@functools.cache
def keep_exchanges_in_order() -> None:
    """From now on, in every program for CPUs. That includes a caller's own `jit` around `solve`."""
    stage = jax.extend.xla.PipelineStage.POST_SCHEDULER
    jax.extend.xla.register_hlo_module_transformation(_transformed, name="monoop-fences", stage=stage, platforms="cpu")
