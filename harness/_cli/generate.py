"""`harness generate`"""

import argparse
import sys

from .._api.errors import HarnessError, describe
from .._plugins.decoders import STOP_RULES
from .._plugins.registry import Registry
from .._plugins.specs import resolve_decoder
from .._python.generate import generate
from .._python.model import load_model
from . import _common as common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("text", help="one user turn; - reads it from standard input")
    parser.add_argument("--decoder", metavar="SPEC", help="(default: vanilla)")
    parser.add_argument("--stop", choices=STOP_RULES, default="canvas", help="(default: canvas)")
    common.add_decode(parser)


def main(args: argparse.Namespace) -> int:
    if args.decoder:
        resolve_decoder(Registry(args.plugin), args.decoder)
    text = sys.stdin.read() if args.text == "-" else args.text
    model = load_model(
        args.model, device=args.device, dtype=args.dtype, plugins=args.plugin, trust_remote_code=args.trust_remote_code
    )
    rules = {"gen_length": args.gen_length, "stop": args.stop, "seed": args.seed, "plugins": args.plugin}
    try:
        out = generate(model, text, args.decoder, **rules)
    except HarnessError:
        raise
    except Exception as error:
        raise HarnessError(f"the decoder failed: {describe(error)}") from error
    print(out.text)
    ran_out = "" if out.finished else "; the canvas ran out"
    print(f"[{out.answer_tokens} tokens in {out.forwards} forwards{ran_out}]", file=sys.stderr)
    return 0
